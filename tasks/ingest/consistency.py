"""Keeps the values that stand in the gaps true to the spec's conditions and formulas."""

from collections.abc import Mapping

import numpy as np

from expectations.spec import Spec
from expectations.suite import valid_range
from mnar_kernels.arrays import Floats, Ints, Mask
from tasks.ingest.cells import NOT_APPLICABLE, Cells
from tasks.ingest.conditions import lookup_in, says_it_applies
from tasks.ingest.evaluation import Lookup, holds, value_of

NEWTON_STEPS = 12
# Fills are revisited this often, since a column may be an input of several formulas.
SWEEPS = 2


class Completion:
    """Changes `values`, shaped like `Patients.values`, in place. An observed cell never changes."""

    def __init__(
        self, spec: Spec, cells: Mapping[str, Cells], values: Floats, later_informs: bool = False
    ) -> None:
        self.spec, self.cells = spec, cells
        self.values = dict(zip(spec.modelled, values.T, strict=True))
        self.rows = np.arange(len(values))
        self.later = set() if later_informs else set(spec.with_role("later"))
        self.order = [name for name in spec.dependent() if name in cells and name in self.values]
        self.applies = {name: cells[name].applies for name in self.order}

    def deduce(self) -> None:
        """Fill the gaps that can hold only one value. A count of cigarettes means a smoker."""
        for name in reversed(self.order):
            self._meet_condition(name, only_if_sure=True)
        for name in self.order:
            self._follow(name)

    def settle(self) -> None:
        """With every gap filled: mend the inputs, compute formulas, and empty what is idle."""
        for name, values in self.values.items():
            if name in self.cells:
                values[:] = self.cells[name].within_limits(values, self.spec.columns[name])
        for _ in range(SWEEPS if self.order else 0):
            for name in reversed(self.order):
                self._meet_condition(name, only_if_sure=False)
                self._solve(name, ~self._open(name))
        for name in self.order:
            self._follow(name)
            self.values[name][self.exempt(name)] = np.nan

    def idle(self, name: str) -> Mask:
        """Cells without a value that are known not to apply."""
        cells, applies = self.cells[name], self.applies.get(name)
        if applies is None:
            return cells.idle
        idle: Mask = cells.idle | ((applies == 0) & self._open(name))
        return idle

    def exempt(self, name: str) -> Mask:
        """Cells without a value that are not known to apply."""
        cells, applies = self.cells[name], self.applies.get(name)
        if applies is None:
            return cells.reason == NOT_APPLICABLE
        unsure = np.isnan(applies) & self._open(name) & ~cells.censored
        return self.idle(name) | unsure

    def _open(self, name: str) -> Mask:
        return np.isnan(self.cells[name].trusted)

    def _lookup(self, name: str, rows: Ints, **tried: Floats) -> Lookup:
        present = [other for other in self.spec.inputs(name) if other in self.cells]
        values = {
            other: (self.values[other] if other in self.values else self.cells[other].trusted)[rows]
            for other in present
        }
        idle = {other: self.idle(other)[rows] for other in present}
        return lookup_in(self.spec, values | tried, idle, len(rows))

    def _movable(self, name: str) -> list[str]:
        """The inputs whose fills this column may correct."""
        inputs = [n for n in self.spec.inputs(name) if n in self.values and n in self.cells]
        return [] if name in self.later else inputs

    def _follow(self, name: str) -> None:
        """Work out the column's condition and formula from its inputs as they now stand."""
        column, values, lookup = (
            self.spec.columns[name],
            self.values[name],
            self._lookup(name, self.rows),
        )
        applies = holds(column.condition, lookup) if column.condition else np.ones(len(values))
        if column.formula:
            computed = value_of(column.formula, lookup, column)
            applies = np.where(computed.idle, 0.0, applies)
            rows = self._open(name) & ~self.cells[name].idle & ~np.isnan(computed.values)
            rows &= applies != 0
            exact = np.round(computed.values) if column.type == "integer" else computed.values
            allowed = self.cells[name].within_limits(np.clip(exact, *valid_range(column)), column)
            values[rows] = allowed[rows]
            # The inputs give way where they lead out of range. If none can, the cell stays empty.
            stuck = self._solve(name, rows & (allowed != exact))
            values[stuck & ~self.cells[name].censored] = np.nan
        self.applies[name] = applies

    def _meet_condition(self, name: str, *, only_if_sure: bool) -> None:
        """Where a value shows that the column applies, give a missing input a level that agrees."""
        column = self.spec.columns[name]
        if not column.condition:
            return
        shown = says_it_applies(self.cells[name], column)
        for other in (n for n in self._movable(name) if self.spec.columns[n].levels):
            rows = np.flatnonzero(shown & self._open(other) & ~self.idle(other))
            rows = rows[holds(column.condition, self._lookup(name, rows)) != 1]
            places = range(len(self.spec.columns[other].levels or ()))
            trials = (self._lookup(name, rows, **{other: np.full(len(rows), k)}) for k in places)
            possible = np.array([holds(column.condition, trial) != 0 for trial in trials])
            chosen = possible.sum(axis=0) == 1 if only_if_sure else possible.any(axis=0)
            self.values[other][rows[chosen]] = possible.argmax(axis=0)[chosen]

    def _solve(self, name: str, wanted: Mask) -> Mask:
        """Move filled inputs until the formula gives the column's value. Returns where it fails."""
        column, unmet = self.spec.columns[name], wanted.copy()
        numbers = [n for n in self._movable(name) if not self.spec.columns[n].has_levels]
        # Whole numbers go first, so that the others can make up for their rounding.
        numbers.sort(key=lambda n: self.spec.columns[n].type != "integer")
        for other in numbers if column.formula and not column.has_levels else ():
            free = self._open(other) & ~self.idle(other) & ~np.isnan(self.values[other])
            rows = np.flatnonzero(wanted & free)
            root, found = self._root(name, other, rows)
            self.values[other][rows[found]], unmet[rows[found]] = root[found], False
        return unmet

    def _root(self, name: str, other: str, rows: Ints) -> tuple[Floats, Mask]:
        """By Newton's method from the input's own fill, within its range and keeping its sign."""
        column, own = self.spec.columns[name], self.spec.columns[other]
        target, x = self.values[name][rows], self.values[other][rows]

        def miss(trial: Floats) -> Floats:
            lookup = self._lookup(name, rows, **{other: trial})
            return value_of(column.formula or "", lookup, column).values - target

        low, high = valid_range(own)
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS if rows.size else 0):
                error, nudge = miss(x), 1e-6 * (np.abs(x) + 1e-3)
                step = np.nan_to_num(error * nudge / (miss(x + nudge) - error), posinf=0, neginf=0)
                floor = x / 4 if own.range is None else low
                x = np.clip(x - step, np.where(x > 0, floor, low), high)
            found: Mask = np.abs(miss(x)) <= 1e-6 * (np.abs(target) + 1)
        return np.round(x) if own.type == "integer" else x, found
