"""Finds the extract that a path or pattern means, and waits until it has finished arriving."""

import glob
import os
import signal
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import psutil

from expectations.errors import AbsentExtractError, TransientError
from tasks.ingest.readers import extract_files, input_hash
from tasks.ingest.readers.folders import files_under

# What copying tools and Excel call a file that is not ready.
UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", ".filepart")
MIN_PATIENCE_SECONDS = 60

State = list[tuple[Path, int, int]]


@dataclass(frozen=True)
class Arrived:
    """A finished extract, with the sizes and times that would show a later change."""

    path: Path
    state: State

    @cached_property
    def sha256(self) -> str:
        """Its `input_hash`, worked out once. `confirm_unchanged` says whether that still holds."""
        return input_hash(self.path)

    def confirm_unchanged(self) -> None:
        if _state(self.path) != self.state:
            raise TransientError(f"{self.path}: it changed while it was being read. Run it again.")


def newest_match(pattern: str | Path) -> Path:
    """A path that exists means itself, even if it has brackets in its name."""
    path = Path(pattern).expanduser()
    if path.exists() or not set("*?[") & set(str(path)):
        return path
    matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    ready = [m for m in matches if m.suffix.lower() not in UNFINISHED and m.name[:2] != "~$"]
    if not ready:
        raise AbsentExtractError(f"{pattern}: no file matches. Check the pattern.")
    return max(ready, key=lambda match: (match.stat().st_mtime_ns, match.name))


def await_extract(pattern: str | Path, settle_seconds: float) -> Arrived:
    """Ready means unchanged for `settle_seconds`, and not open for writing on this machine."""
    path = newest_match(pattern)
    started = changed = time.monotonic()
    state = _state(path)
    while True:
        age = time.time() - max((modified for *_, modified in state), default=0) / 1e9
        quiet = max(age, time.monotonic() - changed) >= settle_seconds
        if quiet and not any(_is_being_written(file) for file, *_ in state):
            extract_files(path)  # refuses one that is absent or empty
            return Arrived(path, state)
        if time.monotonic() - started > max(MIN_PATIENCE_SECONDS, 5 * settle_seconds):
            raise AbsentExtractError(
                f"{path}: it is still being written. Run again when the copy ends."
            )
        time.sleep(0.1)
        if (now := _state(path)) != state:
            state, changed = now, time.monotonic()


def _state(path: Path) -> State:
    """With the hidden files too, among which a writer keeps its unfinished work."""
    state = []
    for file in sorted({*files_under(path), *path.rglob("*")}) if path.is_dir() else [path]:
        try:
            if file.is_file():
                state.append((file, file.stat().st_size, file.stat().st_mtime_ns))
        except FileNotFoundError:
            continue  # a temporary part that has just been renamed
    return state


def _is_being_written(file: Path) -> bool:
    """Linux refuses a read lease on a file that any process has open for writing."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        descriptor = os.open(file, os.O_RDONLY)
    except OSError:
        return False  # reading it will say why
    try:
        # Should a writer come during the lease, the signal must be a harmless one.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError) and _has_local_writer(file)
    finally:
        os.close(descriptor)
    return False


def _has_local_writer(file: Path) -> bool:
    """Network file systems refuse leases for reasons of their own, so the writer must be found."""
    name = str(file.resolve())
    held = (
        entry for p in psutil.process_iter(["open_files"]) for entry in p.info["open_files"] or ()
    )
    return any(entry.path == name and entry.mode != "r" for entry in held)
