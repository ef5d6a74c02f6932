"""Lets a caller end a long fit from outside, which Python cannot do to another thread."""

from collections.abc import Callable
from contextvars import ContextVar

# The caller's function raises if the work is to stop.
watchdog: ContextVar[Callable[[], None]] = ContextVar("watchdog", default=lambda: None)


def checkpoint() -> None:
    """Every loop that may run for long passes through here."""
    watchdog.get()()
