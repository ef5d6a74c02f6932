"""Chooses a run's executor: serial, this machine's cores, or a Dask cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from joblib import cpu_count

from flows.engine.cluster import DaskExecutor, dask_client
from flows.engine.deadline import current_deadline
from flows.engine.local import LocalExecutor
from tasks.executor import SERIAL, Executor

# Each holds copies of the table, so many more would cost more memory than they save time.
MAX_LOCAL_WORKERS = 8

current_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


def cores() -> int:
    """As many as this process may use, under its affinity and its container's quota."""
    return min(int(cpu_count()), MAX_LOCAL_WORKERS)


@contextmanager
def executing(dask: str = "") -> Iterator[Executor]:
    """A flow's executor. When the block ends, no call and no started step is left running.

    `dask` is empty, "local", or a scheduler's address. The caller's choice in `using` comes first.
    """
    with ExitStack() as stack:
        executor = current_executor.get() or _new_executor(dask, stack)
        with using(executor):
            yield executor


@contextmanager
def using(executor: Executor) -> Iterator[None]:
    """Give this executor to the flows that are called within the block."""
    token = current_executor.set(executor)
    try:
        yield
    finally:
        current_executor.reset(token)


def _new_executor(dask: str, stack: ExitStack) -> Executor:
    if dask:
        client = stack.enter_context(dask_client(dask, cores()))
        return stack.enter_context(DaskExecutor(client, current_deadline()))
    if cores() > 1:
        return stack.enter_context(LocalExecutor(cores(), current_deadline()))
    return SERIAL
