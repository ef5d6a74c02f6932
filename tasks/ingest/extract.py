"""An extract as it was understood, and the way from it to the models and back to a table."""

import json
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints, Mask
from tasks.ingest.cells import OBSERVED, Cells, read_cells
from tasks.ingest.numbers import naming
from tasks.ingest.readers.source import RowNumbers
from tasks.ingest.storage_types import to_arrow


@dataclass(frozen=True)
class Patients:
    """All that the models see: a number or a level's position for each modelled column."""

    values: Floats  # (n, columns), NaN for a gap
    outcome: Floats  # (n,) 1, 0 or NaN

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Ints | Mask | slice) -> "Patients":
        return Patients(self.values[rows], self.outcome[rows])

    def with_outcome(self) -> "Patients":
        known = ~np.isnan(self.outcome)
        return self if known.all() else self[known]


@dataclass(frozen=True)
class Extract:
    """A whole extract, or one batch of its rows."""

    spec: Spec  # resolved: every listed column has its type and levels
    stored: pa.Table
    cells: dict[str, Cells]  # of the listed columns that are there
    first_row: int = 0
    row_numbers: RowNumbers = field(default_factory=RowNumbers)  # in the file, for messages

    @classmethod
    def understand(
        cls, stored: pa.Table, spec: Spec, first_row: int = 0, row_numbers: RowNumbers | None = None
    ) -> "Extract":
        cells, stored = {}, stored.combine_chunks()
        for name in (name for name in spec.columns if name in stored.column_names):
            with naming(name):
                cells[name] = read_cells(_whole(stored[name]), spec.columns[name], spec)
        return cls(spec, stored, cells, first_row, row_numbers or RowNumbers())

    def __len__(self) -> int:
        return int(self.stored.num_rows)

    def patients(self) -> Patients:
        values = np.empty((len(self), len(self.spec.modelled)))
        for j, name in enumerate(self.spec.modelled):
            values[:, j] = self.cells[name].values
        outcome = self.cells.get(self.spec.outcome or "")
        return Patients(values, outcome.values if outcome else np.full(len(self), np.nan))

    def table(self, filled: Floats | None = None) -> pa.Table:
        """The extract's own columns, with gaps null or, given values like `patients`', filled."""
        table, place = self.stored, {name: j for j, name in enumerate(self.spec.modelled)}
        for name, cells in self.cells.items():
            values = cells.values
            if filled is not None and name in place:
                fills = cells.within_limits(filled[:, place[name]], self.spec.columns[name])
                values = np.where(cells.to_fill, fills, values)
            array = to_arrow(
                values, cells.reason == OBSERVED, cells.stored, self.spec.columns[name]
            )
            table = table.set_column(table.column_names.index(name), name, array)
        return _with_pandas_types(table, self.stored.schema)

    def row_keys(self, rows: Ints | None = None) -> dict[str, pa.Array]:
        """The `row` and `id` columns that start every table about rows."""
        rows = np.arange(len(self)) if rows is None else rows
        keys = {"row": pa.array(rows + self.first_row, pa.int64())}
        if self.spec.id:
            keys["id"] = self.stored[self.spec.id].take(rows).combine_chunks()
        return keys


def _whole(column: pa.ChunkedArray) -> pa.Array:
    """`combine_chunks` would copy even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _with_pandas_types(table: pa.Table, stored: pa.Schema) -> pa.Table:
    """Keep pandas' note of each column's dtype, such as Int64, wherever the type is unchanged."""
    noted = stored.pandas_metadata
    if not noted:
        return table.replace_schema_metadata()
    same = {f.name for f in table.schema if f.type == stored.field(f.name).type}
    columns = [
        c for c in noted["columns"] if c["field_name"] in same and c["name"] == c["field_name"]
    ]
    noted |= {"index_columns": [], "column_indexes": [], "columns": columns, "attributes": {}}
    return table.replace_schema_metadata({"pandas": json.dumps(noted)})
