"""How a stage runs its work side by side, without knowing where.

`flows.engine` has the executors for this machine's cores and for a Dask cluster.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

from mnar_kernels.interruption import checkpoint

R = TypeVar("R")


class Executor(Protocol):
    """Runs calls that do not depend on each other. Several threads may use one at once."""

    def map(self, calls: Iterable[Callable[[], R]]) -> Iterator[R]:
        """Each call's result, in the order of the calls. Nothing runs until one is asked for.

        A call may run in another process, so it must pickle, as must its result, and it must not
        change its arguments: `partial(fit_fold, spec, patients, test)` is a good one. It may be
        repeated after a passing fault of the disk.

        Only a few calls are taken ahead of the result that is awaited, which bounds the memory.
        If one fails, all that were started end before its error is raised, so that none writes
        into a draft that is gone. Every wait watches the run's deadline.
        """

    def expect(self, cells: int) -> None:
        """Say how large a table is coming, so that workers start early, or not at all."""


class SerialExecutor:
    """Runs each call in the caller's thread, when its result is asked for."""

    def map(self, calls: Iterable[Callable[[], R]]) -> Iterator[R]:
        for call in calls:
            checkpoint()
            yield call()

    def expect(self, cells: int) -> None:
        """There are no workers to start."""


SERIAL: Executor = SerialExecutor()
