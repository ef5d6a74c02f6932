"""A plain function as a Prefect task: sealed, retried, and run alone or side by side."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, Generic, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from threadpoolctl import threadpool_limits

from expectations.errors import TransientError
from flows.engine import memory, workers
from flows.engine.deadline import watched_by
from flows.engine.progress import watcher
from flows.engine.redaction import redacted
from mnar_kernels.interruption import watchdog

P = ParamSpec("P")
R = TypeVar("R")

RETRY_SECONDS = [1.0, 5.0, 20.0]


class _Sealed:
    """A call that Prefect cannot look into: it would walk, hash and copy the tables."""

    def __init__(
        self, title: str, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> None:
        self.title, self.function, self.arguments, self.pid = (
            title,
            function,
            arguments,
            os.getpid(),
        )
        self.watchdog = watchdog.get()


def _open(call: _Sealed) -> Any:
    if call.pid != os.getpid():
        _prepare_worker()
    memory.hand_back()
    with watched_by(call.watchdog):
        call.watchdog()
        return redacted(call.title, call.function)(*call.arguments)


@cache
def _prepare_worker() -> None:
    """What `flows.engine.runtime` does for the flow's own process."""
    warnings.simplefilter("ignore")
    threadpool_limits(1)


def _is_passing(_task: Any, _run: Any, state: Any) -> bool:
    """A fault of the disk or network may pass. Bad data will not."""
    return isinstance(state.result(raise_on_failure=False), TransientError)


@dataclass(frozen=True)
class Step(Generic[P, R]):
    """A function that is called as a Prefect task, under a title that the user sees.

    One that is not `shown` takes no time worth a line, and is a step only to be retried.
    """

    title: str
    function: Callable[P, R]
    shown: bool = True

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        with watcher.get()(self.title) if self.shown else nullcontext():
            result: R = self._task(self.title)(_Sealed(self.title, self.function, args))
            return result

    def each(
        self,
        calls: Iterable[tuple[Any, ...]],
        names: Iterable[str] = (),
        *,
        one_by_one: bool = False,
    ) -> list[R]:
        """One task run for each tuple of arguments, side by side. `one_by_one` shows each end."""
        listed = list(calls)
        labels = list(names) or [f"{k} of {len(listed)}" for k in range(1, len(listed) + 1)]
        with nullcontext() if one_by_one or not listed else watcher.get()(self.title):
            futures = [self._submit(*pair) for pair in zip(labels, listed, strict=True)]
            for label, future in zip(labels, futures, strict=True) if one_by_one else ():
                with watcher.get()(f"{self.title} {label}"):
                    future.wait()
            return _results(futures)

    def stream(self, calls: Iterable[tuple[Any, ...]]) -> Iterator[R]:
        """As `each`, with only as many calls in memory as there are workers."""
        numbered = enumerate(calls, start=1)
        with watcher.get()(self.title):
            while wave := list(islice(numbered, workers.width.get())):
                yield from _results([self._submit(f"part {k}", arguments) for k, arguments in wave])

    def _submit(self, label: str, arguments: tuple[Any, ...]) -> PrefectFuture[R]:
        call = _Sealed(self.title, self.function, arguments)
        call.watchdog()
        return workers.runner.get().submit(self._task(f"{self.title} ({label})"), {"call": call})

    def _task(self, run_name: str) -> Task[[_Sealed], Any]:
        return Task(
            _open,
            name=self.title,
            task_run_name=lambda: run_name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_SECONDS),
            retry_delay_seconds=RETRY_SECONDS,
            retry_condition_fn=_is_passing,
        )


def _results(futures: list[PrefectFuture[R]]) -> list[R]:
    # All must end before one failure is raised, or they would write into a draft that is gone.
    for future in futures:
        future.wait()
    return [future.result() for future in futures]
