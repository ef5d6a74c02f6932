"""Writing that survives a crash: a file appears whole or not at all, and is on the disk."""

import errno
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from expectations.errors import UsageError

# How a file system says that it has no such operation, as some network shares do.
_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS}
_NOT_FOR_FOLDERS = _UNSUPPORTED | {errno.EACCES, errno.EPERM, errno.EBADF, errno.EISDIR}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the path that this yields; on success it takes the place of `path`."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        sync(partial)
        os.replace(partial, path)
        sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's entries, are on the disk, where that is offered.

    Windows cannot open a folder, and journals renames itself.
    """
    try:
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (_NOT_FOR_FOLDERS if path.is_dir() else _UNSUPPORTED):
            raise


def sync_tree(folder: Path) -> None:
    """`sync` a folder and all that it holds."""
    for path in [*folder.rglob("*"), folder]:
        sync(path)


def json_text(data: Any, indent: int | None = 2) -> str:
    """Strict JSON, which has no NaN."""
    return json.dumps(data, indent=indent, allow_nan=False) + "\n"


def refuse_to_overwrite(target: Path, *inputs: Path) -> None:
    """Raise a UsageError if writing `target` would change one of the inputs."""
    if target.is_dir():
        raise UsageError(f"--to {target}: that is a folder. Name a file.")
    for path in inputs:
        if target.resolve().is_relative_to(path.resolve()):
            raise UsageError(f"--to {target}: that would change {path}. Choose another place.")


def file_hash(path: Path) -> str:
    """The file's SHA-256, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
