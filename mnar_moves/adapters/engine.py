"""The engine of version 0.1, on top of the executors."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.engine.workers import executing

runner: ContextVar[TaskRunner[Any]] = ContextVar("runner")
width: ContextVar[int] = ContextVar("width")


@contextmanager
def working(dask: str) -> Iterator[None]:
    """Steps use the executor. `runner` is for a program's own Prefect tasks, and has threads."""
    with executing(dask) as executor:
        count = getattr(executor, "width", 1)
        with ThreadPoolTaskRunner[Any](count) as threads:
            tokens = runner.set(threads), width.set(count)
            try:
                yield
            finally:
                runner.reset(tokens[0])
                width.reset(tokens[1])
