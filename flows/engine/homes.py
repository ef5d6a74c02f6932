"""The folders in which local Prefect servers keep their databases."""

import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock, Timeout

from expectations.errors import MnarError, UsageError


def home() -> Path:
    """Where the local server keeps its database and log."""
    chosen = os.environ.get("PREFECT_HOME")
    return Path(chosen).expanduser().absolute() if chosen else Path.home() / ".mnar"


@contextmanager
def home_for_serving(out: Path) -> Iterator[Path]:
    """A home that no other `mnar serve` uses, and the same one each time for this output folder.

    The first folder ever served has `home()` itself, so its UI also shows the commands' runs.
    """
    name = hashlib.sha256(os.fsencode(os.path.normcase(out.resolve()))).hexdigest()[:16]
    home().mkdir(mode=0o700, parents=True, exist_ok=True)
    (served := home() / "served").mkdir(exist_ok=True)
    with FileLock(served / "first.lock"):
        if not (served / "first").exists():
            (served / "first").write_text(name, "utf-8")
        first = (served / "first").read_text("utf-8")
    try:
        lock = FileLock(served / f"{name}.lock").acquire(0)
    except Timeout:
        raise UsageError(
            f"Another `mnar serve` already serves {out}. Stop it, or choose another --out."
        ) from None
    with lock:
        chosen = home() if name == first else served / name
        chosen.mkdir(mode=0o700, exist_ok=True)
        yield chosen


def usable(folder: Path) -> tuple[Path, str]:
    """The home itself, unless a newer Prefect wrote its database; and then why it is another."""
    if _opens(folder / "prefect.db"):
        return folder, ""
    other = folder / f"prefect-{version('prefect')}"
    return other, (
        f"A newer Prefect wrote the database in {folder}, so runs are recorded in {other}."
        " Upgrade Prefect to see the earlier runs and saved blocks again."
    )


def _opens(database: Path) -> bool:
    """Whether the installed Prefect has the migration that the database last went through."""
    if not database.is_file():
        return True
    try:
        with closing(sqlite3.connect(database, timeout=1)) as connection:
            revisions = connection.execute("select version_num from alembic_version").fetchall()
    except sqlite3.OperationalError:  # it is busy, or still being made
        return True
    except sqlite3.DatabaseError:
        raise MnarError(
            f"{database} is damaged. It holds no release, only Prefect's record of runs and its"
            " blocks. Delete it, and run again."
        ) from None
    package = find_spec("prefect")  # which does not import it
    assert package
    assert package.origin
    folder = Path(package.origin).parent / "server/database/_migrations/versions/sqlite"
    migrations = sorted(folder.glob("*.py"), reverse=True)
    return not migrations or all(
        any(revision.encode() in file.read_bytes() for file in migrations)
        for (revision,) in revisions
    )
