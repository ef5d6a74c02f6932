"""The executor for a Dask cluster. Its workers see pickled calls, and nothing of Prefect."""

from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import ExitStack, contextmanager
from typing import Any

from expectations.errors import MnarError, UsageError
from flows.engine.calls import Call, run_pickled
from flows.engine.deadline import Deadline
from flows.engine.parallel import POLL_SECONDS, ParallelExecutor

CONNECT_SECONDS = 10
# How long after the deadline a call is waited for. A worker stops it at its next checkpoint, but
# there may be no worker left.
GRACE_SECONDS = 5


class DaskExecutor(ParallelExecutor):
    def __init__(self, client: Any, deadline: Deadline) -> None:
        # Twice its threads, so that each has its next call at hand.
        super().__init__(2 * sum(client.nthreads().values()), deadline)
        self._cluster, self._interrupted = client.get_executor(pure=False), False

    def expect(self, cells: int) -> None:
        """The workers are already running."""

    def _run(self, call: Call) -> Any:
        from distributed import KilledWorker

        self.deadline()
        future = self._cluster.submit(run_pickled, call.title, call.pickled())
        while not wait([future], POLL_SECONDS).done:
            if self._interrupted or self.deadline.has_passed(by_seconds=GRACE_SECONDS):
                future.cancel()
                self.deadline()
        try:
            return call.unpickled_result(future.result())
        except KilledWorker:
            raise call.killed() from None

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error and not isinstance(error, Exception):  # such as Ctrl-C, which must not wait
            self.deadline.ended = self._interrupted = True
        super().__exit__(kind, error, trace)


@contextmanager
def dask_client(address: str, local_workers: int) -> Iterator[Any]:
    """`address` is a scheduler's, or "local" for a cluster that ends with the block."""
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError:
        raise UsageError('--dask needs an extra: pip install ".[dask]" in the checkout.') from None
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"logging.distributed": "critical"}))
        if address == "local":
            # With no memory limit, a worker never spills patients' rows to a temporary folder.
            cluster = LocalCluster(
                n_workers=local_workers,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address=None,
                silence_logs=50,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
            stack.enter_context(client).wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        except ValueError:
            raise UsageError(
                f"--dask {address}: give local, or an address like tcp://host:8786."
            ) from None
        except OSError:
            raise MnarError(
                f"No Dask scheduler with a worker answers at {address}. Start one."
            ) from None
        yield client
