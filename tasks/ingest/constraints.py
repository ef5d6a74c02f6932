"""What the spec's conditions and formulas ask of a row, and how far trial values fall short."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints, Mask
from tasks.ingest.cells import Cells
from tasks.ingest.conditions import differ, lookup_in, says_it_applies
from tasks.ingest.evaluation import holds, value_of

# Relative to a value's size: a difference that is only the arithmetic's.
EXACT = 1e-7


class Consequences(NamedTuple):
    """What follows in m rows from some values. Each field is by column, and each array is (m,)."""

    values: dict[str, Floats]  # with each gap that has a formula worked out
    applies: dict[str, Floats]  # 1, 0 or NaN
    # A value where its condition is false, a level against its formula, a result out of range:
    barred: dict[str, Mask]
    broken: dict[str, Mask]  # the same, or a recorded number that its formula does not give
    misses: dict[str, Floats]  # of each formula of numbers, relative to what it should give

    @property
    def cost(self) -> Floats:
        """Zero where all is exact. Whatever is barred outweighs any difference from a formula."""
        squares = np.sum(np.square([*self.misses.values()]), axis=0)
        return np.asarray(np.sum([*self.barred.values()], axis=0) + squares / (1 + squares))

    @property
    def fails(self) -> Mask:
        return np.asarray(np.any([*self.broken.values()], axis=0))


class Constraints:
    """`values` has each modelled column as it stands, and is never changed here."""

    def __init__(
        self, spec: Spec, cells: Mapping[str, Cells], values: Mapping[str, Floats], later: set[str]
    ) -> None:
        self.spec, self.cells, self.values = spec, cells, values
        self.order = [name for name in spec.dependent() if name in cells and name in values]
        self._inputs = {n: [i for i in spec.inputs(n) if i in cells] for n in self.order}
        self.sources: dict[str, set[str]] = {}  # all that each column rests on
        for name, inputs in self._inputs.items():
            self.sources[name] = {*inputs}.union(*(self.sources.get(n, ()) for n in inputs))
        # By each input whose gaps can give way, the columns that have a say in them. A column
        # among the `later` ones has none in a column that is known beforehand.
        self.binding = {
            other: names
            for other, column in spec.modelled.items()
            if other in cells and not column.formula
            if (names := [n for n in self._resting_on(other) if other in later or n not in later])
        }
        involved = {*self.order}.union(*self.sources.values())
        self.trusted = {name: cells[name].trusted for name in involved}
        self.open = {name: np.isnan(values) for name, values in self.trusted.items()}
        self.not_applicable = {name: cells[name].not_applicable for name in involved}
        self.shown = {name: self._shown(name) for name in self.order}

    def _resting_on(self, other: str) -> list[str]:
        return [name for name in self.order if other in self.sources[name]]

    def _shown(self, name: str) -> Mask:
        """Cells whose value shows that a condition holds, where no recorded value denies it."""
        cells, column = self.cells[name], self.spec.columns[name]
        if not column.condition:
            return np.zeros(len(cells.reason), dtype=bool)
        shown: Mask = says_it_applies(cells, column) & (cells.applies != 0)
        return shown

    def trial(self, names: Iterable[str], rows: Ints, tried: Mapping[str, Floats]) -> Consequences:
        """These columns' constraints in some rows, which may repeat. NaN is `tried` as unknown."""
        wanted = {*names}
        needed = wanted.union(*(self.sources[name] for name in wanted))
        values = {
            n: (self.values[n] if n in self.values else self.trusted[n])[rows] for n in needed
        }
        values |= tried
        not_applicable = {n: self.not_applicable[n][rows] for n in needed}
        found = Consequences(values, {}, {}, {}, {})
        lookup = lookup_in(self.spec, values, not_applicable, len(rows), self.cells, rows)
        for name in (name for name in self.order if name in needed):
            column, gaps = self.spec.columns[name], self.open[name][rows]
            applies = holds(column.condition, lookup) if column.condition else np.ones(len(rows))
            barred = broken = self.shown[name][rows] & (applies == 0)
            if column.formula:
                computed = value_of(column.formula, lookup, column)
                applies = np.where(computed.not_applicable, 0.0, applies)
                result = np.where((applies == 0) | not_applicable[name], np.nan, computed.values)
                target = np.where(gaps, self._allowed(name, rows, result), values[name])
                miss = np.nan_to_num((result - target) / (np.abs(target) + 1))
                if column.type == "integer":
                    miss[gaps & (np.round(result) == target)] = 0
                barred = barred | ((gaps | column.has_levels) & (np.abs(miss) > EXACT))
                broken = barred | (~gaps & differ(target, result))
                if name in wanted and not column.has_levels:
                    found.misses[name] = miss
                # Where an input is in no model, and so stays empty, the column keeps its fill.
                unsure = _unknown(tried, self.sources[name], len(rows))
                values[name] = np.where(np.isnan(target) & ~unsure, values[name], target)
            not_applicable[name] = not_applicable[name] | ((applies == 0) & gaps)
            found.applies[name] = applies
            if name in wanted:
                found.barred[name], found.broken[name] = barred, broken
        return found

    def _allowed(self, name: str, rows: Ints, results: Floats) -> Floats:
        whole = self.spec.columns[name].type == "integer"
        return np.clip(np.round(results) if whole else results, *self.bounds(name, rows))

    def bounds(self, name: str, rows: Ints) -> tuple[Floats, Floats]:
        return self.cells[name].bounds(self.spec.columns[name], rows)


def _unknown(tried: Mapping[str, Floats], names: set[str], rows: int) -> Mask:
    marks = [np.isnan(values) for name, values in tried.items() if name in names]
    return np.asarray(np.any([np.zeros(rows, dtype=bool), *marks], axis=0))
