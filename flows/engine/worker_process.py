"""The start of a local worker. It imports nothing heavy until Ctrl-C can no longer reach it."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

from joblib.externals.loky import process_executor

from flows.engine import memory


def prepare(lifeline: Any) -> None:
    """`lifeline` is a pipe whose other end only the flow's process holds."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the flow to handle
    threading.Thread(target=_end_with, args=[lifeline], daemon=True).start()
    if not os.environ.get("MNAR_DEBUG"):  # whatever a library prints may quote a cell
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    # loky replaces a worker that has grown by 300 MB, which here is a table and not a leak.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    with memory.importing():
        import tasks.release.publish  # noqa: F401  which brings most stages with it


def _end_with(lifeline: Any) -> None:
    """The pipe closes however the flow's process ends, by SIGKILL too."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(0)
