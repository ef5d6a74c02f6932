"""The files of an extract that is a folder. What cannot be reached is refused, never skipped."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from expectations.errors import AbsentExtractError, ExtractError

# What marks the top folder of a table whose log decides which of its files count.
_LOGS = {
    "_delta_log": "Delta",
    ".hoodie": "Hudi",
    "metadata/*.metadata.json*": "Iceberg",
}


def files_under(root: Path) -> list[Path]:
    """Links are followed, and part-2 comes before part-10."""
    for folder in _tables_above(root.resolve()):
        _refuse_logged_table(folder)
    return sorted(_walk(root, {}), key=_natural)


def _walk(folder: Path, seen: dict[Path, Path]) -> Iterator[Path]:
    """`seen` has the name by which each real file or folder was first reached."""
    try:
        entries = sorted(folder.iterdir())
        _refuse_logged_table(folder)
        for entry in (entry for entry in entries if not _is_hidden(entry.name)):
            if entry.is_symlink() and not entry.exists():
                raise AbsentExtractError(
                    f"{entry}: it is a link that leads nowhere. Restore its target, or remove it."
                )
            if (first := seen.setdefault(entry.resolve(), entry)) != entry:
                raise ExtractError(
                    f"{entry}: it is the same as {first}, whose rows would be read twice."
                    " Remove the link."
                )
            yield from _walk(entry, seen) if entry.is_dir() else [entry]
    except FileNotFoundError:
        return  # a writer has just renamed it, which the check for changes will see
    except PermissionError as error:
        raise AbsentExtractError(
            f"{error.filename}: you may not read it, so its rows would be lost. Ask for access."
        ) from None


def _is_hidden(name: str) -> bool:
    """Spark and Hive leave markers such as _SUCCESS and .crc files beside the parts."""
    return name[0] == "." or (name[0] == "_" and "=" not in name) or name == "lost+found"


def _tables_above(folder: Path) -> Iterator[Path]:
    """The folders of which this one may be a partition, or Iceberg's folder of data."""
    while folder != folder.parent and ("=" in folder.name or folder.name == "data"):
        yield (folder := folder.parent)


def _refuse_logged_table(folder: Path) -> None:
    for pattern, kind in _LOGS.items():
        if os.access(folder, os.R_OK) and any(folder.glob(pattern)):
            raise ExtractError(
                f"{folder}: it is a table in the {kind} format, whose folder also holds the files"
                " of rows that were changed or removed. Export its present rows as plain Parquet."
            )


def _natural(file: Path) -> list[str]:
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in file.parts]
