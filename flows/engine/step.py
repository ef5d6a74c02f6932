"""A plain function as a Prefect task: sealed, retried, and run alone or side by side."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture

from expectations.errors import TransientError
from flows.engine import workers
from flows.engine.helper import Call, prepare_worker
from flows.engine.progress import watcher
from mnar_kernels.interruption import watchdog

P = ParamSpec("P")
R = TypeVar("R")

RETRY_SECONDS = [1.0, 5.0, 20.0]


class _Sealed:
    """A call that Prefect cannot look into: it would walk, hash and copy the tables."""

    def __init__(self, call: Call, beside: bool) -> None:
        self.call, self.beside, self.pid = call, beside, os.getpid()


def _open(call: _Sealed) -> Any:
    if call.pid != os.getpid():
        prepare_worker()
    elif call.beside and (cores := workers.local.get(None)):
        return cores.run(call.call)
    return call.call.run()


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
            call = Call(self.title, self.function, args, watchdog.get())
            result: R = self._task(self.title)(_Sealed(call, beside=False))
            return result

    def begin(self, calls: Iterable[tuple[Any, ...]], names: Iterable[str] = ()) -> "Begun[R]":
        """One task run for each tuple of arguments, side by side, while the flow goes on."""
        listed = list(calls)
        labels = list(names) or [f"{k} of {len(listed)}" for k in range(1, len(listed) + 1)]
        futures = [self._submit(*pair) for pair in zip(labels, listed, strict=True)]
        return Begun(self.title, labels, futures)

    def alongside(self, *args: P.args, **kwargs: P.kwargs) -> "Begun[R]":
        """One run in a thread of this process, for a step that itself sends work to the workers."""
        sealed = _Sealed(Call(self.title, self.function, args, watchdog.get()), beside=False)
        future = workers.threads.get().submit(self._task(self.title), {"call": sealed})
        workers.submitted.get().append(future)
        return Begun(self.title, [self.title], [future])

    def each(
        self,
        calls: Iterable[tuple[Any, ...]],
        names: Iterable[str] = (),
        *,
        one_by_one: bool = False,
    ) -> list[R]:
        """`begin`, and wait for the results. `one_by_one` shows each end."""
        return self.begin(calls, names).results(one_by_one=one_by_one)

    def stream(self, calls: Iterable[tuple[Any, ...]]) -> Iterator[R]:
        """As `each`, with only as many calls in memory as there are workers."""
        numbered = enumerate(calls, start=1)
        with watcher.get()(self.title):
            while wave := list(islice(numbered, workers.width.get())):
                yield from _results([self._submit(f"part {k}", arguments) for k, arguments in wave])

    def _submit(self, label: str, arguments: tuple[Any, ...]) -> PrefectFuture[R]:
        call = Call(self.title, self.function, arguments, watchdog.get())
        call.watchdog()
        task, sealed = self._task(f"{self.title} ({label})"), _Sealed(call, beside=True)
        future: PrefectFuture[R] = workers.runner.get().submit(task, {"call": sealed})
        workers.submitted.get().append(future)
        return future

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


@dataclass(frozen=True)
class Begun(Generic[R]):
    """Some runs of one step that are under way."""

    title: str
    labels: list[str]
    futures: list[PrefectFuture[R]]

    def results(self, *, one_by_one: bool = False) -> list[R]:
        """Wait for them all, in the order of the calls."""
        if not one_by_one:
            with watcher.get()(self.title) if self.futures else nullcontext():
                return _results(self.futures)
        found = []
        for label, future in zip(self.labels, self.futures, strict=True):
            with watcher.get()(f"{self.title} {label}"):
                found += _results([future])
        return found


def _results(futures: list[PrefectFuture[R]]) -> list[R]:
    found = []
    with workers.local.get().lending():
        for future in futures:
            future.wait()
            workers.submitted.get().remove(future)
            found.append(future.result())
    return found
