"""The executor for this machine's cores: the flow's process, and a worker for each further core."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from typing import Any, TypeVar

from joblib.externals.loky import ProcessPoolExecutor

from flows.engine import memory, worker_process
from flows.engine.calls import Call, Parcel
from flows.engine.deadline import Deadline
from flows.engine.parallel import POLL_SECONDS, ParallelExecutor

R = TypeVar("R")

# A smaller table is done before a worker process has started, so threads take its calls.
MIN_CELLS_FOR_PROCESSES = 30_000
# A larger call would cost too much memory to copy. It runs in a thread, where it spends its time
# in NumPy, and so does not wait for the other threads.
MAX_CALL_BYTES = 200_000_000


class LocalExecutor(ParallelExecutor):
    """One core is the flow's, and takes calls only while the flow waits.

    So two cores hold two copies of the libraries, not three, and the flow's steps are not slowed.
    """

    def __init__(self, cores: int, deadline: Deadline) -> None:
        super().__init__(cores, deadline)
        self._spare_cores = list(range(cores - 1))
        self._workers: dict[int, _Worker] = {}  # by core
        self._flow, self._flow_waits = threading.current_thread(), False
        self._changed = threading.Condition()

    def expect(self, cells: int) -> None:
        # A system without shared memory for the pool's locks still has threads.
        with self._changed, suppress(OSError, NotImplementedError):
            while cells >= MIN_CELLS_FOR_PROCESSES and len(self._workers) < self.width - 1:
                self._workers[len(self._workers)] = _Worker()

    def result_of(self, future: Future[R]) -> R:
        if threading.current_thread() is not self._flow:
            return super().result_of(future)
        try:
            self._lend_core(not future.done())
            return super().result_of(future)
        finally:
            self._lend_core(False)

    def _lend_core(self, lent: bool) -> None:
        with self._changed:
            self._flow_waits = lent
            self._changed.notify_all()

    def _run(self, call: Call) -> Any:
        with self._next_core() as worker:
            if worker and (parcel := Parcel(call.pickled(MAX_CALL_BYTES))).contents:
                return worker.run(call, parcel)
            if worker:
                memory.hand_back()
            return call.run()

    @contextmanager
    def _next_core(self) -> Iterator["_Worker | None"]:
        """Its worker, if it has one. There is a thread a core, so only one finds none spare."""
        with self._changed:
            self._changed.wait_for(lambda: self._spare_cores or self._flow_waits)
            core = self._spare_cores.pop() if self._spare_cores else None
        if core is None:
            yield None
            return
        try:
            yield self._workers.get(core)
        finally:
            with self._changed:
                self._spare_cores.append(core)
                self._changed.notify_all()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            super().__exit__(kind, error, trace)
        finally:
            for worker in self._workers.values():
                worker.stop()


class _Worker:
    """A pool of one process, so that a large call on its way to one worker holds up no other."""

    def __init__(self) -> None:
        lifeline, self._lifeline = Pipe(duplex=False)
        with lifeline, _environment_for_children():
            self._pool = ProcessPoolExecutor(
                1, initializer=worker_process.prepare, initargs=(lifeline,)
            )
            self._pool.submit(int)  # the first call starts the process
        # While this end is open too, the pool would wait for ever for the rest of a result whose
        # worker was killed as it wrote.
        self._pool._result_queue._writer.close()

    def run(self, call: Call, parcel: Parcel) -> Any:
        call.deadline()
        try:
            future = self._pool.submit(parcel.run, call.title)
            while not wait([future], POLL_SECONDS).done:
                if call.deadline.is_over:
                    self.stop()
                    call.deadline()
            return call.unpickled_result(future.result())
        except BrokenProcessPool:
            raise call.killed() from None

    def stop(self) -> None:
        self._pool.shutdown(kill_workers=True)
        self._lifeline.close()


@contextmanager
def _environment_for_children() -> Iterator[None]:
    """They import the very modules that this process has, and none from the current folder.

    That includes the processes that loky starts to remove its locks, which would otherwise also
    warn on the terminal after this one is killed. Only the environment reaches those.
    """
    wanted = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "PYTHONSAFEPATH": "1",
        "PYTHONWARNINGS": "ignore",
    }
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            os.environ.pop(name, None)
        os.environ.update(before)
