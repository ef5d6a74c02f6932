"""A second Python process that runs steps for this one, as threads would share one interpreter.

Calls and results go through its standard input and output, and it ends when that input closes.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, BinaryIO, NamedTuple

from threadpoolctl import threadpool_limits

from expectations.errors import MnarError
from flows.engine import memory
from flows.engine.deadline import watched_by
from flows.engine.redaction import redacted


class Call(NamedTuple):
    title: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    watchdog: Callable[[], None]
    is_step: bool = True  # and not one of many small calls, which would spend their time tidying

    def run(self) -> Any:
        """In this process, with its errors redacted."""
        if self.is_step:
            memory.hand_back()
        with watched_by(self.watchdog):
            self.watchdog()
            return redacted(self.title, self.function)(*self.arguments)


@cache
def prepare_worker() -> None:
    """What `flows.engine.runtime` does for the flow's own process. BLAS must be loaded by then."""
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    memory.keep_freed()


class Helper:
    """Starts at once and in the background. It takes one call at a time."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import main; main()"],
            # It must import the very modules that this process has, and no others.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if os.environ.get("MNAR_DEBUG") else subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the flow to handle
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def run(self, call: Call) -> Any:
        assert self.process.stdin
        assert self.process.stdout
        try:
            _send(call, self.process.stdin)
            result, error = pickle.load(self.process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            call.watchdog()
            raise MnarError(
                f"{call.title} failed, as its process was killed, which happens when memory runs"
                " out. Nothing published was changed."
            ) from None
        if error:
            raise error
        return result

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def close(self) -> None:
        """Once no thread is left in `run`."""
        self.stop()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()


def main() -> None:
    calls, results = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # whatever a library prints must stay out of the results
    with memory.importing():
        import tasks.release.publish  # noqa: F401  which brings most steps with it
    prepare_worker()
    waiting = queue.SimpleQueue[Call]()
    threading.Thread(target=_receive, args=[calls, waiting], daemon=True).start()
    while True:
        try:
            _send((waiting.get().run(), None), results)
        except Exception as error:
            _send((None, error), results)


def _receive(calls: BinaryIO, waiting: "queue.SimpleQueue[Call]") -> None:
    """The pipe closes however the flow's process ends, by SIGKILL too."""
    try:
        while True:
            waiting.put(pickle.load(calls))
    finally:
        os._exit(0)


def _send(message: object, pipe: Any) -> None:
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()
