"""Runs many small calls side by side. A Prefect task for each would cost more than they do."""

import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

from flows.engine.helper import Call, prepare_worker
from mnar_kernels.interruption import watchdog

TITLE = "The work on a part of the extract"


class Future(Protocol):
    def add_done_callback(self, function: Callable[[Any], object], /) -> None: ...

    def result(self) -> Any: ...


class Crew:
    """`tasks.parted.shelf.Crew`. Several of the flow's threads may use it at once."""

    def __init__(self, submit: Callable[[Call], Future], width: int) -> None:
        self._submit, self._ahead = submit, 2 * width

    def __call__(self, calls: Sequence[Callable[[], Any]]) -> Iterator[Any]:
        """Only a few calls are ahead of the result that is awaited, so few results are held."""
        waiting = deque[Future]()
        try:
            for function in calls:
                (check := watchdog.get())()
                waiting.append(self._submit(Call(TITLE, function, (), check, is_step=False)))
                if len(waiting) >= self._ahead:
                    yield _result(waiting)
            while waiting:
                yield _result(waiting)
        except Exception:
            # All must end before a failure is raised, or they could write into a lost draft.
            for future in waiting:
                with suppress(Exception):
                    future.result()
            raise


def sealed(call: Call) -> bytes:
    """So that Dask does not walk through the call's arguments."""
    return pickle.dumps(call, pickle.HIGHEST_PROTOCOL)


def run_sealed(call: bytes) -> Any:
    opened: Call = pickle.loads(call)
    prepare_worker()
    return opened.run()


def _result(waiting: deque[Future]) -> Any:
    # Dask's own wait with a time limit fails now and then, when the result comes just at that time.
    done = threading.Event()
    waiting[0].add_done_callback(lambda _: done.set())
    while not done.wait(0.2):
        watchdog.get()()
    return waiting.popleft().result()
