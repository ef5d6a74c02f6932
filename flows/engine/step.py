"""A stage as a flow calls it: recorded by Prefect, shown to the user, redacted and retried."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext

from expectations.errors import TransientError
from flows.engine import memory
from flows.engine.calls import RETRY_SECONDS, OutOfAttemptsError, step_title
from flows.engine.parallel import ParallelExecutor
from flows.engine.progress import watcher
from flows.engine.redaction import redacted
from flows.engine.workers import current_executor
from mnar_kernels.interruption import checkpoint

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True)
class Started(Generic[R]):
    """A step that is under way. `result()` waits for it, and raises its error if it failed."""

    result: Callable[[], R]


@dataclass(frozen=True)
class Step(Generic[P, R]):
    """A function that runs in the flow's process, under a title that the user sees.

    One with parallel work takes the executor as an argument. Within a flow run it is a Prefect
    task. One that is not `shown` takes no time worth a line, and is a step only to be retried.
    """

    title: str
    function: Callable[P, R]
    shown: bool = True
    retried: bool = True

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with self._showing():
            return self._run(partial(self.function, *args, **kwargs))

    def start(self, *args: P.args, **kwargs: P.kwargs) -> Started[R]:
        """Run it in a thread while the flow goes on. Under a serial executor it runs at once."""
        executor = current_executor.get()
        if not isinstance(executor, ParallelExecutor):
            result = self(*args, **kwargs)
            return Started(lambda: result)
        future = executor.start(partial(self._run, partial(self.function, *args, **kwargs)))

        def awaited() -> R:
            with self._showing():
                return executor.result_of(future)

        return Started(awaited)

    def _showing(self) -> AbstractContextManager[object]:
        return watcher.get()(self.title) if self.shown else nullcontext()

    def _run(self, call: Callable[[], R]) -> R:
        def attempt() -> R:
            step_title.set(self.title)
            memory.hand_back()
            checkpoint()
            return redacted(self.title, call)()

        run = partial(_as_task, self, attempt) if FlowRunContext.get() else attempt
        return copy_context().run(run)


def _as_task(step: Step[P, R], call: Callable[[], R]) -> R:
    """Prefect sees neither the arguments nor the result: it would walk, hash and keep tables."""
    calls, results = [call], []
    task = Task(
        lambda: results.append(calls[0]()),
        name=step.title,
        task_run_name=lambda: step.title,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_SECONDS),
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=lambda _task, _run, state: step.retried and _may_pass(state),
    )
    try:
        task()
        return results.pop()
    finally:
        calls.clear()


def _may_pass(state: Any) -> bool:
    """A fault of the disk or network may pass. Bad data will not."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, TransientError) and not isinstance(error, OutOfAttemptsError)
