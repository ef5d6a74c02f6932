"""Where steps that can run side by side do so: this machine's cores, or a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import psutil
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from expectations.errors import MnarError, UsageError
from expectations.telemetry import SWITCHES
from flows.engine.cores import Cores
from flows.engine.crew import Crew, run_sealed, sealed
from flows.engine.deadline import stop_steps
from flows.engine.proxy import spare_loopback

CONNECT_SECONDS = 10
# Each holds its own copies of the table, so many more would cost more memory than they save time.
MAX_LOCAL_WORKERS = 8

runner: ContextVar[TaskRunner[Any]] = ContextVar("runner")
width: ContextVar[int] = ContextVar("width")
# Of this machine; a step that goes to a Dask worker has no use for them.
local: ContextVar[Cores] = ContextVar("local")
threads: ContextVar[TaskRunner[Any]] = ContextVar("threads")
_crew: ContextVar[Callable[[], Crew]] = ContextVar("crew")
submitted: ContextVar[list[PrefectFuture[Any]]] = ContextVar("submitted")


def cores() -> int:
    allowed = getattr(psutil.Process(), "cpu_affinity", lambda: range(os.cpu_count() or 1))
    return min(len(allowed()), MAX_LOCAL_WORKERS)


@contextmanager
def working(dask: str) -> Iterator[None]:
    """`dask` is empty, "local", or a scheduler's address."""
    with ExitStack() as stack:
        stack.callback((own := Cores(1 if dask else cores())).close)
        chosen, count, hire = _dask(dask, stack) if dask else _local(own, stack)
        stack.callback(_crew.reset, _crew.set(hire))
        stack.callback(threads.reset, threads.set(stack.enter_context(ThreadPoolTaskRunner())))
        stack.callback(runner.reset, runner.set(stack.enter_context(chosen)))
        stack.callback(width.reset, width.set(count))
        stack.callback(local.reset, local.set(own))
        stack.callback(submitted.reset, submitted.set([]))
        try:
            yield
        except BaseException as error:
            stop_steps()  # or the runner would wait for them to finish
            own.stop()
            # All must end before a failure is raised, or they could write into a lost draft.
            for future in submitted.get() if isinstance(error, Exception) else ():
                future.wait()
            raise


def prepare_for(cells: int) -> None:
    """Tell the workers how large a table is coming, so that they can start meanwhile."""
    local.get().prepare_for(cells)


def crew() -> Crew:
    """For the parts of a long extract. It lasts as long as `working` does."""
    return _crew.get()()


def _local(own: Cores, stack: ExitStack) -> tuple[TaskRunner[Any], int, Callable[[], Crew]]:
    pool, lent = stack.enter_context(ThreadPoolExecutor(cores())), stack.enter_context(ExitStack())

    def hire() -> Crew:
        own.start_helpers()
        lent.enter_context(own.lending())  # the flow's own threads mostly wait
        return Crew(lambda call: pool.submit(own.run, call), cores())

    return ThreadPoolTaskRunner(cores()), cores(), hire


def _dask(where: str, stack: ExitStack) -> tuple[TaskRunner[Any], int, Callable[[], Crew]]:
    try:
        import dask
        from distributed import Client, LocalCluster
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise UsageError('--dask needs an extra: pip install ".[dask]" in the checkout.') from None
    stack.enter_context(dask.config.set({"logging.distributed": "critical"}))
    if where == "local":
        # With no memory limit, a worker never spills patients' rows to a temporary folder.
        cluster = LocalCluster(
            n_workers=cores(),
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address=None,
            silence_logs=50,
        )
        where = stack.enter_context(cluster).scheduler_address
    try:
        client = stack.enter_context(Client(where, timeout=CONNECT_SECONDS, set_as_default=False))
        client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        # This arrives before the first task, which is what imports Prefect there.
        client.run(lambda switches: os.environ.update(switches), SWITCHES)
        client.run(spare_loopback)
        count = sum(client.nthreads().values())
    except ValueError:
        raise UsageError(
            f"--dask {where}: give local, or an address like tcp://host:8786."
        ) from None
    except OSError:
        raise MnarError(f"No Dask scheduler with a worker answers at {where}. Start one.") from None
    own = Crew(lambda call: client.submit(run_sealed, sealed(call), pure=False), count)
    return DaskTaskRunner(address=where), count, lambda: own
