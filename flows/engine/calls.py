"""One call of an executor's `map`: how it runs, and how it travels to another process."""

import io
import math
import pickle
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from expectations.errors import MnarError, TransientError
from flows.engine import memory
from flows.engine.deadline import Deadline, watched_by
from flows.engine.redaction import redacted

# The pauses before each further attempt, after a fault of the disk or network that may pass.
RETRY_SECONDS = [1.0, 5.0, 20.0]
PICKLING_ATTEMPTS = 10

# The step that is running, which an error in one of its calls names.
step_title: ContextVar[str] = ContextVar("step_title", default="The work")


class OutOfAttemptsError(TransientError):
    """A call has used up its attempts, so the step that made it is not tried again."""


class Call(NamedTuple):
    title: str
    function: Callable[[], Any]
    deadline: Deadline

    def run(self) -> Any:
        """In this process, with its errors redacted and a passing fault retried."""
        for pause in RETRY_SECONDS:
            with suppress(TransientError):
                return self._attempt()
            time.sleep(pause)
        try:
            return self._attempt()
        except TransientError as error:
            raise OutOfAttemptsError(*error.args) from None

    def _attempt(self) -> Any:
        self.deadline()
        with watched_by(self.deadline):
            return redacted(self.title, self.function)()

    def pickled(self, max_bytes: float = math.inf) -> bytes | None:
        """None if that would take more than `max_bytes`, which is found without a copy."""
        return redacted(f"{self.title}: pickling a call", _pickled)(self, max_bytes)

    def unpickled_result(self, result: bytes) -> Any:
        return redacted(f"{self.title}: unpickling a result", pickle.loads)(result)

    def killed(self) -> MnarError:
        return MnarError(
            f"{self.title} failed, as its process was killed, which happens when memory runs"
            " out. Nothing published was changed."
        )


def run_pickled(title: str, pickled_call: bytes) -> bytes | None:
    """What a worker process runs.

    Only bytes pass through loky or Dask. So neither walks through the tables, and an object that
    does not survive pickling gives a redacted error, and not a dead worker.
    """
    prepare_worker()
    call: Call = redacted(f"{title}: unpickling a call", pickle.loads)(pickled_call)
    del pickled_call
    return redacted(f"{title}: pickling a result", _pickled)(call.run(), math.inf)


class Parcel:
    """A pickled call, which is sent once. Neither process keeps its bytes while the call runs."""

    def __init__(self, contents: bytes | None) -> None:
        self.contents = contents

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._emptied(),)

    def run(self, title: str) -> bytes | None:
        return run_pickled(title, self._emptied())

    def _emptied(self) -> Any:
        contents, self.contents = self.contents, None
        return contents


@cache
def prepare_worker() -> None:
    """What `flows.engine.runtime` does for the flow's process."""
    warnings.simplefilter("ignore")
    threadpool_limits(1)  # importing the kernels has loaded BLAS
    memory.keep_freed()


class _FullError(Exception):
    pass


class _BoundedBuffer(io.BytesIO):
    def __init__(self, max_bytes: float) -> None:
        self.max_bytes = max_bytes

    def write(self, data: Any, /) -> int:
        if self.tell() + memoryview(data).nbytes > self.max_bytes:
            raise _FullError
        # An array in Fortran's order comes as a buffer that only `raw` can read.
        return super().write(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


def _pickled(value: object, max_bytes: float) -> bytes | None:
    """A thread that only reads the value may fill a cache in it meanwhile, as pandas does.

    Pickle then finds that a dictionary has changed size. A cache is filled once, so try again.
    """
    for _ in range(PICKLING_ATTEMPTS - 1):
        with suppress(RuntimeError):
            return _pickled_once(value, max_bytes)
    return _pickled_once(value, max_bytes)


def _pickled_once(value: object, max_bytes: float) -> bytes | None:
    try:
        pickle.dump(value, buffer := _BoundedBuffer(max_bytes), pickle.HIGHEST_PROTOCOL)
    except _FullError:
        return None
    return buffer.getvalue()
