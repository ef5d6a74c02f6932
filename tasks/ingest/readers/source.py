"""What every reader returns."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from expectations.errors import ExtractError
from tasks.ingest.readers import limits

# Cells in one batch: a few hundred megabytes at the most, whatever the table's width.
BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class Source:
    """An extract as it is stored, which can be read in batches as often as needed."""

    path: Path
    form: str  # how it was read, in words
    schema: pa.Schema
    batches: Callable[[], Iterator[pa.Table]]
    rows: int = 0  # where that is known beforehand, if only roughly
    missing_codes: dict[str, list[str]] = field(default_factory=dict)  # the file's own, by column
    not_applicable_codes: dict[str, list[str]] = field(default_factory=dict)
    notes: set[str] = field(default_factory=set)  # rows that were left out; whole once it is read
    usual_decimal: str | None = "."  # None where this form of file has no habit

    @classmethod
    def of(cls, path: Path, form: str, table: pa.Table) -> "Source":
        size = batch_rows(table.schema)
        starts = range(0, table.num_rows, size)
        return cls(
            path, form, table.schema, lambda: (table.slice(s, size) for s in starts), len(table)
        )

    def table(self) -> pa.Table:
        limits.check_cells(self.path, self.rows * len(self.schema))
        parts, size = [], 0
        for batch in self.batches():
            parts.append(batch)
            size += batch.nbytes
            limits.check_unpacked(self.path, size)
        return joined(self.path, parts)


def joined(path: Path, batches: Sequence[pa.Table]) -> pa.Table:
    """The batches as one table. An extract with no rows is refused."""
    if not any(batch.num_rows for batch in batches):
        raise ExtractError(f"{path}: the extract has no rows. Export it again.")
    return pa.concat_tables(batches).unify_dictionaries()


def batch_rows(schema: pa.Schema) -> int:
    return max(500, BATCH_CELLS // max(len(schema), 1))


def check_header(path: Path, names: Sequence[str]) -> None:
    limits.check_columns(path, len(names))
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        places = [str(place) for place, name in enumerate(names, start=1) if name == repeated[0]]
        raise ExtractError(
            f"{path}: the header has a duplicate: columns {' and '.join(places)} are each called"
            f" {repeated[0]!r}. Rename or remove one."
        )


def damaged(path: Path, kind: str) -> ExtractError:
    return ExtractError(f"{path}: the file is cut short, damaged, or not {kind}. Export it again.")
