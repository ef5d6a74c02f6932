"""What the local and the Dask executor share: the order of results, and the end after a failure."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, TypeVar

from flows.engine.calls import Call, step_title
from flows.engine.deadline import Deadline

R = TypeVar("R")

POLL_SECONDS = 0.1
MAX_STARTED_STEPS = 64


class ParallelExecutor(ABC):
    """A `tasks.executor.Executor` that has up to `width` calls under way.

    Each of those has a thread here, which runs the call or waits for the process that does.
    """

    def __init__(self, width: int, deadline: Deadline) -> None:
        self.width, self.deadline = width, deadline
        self._calls = ThreadPoolExecutor(width, "call")
        self._steps = ThreadPoolExecutor(MAX_STARTED_STEPS, "step")

    @abstractmethod
    def _run(self, call: Call) -> Any:
        """Return or raise only when the call has ended, wherever it ran."""

    @abstractmethod
    def expect(self, cells: int) -> None: ...

    def map(self, calls: Iterable[Callable[[], R]]) -> Iterator[R]:
        ahead = deque[Future[R]]()
        try:
            for function in calls:
                self.deadline()
                call = Call(step_title.get(), function, self.deadline)
                ahead.append(self._calls.submit(self._run, call))
                if len(ahead) >= 2 * self.width:
                    yield self._next(ahead)
            while ahead:
                yield self._next(ahead)
        except Exception:
            # All must end before a failure is raised, or they could write into a lost draft.
            wait([future for future in ahead if not future.cancel()])
            raise
        finally:
            for future in ahead:
                future.cancel()

    def _next(self, ahead: deque[Future[R]]) -> R:
        result = self.result_of(ahead[0])
        ahead.popleft()
        return result

    def start(self, step: Callable[[], R]) -> Future[R]:
        """Run a whole step in a thread of this process."""
        return self._steps.submit(copy_context().run, step)

    def result_of(self, future: Future[R]) -> R:
        """Wait for it, but not beyond the deadline."""
        while not wait([future], POLL_SECONDS).done:
            self.deadline()
        return future.result()

    def __enter__(self) -> "ParallelExecutor":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """Nothing is left running. After a failure, whatever runs ends at its next checkpoint."""
        if error:
            self.deadline.ended = True
        self._steps.shutdown(cancel_futures=error is not None)
        self._calls.shutdown(cancel_futures=True)
