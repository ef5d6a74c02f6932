"""The engine of version 0.1, on top of the executors."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from flows.engine import step
from flows.engine.step import P, R
from flows.engine.workers import current_executor, executing
from tasks.executor import SERIAL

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


class Step(step.Step[P, R]):
    """Its calls go through the executor, so Prefect records none and `names` label nothing."""

    def each(
        self, calls: Iterable[Any], names: Iterable[str] = (), *, one_by_one: bool = False
    ) -> list[R]:
        return [*self.stream(calls)]

    def stream(self, calls: Iterable[Any]) -> Iterator[R]:
        with self._showing():
            executor = current_executor.get() or SERIAL
            yield from executor.map(partial(self.function, *arguments) for arguments in calls)
