"""What every reader returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

# Cells in one batch: a few hundred megabytes at the most, whatever the table's width.
BATCH_CELLS = 5_000_000


@dataclass(frozen=True)
class Source:
    """An extract as it is stored, which can be read in batches as often as needed."""

    path: Path
    schema: pa.Schema
    batches: Callable[[], Iterator[pa.Table]]

    def table(self) -> pa.Table:
        return pa.concat_tables([self.schema.empty_table(), *self.batches()])


def batch_rows(schema: pa.Schema) -> int:
    return max(1000, BATCH_CELLS // max(len(schema), 1))
