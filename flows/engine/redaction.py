"""Keeps patients' values out of errors: libraries quote cells, and Prefect stores the text."""

import errno
import os
import traceback
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from expectations.errors import MnarError, TransientError

P = ParamSpec("P")
R = TypeVar("R")

_PASSING = {errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN, errno.EBUSY, errno.EINTR}
# A share whose server is away for a moment.
_PASSING |= {errno.ECONNRESET, errno.ECONNABORTED, errno.EHOSTDOWN, errno.EHOSTUNREACH}
_PASSING |= {errno.ENETDOWN, errno.ENETRESET, errno.ENETUNREACH}
# On Windows: a virus scanner or a reader holds the file (5, 32, 33), or the share is away.
_PASSING_ON_WINDOWS = {5, 32, 33, 53, 59, 64, 121}


def redacted(title: str, function: Callable[P, R]) -> Callable[P, R]:
    """Only an MnarError gets out. With MNAR_DEBUG set, any error does, values and all."""

    @wraps(function)
    def redacting(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if os.environ.get("MNAR_DEBUG"):
                raise
            safe = without_values(title, error)
        # Raised out here, the new error keeps no link to the old one.
        raise safe

    return redacting


def printable(text: object) -> str:
    """Control characters in a header could otherwise drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


def without_values(title: str, error: Exception) -> MnarError:
    """An MnarError that says as much as is safe. `title` is the subject of its sentence."""
    if isinstance(error, MnarError):
        return type(error)(*error.args)
    if isinstance(error, OSError) and error.errno:
        where = f" at {error.filename}" if error.filename else ""
        passing = error.errno in _PASSING or getattr(error, "winerror", 0) in _PASSING_ON_WINDOWS
        kind = TransientError if passing else MnarError
        return kind(
            f"{title} failed{where}: {os.strerror(error.errno)}."
            " Nothing published was changed. Mend that, and run it again."
        )
    if isinstance(error, MemoryError):
        return MnarError(
            f"{title} ran out of memory. Model fewer columns, or use a larger machine."
        )
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    trail = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return MnarError(
        f"{title} failed with {type(error).__name__} ({trail}). This is a fault in mnar-pipeline."
        " Its message is withheld, as it may quote patients' values; MNAR_DEBUG=1 shows it."
    )
