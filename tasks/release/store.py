"""The output folder: its releases, the pointer to the latest, and the lock that guards both.

A release is written in `.draft`, renamed into `releases/`, and committed by replacing
`latest.json`. Between the rename and the commit, `.pending` names it, so that whoever next holds
the lock can tell a release that was never committed, and remove it.
"""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock, Timeout

from expectations.errors import ReleaseError, UsageError
from tasks.files import json_text, replacing, sync, sync_tree
from tasks.release import latest_link

_NAME = re.compile(r"(\d+)-\d{8}T\d{6}Z")


@dataclass(frozen=True)
class Draft:
    """A release or refusal that is still being written, and the name that it will have."""

    name: str
    folder: Path


@dataclass(frozen=True)
class Store:
    """One output folder. Whatever changes it must hold `locked`."""

    root: Path

    @contextmanager
    def locked(
        self,
        seconds: float | None = None,
        waiting: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> Iterator[None]:
        """Wait up to `seconds` for any other writer, and clear up after one that was killed.

        `waiting` is entered only for as long as there is another writer.
        """
        self.require_folder()
        self.root.mkdir(parents=True, exist_ok=True)
        try:
            with waiting() if self.is_busy() else nullcontext():
                lock = FileLock(self.root / ".lock").acquire(-1 if seconds is None else seconds)
        except Timeout:
            raise ReleaseError(
                f"{self.root}: another refresh still held it after max_minutes. Nothing published"
                " was changed. Run again when that one has ended."
            ) from None
        with lock:
            self._recover()
            try:
                yield
            finally:
                with suppress(OSError):  # the next writer tries again
                    self._recover()

    def require_folder(self) -> None:
        if self.root.is_file():
            raise UsageError(f"{self.root} is a file, and releases need a folder. Choose another.")

    @property
    def partitions(self) -> Path:
        """Where a refresh may keep the parts of a long extract while it runs."""
        return self.root / ".parts"

    def is_busy(self) -> bool:
        """Whether a writer holds the folder. To someone who may only read it, none does."""
        try:
            with FileLock(self.root / ".lock").acquire(0):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def refusals(self) -> list[Path]:
        """The folders of refused extracts, oldest first."""
        return self._numbered("rejected")

    def releases(self) -> list[Path]:
        """The committed releases, oldest first."""
        uncommitted = self._uncommitted()
        return [folder for folder in self._numbered("releases") if folder != uncommitted]

    def latest(self) -> Path | None:
        pointer = self.root / "latest.json"
        try:
            name = json.loads(pointer.read_text("utf-8"))["release"].removeprefix("releases/")
            if _NAME.fullmatch(name):
                return self.root / "releases" / str(name)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            pass
        raise ReleaseError(f"{pointer} is damaged. Delete it; the next refresh writes a new one.")

    def draft(self, kind: str = "releases") -> Draft:
        """An empty folder, named by a running number and the time."""
        number = max(map(_number, self._numbered(kind)), default=0) + 1
        folder = self.root / ".draft"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        return Draft(f"{number:04d}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}", folder)

    def commit(self, draft: Draft) -> Path:
        """Make the draft the latest release. After a fault, it can be called again."""
        with replacing(self.root / ".pending") as pending:
            pending.write_text(draft.name, "utf-8")
        release = self._move(draft, "releases")
        try:
            self.point_to(release)
            (self.root / ".pending").unlink()
        except OSError:
            if self.latest() != release:  # or else it is published, and `_recover` does the rest
                raise
        return release

    def reject(self, draft: Draft) -> Path:
        return self._move(draft, "rejected")

    def prune(self, keep: int | None, spare: Path | None) -> None:
        """Remove all but the newest `keep` releases and refusals.

        The latest always stays, and so does `spare`, which a reader may have just resolved.
        """
        if keep is None:
            return
        for folder in [*self.releases()[:-keep], *self.refusals()[:-keep]]:
            if folder not in (self.latest(), spare):
                with suppress(OSError):  # the next refresh tries again
                    # Out of sight first, so that a kill cannot leave half a release.
                    os.rename(folder, self.root / ".draft")
                    shutil.rmtree(self.root / ".draft")

    def point_to(self, release: Path) -> None:
        latest_link.make_way(self.root / "latest")
        with replacing(self.root / "latest.json") as pointer:
            pointer.write_text(json_text({"release": f"releases/{release.name}"}), "utf-8")
        self._link(release)

    def _move(self, draft: Draft, kind: str) -> Path:
        destination = self.root / kind / draft.name
        if not destination.exists():
            sync_tree(draft.folder)
            destination.parent.mkdir(exist_ok=True)
            os.rename(draft.folder, destination)
        sync(destination.parent)
        sync(self.root)
        return destination

    def _link(self, release: Path) -> None:
        latest_link.point(self.root / "latest", release)

    def _recover(self) -> None:
        shutil.rmtree(self.partitions, ignore_errors=True)
        shutil.rmtree(self.root / ".draft", ignore_errors=True)
        if (uncommitted := self._uncommitted()) and uncommitted.exists():
            shutil.rmtree(uncommitted)
        for leftover in (*self.root.glob(".latest*.partial"), *self.root.glob("..pending.*")):
            leftover.unlink()
        (self.root / ".pending").unlink(missing_ok=True)
        if latest := self.latest():
            self._link(latest)

    def _uncommitted(self) -> Path | None:
        try:
            name = (self.root / ".pending").read_text("utf-8")
        except (FileNotFoundError, NotADirectoryError):
            return None
        folder = self.root / "releases" / name
        return folder if _NAME.fullmatch(name) and folder != self.latest() else None

    def _numbered(self, kind: str) -> list[Path]:
        found = (path for path in self.root.glob(f"{kind}/*") if _NAME.fullmatch(path.name))
        return sorted(found, key=_number)


def _number(folder: Path) -> int:
    return int(folder.name.partition("-")[0])


def time_of(folder: Path) -> str:
    """When a release or refusal was begun, as text that sorts in order of time."""
    return folder.name.partition("-")[2]
