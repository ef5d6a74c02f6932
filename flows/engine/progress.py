"""Lets whoever started a flow watch its steps, without the flow knowing who that is."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

Watcher = Callable[[str], AbstractContextManager[object]]

# Entered with each step's title while that step runs.
watcher: ContextVar[Watcher] = ContextVar("watcher", default=lambda _: nullcontext())
