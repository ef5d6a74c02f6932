"""Where a command may write: never over its input, and only over an output of the same kind."""

from collections.abc import Callable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from expectations.errors import UsageError

# A name that ends so would promise another format than Parquet.
_OTHER_FORMATS = ".csv .tsv .txt .gz .xlsx .xls .ods .sav .dta .sas7bdat .xpt .json .html .toml"
# What each command's table has that no other's does. That of `mnar check` has none of them.
_MARKS = {"score": "mnar_outlier", "compare": "recommended"}


def refuse_to_replace(target: Path, command: str, is_its_output: Callable[[Path], bool]) -> None:
    """Raise a UsageError if there is a file at `target` that the command did not write."""
    if target.is_dir():
        raise UsageError(f"{target} is a folder, where `mnar {command}` would write a file.")
    if target.exists() and target.stat().st_size and not is_its_output(target):
        raise UsageError(
            f"{target} exists, and is not what `mnar {command}` writes. Choose another place, or"
            " remove it."
        )


def refuse_other_table(target: Path, command: str) -> None:
    """`refuse_to_replace` for a Parquet file, which must not be named as another format either."""
    if target.suffix.lower() in _OTHER_FORMATS.split():
        raise UsageError(
            f"--to {target}: `mnar {command}` writes Parquet. Name a file that ends in .parquet."
        )
    refuse_to_replace(target, command, lambda path: _written_by(path) == command)


def starts_with(path: Path, text: str, within: int = 1000) -> bool:
    """Whether the text stands in the file's first bytes."""
    with path.open("rb") as file:
        return text.encode() in file.read(within)


def schema_of(path: Path) -> pa.Schema:
    """An empty one, for a file that is not Parquet."""
    try:
        return pq.read_schema(path)
    except pa.ArrowException:
        return pa.schema({})


def _written_by(path: Path) -> str | None:
    schema = schema_of(path)
    if b"mnar.registry" not in (metadata := schema.metadata or {}):
        return None
    marked = next((command for command, name in _MARKS.items() if name in schema.names), None)
    return marked or (None if b"mnar.release" in metadata else "check")
