"""An extract as it was understood, and the way from it to the models and back to a table."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.spec import ColumnSpec, Spec
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.scaling import log_constants
from mnar_kernels.survival import nelson_aalen
from tasks.ingest.cells import ABOVE_LIMIT, OBSERVED, Cells, as_value, read_cells
from tasks.ingest.centres import Centres, large, read_centres
from tasks.ingest.conditions import with_conditions
from tasks.ingest.consistency import Completion
from tasks.ingest.follow_up import causes, follow_up
from tasks.ingest.mending import Spread
from tasks.ingest.numbers import naming
from tasks.ingest.readers.source import RowNumbers
from tasks.ingest.row_order import row_order
from tasks.ingest.storage_types import to_arrow

R = TypeVar("R")
# From patients to a regression's X and `unshifted`.
Design = Callable[["Patients"], tuple[pd.DataFrame, Mask | None]]


@dataclass(frozen=True)
class Patients:
    """All that the models see: a number or a level's position for each modelled column."""

    values: Floats  # (n, columns), NaN for a gap
    outcome: Floats  # (n,) 1 for the event, 0 for none, more for a competing one; or the number
    # By position, for the columns that have such cells:
    exempt: dict[int, Mask] = field(default_factory=dict)  # (n,) not known to apply, so no gap
    limits: dict[int, Floats] = field(default_factory=dict)  # (n, 2) a censored cell's; else NaN
    unshifted: Mask | None = None  # (n, columns) the gaps of MNAR columns that take no shift
    centres: pd.Categorical | None = None  # (n,) as keys
    time: Floats | None = None  # (n,) of follow-up. It and the outcome are NaN together.
    logs_outcome: bool = False
    rows: Ints | None = None  # (n,) their positions in the extract, once they are in another order

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Ints | Mask | slice) -> "Patients":
        exempt = {j: marks[rows] for j, marks in self.exempt.items()}
        limits = {j: ends[rows] for j, ends in self.limits.items()}
        unshifted = None if self.unshifted is None else self.unshifted[rows]
        centres = None if self.centres is None else self.centres[rows]
        time = None if self.time is None else self.time[rows]
        positions = None if self.rows is None else self.rows[rows]
        parts = exempt, limits, unshifted, centres, time, self.logs_outcome, positions
        return Patients(self.values[rows], self.outcome[rows], *parts)

    def in_order(self, order: Ints) -> "Patients":
        """An extract's patients in its `order`, in which the models must learn from them."""
        return replace(self[order], rows=order)

    def in_file_order(self, entries: Any) -> Any:
        """An array with an entry for each of an extract's patients, as its file has them."""
        if self.rows is None:
            return entries
        found = entries.copy()
        found[self.rows] = entries
        return found

    def from_file_order(self, entries: Any) -> Any:
        """Undoes `in_file_order`."""
        return entries if self.rows is None else entries[self.rows]

    # A long extract's patients are not all at hand, and give these four another meaning.

    @property
    def sample(self) -> "Patients":
        """Those whose `values` can be looked at."""
        return self

    def by_part(self, function: Callable[["Patients"], R]) -> Iterator[R]:
        yield function(self)

    def by_row(self, function: Callable[["Patients"], Any]) -> Any:
        """For a function that gives an array, with an entry for each patient."""
        return function(self)

    def design(self, function: Design) -> tuple[Any, Mask | None]:
        return function(self)

    def only(self, columns: list[int]) -> "Patients":
        """The same patients with just these columns, in this order."""
        exempt = {k: self.exempt[j] for k, j in enumerate(columns) if j in self.exempt}
        limits = {k: self.limits[j] for k, j in enumerate(columns) if j in self.limits}
        unshifted = None if self.unshifted is None else self.unshifted[:, columns]
        values = self.values[:, columns]
        return replace(self, values=values, exempt=exempt, limits=limits, unshifted=unshifted)

    def measured(self) -> Floats:
        """`values`, with NaN also where a cell is censored or does not apply."""
        values = self.values.copy() if self.exempt or self.limits else self.values
        for j, exempt in self.exempt.items():
            values[exempt, j] = np.nan
        for j, ends in self.limits.items():
            values[~np.isnan(ends[:, 0]), j] = np.nan
        return values

    def with_outcome(self) -> "Patients":
        known = ~np.isnan(self.outcome)
        return self if known.all() else self[known]

    def modelled(self, outcomes: Floats) -> Floats:
        """Any values of the outcome, logged if these patients' is."""
        if not (self.logs_outcome and np.any(self.outcome > 0)):
            return outcomes
        offset, floor = log_constants(self.outcome[~np.isnan(self.outcome)])
        return np.log(np.maximum(outcomes + offset, floor))

    def outcome_columns(self) -> Floats:
        """(n, k) the outcome as a Gaussian can take it.

        Follow-up is the event, the cumulative hazard of any ending, and a competing event (White
        and Royston, 2009).
        """
        if self.time is None:
            return self.modelled(self.outcome)[:, None]
        known, columns = ~np.isnan(self.outcome), np.full((len(self), 3), np.nan)
        ends = self.outcome[known]
        columns[known] = np.transpose(
            [ends == 1, nelson_aalen(self.time[known], ends > 0), ends > 1]
        )
        return columns


class Whole(NamedTuple):
    """What some rows of an extract must be told of all the others."""

    stand_ins: dict[str, float]
    unmeasured: dict[str, list[str]]


@dataclass(frozen=True)
class Extract:
    """A whole extract, or one batch of its rows."""

    spec: Spec  # resolved: every listed column has its type and levels
    stored: pa.Table
    cells: Mapping[str, Cells]  # of the listed columns that are there
    first_row: int = 0
    row_numbers: RowNumbers = field(default_factory=RowNumbers)  # in the file, for messages
    whole: Whole | None = None
    known_order: Ints | None = None  # of `order`, where that has been worked out already

    @classmethod
    def understand(
        cls, stored: pa.Table, spec: Spec, first_row: int = 0, row_numbers: RowNumbers | None = None
    ) -> "Extract":
        cells, stored = {}, stored.combine_chunks()
        present = set(stored.column_names)
        for name, column in spec.columns.items():
            if name in present and not _is_untouched(column):
                with naming(name):
                    cells[name] = read_cells(_whole(stored[name]), column, spec)
        cells = with_conditions(cells, spec, stored.num_rows)
        return cls(spec, stored, cells, first_row, row_numbers or RowNumbers())

    def under(self, spec: Spec) -> "Extract":
        """The same table under a spec in which some columns have changed."""
        changed = [n for n in self.cells if spec.columns[n] != self.spec.columns[n]]
        if not changed:
            return self
        kept = {n: cells for n, cells in self.cells.items() if not _is_untouched(spec.columns[n])}
        stale = [name for name in kept if name in changed or spec.columns[name].mentions]
        fresh = {n: read_cells(kept[n].stored, spec.columns[n], spec) for n in stale}
        return replace(self, spec=spec, cells=with_conditions(kept | fresh, spec, len(self)))

    def __len__(self) -> int:
        return int(self.stored.num_rows)

    @cached_property
    def order(self) -> Ints:
        """The rows' positions in the order of their hashes. Its start is a random sample."""
        return row_order(self.stored, self.spec) if self.known_order is None else self.known_order

    def by_column(self, work: Mapping[str, Callable[[Cells], R]]) -> dict[str, R]:
        """Each function of its column's cells. A long extract has them run side by side."""
        return {name: function(self.cells[name]) for name, function in work.items()}

    @cached_property
    def centres(self) -> Centres | None:
        present = self.spec.centre in self.stored.column_names
        return read_centres(self.stored[self.spec.centre], self.spec) if present else None

    def patients(
        self,
        stand_ins: Mapping[str, float] | None = None,
        unmeasured: Mapping[str, list[str]] | None = None,
    ) -> Patients:
        """With what the spec lets one deduce, and a stand-in for each cell that does not apply.

        New patients are given the `stand_ins` and `unmeasured` of the release's extract.
        """
        stand_ins = self.stand_ins() if stand_ins is None else stand_ins
        values, limits = np.full((len(self), len(self.spec.modelled)), np.nan), {}
        for j, name in enumerate(self.spec.modelled):
            if cells := self.cells.get(name):
                values[:, j] = cells.trusted
                if (cells.censored & cells.to_fill).any():
                    limits[j] = _limits(cells)
        completion, exempt = Completion(self.spec, self.cells, values), {}
        completion.deduce()
        for j, name in enumerate(self.spec.modelled):
            if name in self.cells and (cells_exempt := completion.exempt(name)).any():
                exempt[j] = cells_exempt
                values[completion.idle(name), j] = stand_ins.get(name, np.nan)
        outcome, time = self.outcomes()
        unshifted = self._unshifted(values, self.unmeasured() if unmeasured is None else unmeasured)
        centres = self.centres.keys if self.centres else None
        logs = self.spec.logs_outcome
        return Patients(values, outcome, exempt, limits, unshifted, centres, time, logs)

    def outcomes(self) -> tuple[Floats, Floats | None]:
        """`Patients.outcome` and `Patients.time`."""
        cells, timed = (self.cells.get(name or "") for name in (self.spec.outcome, self.spec.time))
        if cells is None:
            return np.full(len(self), np.nan), None
        if timed is None:
            return cells.trusted, None
        return follow_up(cells, timed, self.spec.columns[self.spec.outcome or ""])

    def _unshifted(self, values: Floats, unmeasured: Mapping[str, list[str]]) -> Mask | None:
        marks = np.zeros(values.shape, dtype=bool)
        for j, (name, column) in enumerate(self.spec.modelled.items()):
            if column.is_shifted and name in self.cells:
                shiftable = self.cells[name].shiftable(column)
                if self.centres and name in unmeasured:
                    shiftable = shiftable & ~self.centres.keys.isin(unmeasured[name])
                marks[:, j] = np.isnan(values[:, j]) & ~shiftable
        return marks if marks.any() else None

    def unmeasured(self) -> dict[str, list[str]]:
        """By shifted column, the centres that never record it. No value can cause their gaps."""
        if self.whole:
            return self.whole.unmeasured
        found = {}
        for name, column in self.spec.modelled.items():
            if self.centres and column.is_shifted and (cells := self.cells.get(name)):
                recording = {
                    *self.centres.keys[(cells.reason == OBSERVED) | cells.censored].unique()
                }
                found[name] = [
                    c for c in large(self.centres.keys, cells.to_fill) if c not in recording
                ]
        return {name: centres for name, centres in found.items() if centres}

    def stand_ins(self) -> dict[str, float]:
        """What the models take where a column does not apply: `otherwise`, or a typical value."""
        if self.whole:
            return self.whole.stand_ins
        columns = self.spec.modelled.items()
        found = self.by_column({n: partial(_typical, c) for n, c in columns if n in self.cells})
        found |= {n: as_value(c.otherwise, c) for n, c in columns if c.otherwise is not None}
        return {name: value for name, _ in columns if (value := found.get(name)) is not None}

    def consistent(
        self, filled: Floats, spread: Spread | None = None, *, later_informs: bool = False
    ) -> Floats:
        """Make fills keep to their limits, conditions and formulas, in place.

        Only in a draw may a later column correct one that is known beforehand.
        """
        Completion(self.spec, self.cells, filled, later_informs).settle(spread)
        return filled

    def table(self, filled: Floats | None = None) -> pa.Table:
        """The extract's own columns, with gaps null or, given values like `patients`', filled."""
        table, place = self.stored, {name: j for j, name in enumerate(self.spec.modelled)}
        for name, cells in self.cells.items():
            values = cells.values
            if filled is not None and name in place:
                fills = cells.within_limits(filled[:, place[name]], self.spec.columns[name])
                values = np.where(cells.to_fill, fills, values)
            elif name == self.spec.time and cells.censored.any():
                values = np.where(cells.censored, self._times_at_limits(), values)
            array = to_arrow(
                values, cells.reason == OBSERVED, cells.stored, self.spec.columns[name]
            )
            table = table.set_column(table.column_names.index(name), name, array)
        return _with_pandas_types(table, self.stored.schema)

    def _times_at_limits(self) -> Floats:
        """As the model takes them, but NaN where an event came at some time beyond the limit."""
        (outcome, time), name = self.outcomes(), self.spec.outcome or ""
        if time is None:
            return outcome
        return np.where(causes(self.cells[name], self.spec.columns[name]) > outcome, np.nan, time)

    def row_keys(self, rows: Ints | None = None) -> dict[str, pa.Array]:
        """The `row` and `id` columns that start every table about rows."""
        rows = np.arange(len(self)) if rows is None else rows
        keys = {"row": pa.array(rows + self.first_row, pa.int64())}
        if self.spec.id:
            keys["id"] = self.stored[self.spec.id].take(rows).combine_chunks()
        return keys


def _typical(column: ColumnSpec, cells: Cells) -> float | None:
    """Its commonest level or its mean, if some cell may not apply."""
    if not (column.condition or cells.idle.any()):
        return None
    # Sorted, so that not even the last digit of the mean depends on the order of the rows.
    if not (seen := np.sort(cells.trusted[~np.isnan(cells.trusted)])).size:
        return None
    if column.has_levels:
        return float(np.bincount(seen.astype(int)).argmax())
    logged = column.transform == "log" and seen.min() > 0
    return float(np.exp(np.log(seen).mean()) if logged else seen.mean())


def _is_untouched(column: ColumnSpec) -> bool:
    return column.role == "carried" and column.type is None


def _limits(cells: Cells) -> Floats:
    above = cells.reason == ABOVE_LIMIT
    ends = np.where(above, cells.read, -np.inf), np.where(above, np.inf, cells.read)
    return np.where((cells.censored & cells.to_fill)[:, None], np.column_stack(ends), np.nan)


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
