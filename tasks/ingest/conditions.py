"""Applies each column's condition and formula to the cells as they were read."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from expectations.spec import ColumnSpec, Spec
from expectations.words import Level
from mnar_kernels.arrays import Floats, Ints, Mask
from tasks.ingest.cells import EMPTY, NOT_APPLICABLE, OBSERVED, OTHER_UNIT, Cells, as_value
from tasks.ingest.evaluation import Lookup, Operand, holds, value_of

# A stored ratio may be this far from its formula, as its inputs were rounded too.
ROUNDING = 0.02


def with_conditions(cells: dict[str, Cells], spec: Spec, rows: int) -> dict[str, Cells]:
    """The same cells, knowing which do not apply and which contradict the spec."""
    cells = dict(cells)
    for name in (name for name in spec.dependent() if name in cells):
        own, column = cells[name], spec.columns[name]
        present = [other for other in spec.inputs(name) if other in cells]
        values, idle = {n: cells[n].trusted for n in present}, {n: cells[n].idle for n in present}
        lookup = lookup_in(spec, values, idle, rows, cells)
        applies = holds(column.condition, lookup) if column.condition else np.ones(rows)
        if column.condition:
            own = _without_unasked(name, cells, spec, applies)
            own = replace(own, breaks_condition=(applies == 0) & says_it_applies(own, column))
        if column.formula:
            computed = value_of(column.formula, lookup, column)
            applies = np.where(computed.idle, 0.0, applies)
            own = replace(own, breaks_formula=differ(own.trusted, computed.values) & (applies != 0))
        void = (applies == 0) & (own.reason != OBSERVED) & ~own.set_aside
        reason = np.where(void, NOT_APPLICABLE, own.reason).astype(np.int16)
        cells[name] = replace(own, reason=reason, applies=applies)
    return cells


def _without_unasked(name: str, cells: Mapping[str, Cells], spec: Spec, applies: Floats) -> Cells:
    """A box that may have been hidden is no answer, unless a tick shows that it was seen."""
    own, column = cells[name], spec.columns[name]
    if column.unasked is None:
        return own
    doubtful = np.isnan(applies) & (own.values == as_value(column.unasked, column))
    if not doubtful.any():
        return own
    for other in (n for n in cells if n != name and spec.columns[n].condition == column.condition):
        doubtful &= ~says_it_applies(cells[other], spec.columns[other])
    reason = np.where(doubtful, EMPTY, own.reason).astype(np.int16)
    return replace(own, read=np.where(doubtful, np.nan, own.read), reason=reason)


def lookup_in(
    spec: Spec,
    values: Mapping[str, Floats],
    idle: Mapping[str, Mask],
    rows: int,
    cells: Mapping[str, Cells] | None = None,
    among: Ints | slice = slice(None),
) -> Lookup:
    """Finds an expression's columns among `values`. One that is not there is all unknown.

    The `cells` have the gaps' codes. The values are those of all their rows, or `among` them.
    """

    def holds_code(name: str, code: Level) -> Floats:
        if not cells:
            return np.full(rows, np.nan)
        return 1.0 * cells[name].hold_code(code, spec.columns[name], among)

    def lookup(mention: str) -> Operand:
        name = spec.find(mention)
        if name not in values or name is None:
            column = spec.columns[name] if name else None
            return Operand(np.full(rows, np.nan), column=column, name=mention)
        column, void = spec.columns[name], idle[name]
        own = Operand(values[name], column=column, name=name, holds_code=partial(holds_code, name))
        if column.otherwise is None:
            return own._replace(idle=void)
        return own._replace(values=np.where(void, as_value(column.otherwise, column), own.values))

    return lookup


def says_it_applies(cells: Cells, column: ColumnSpec) -> Mask:
    """Cells with a limit or a value, other than one that is expected where it does not apply."""
    values = cells.trusted
    expected = [as_value(v, column) for v in (column.otherwise, column.unasked) if v is not None]
    measured: Mask = cells.censored | (cells.reason == OTHER_UNIT)
    return measured | ~(np.isnan(values) | np.isin(values, expected))


def differ(stored: Floats, computed: Floats) -> Mask:
    """Where both are known, and rounding does not explain the difference."""
    distance = np.abs(stored - computed)
    exact = (stored % 1 == 0) & (computed % 1 == 0)
    allowed = np.where(exact, 0.0, ROUNDING * np.abs(computed))
    for digits in range(4):
        rounded = np.abs(np.round(stored, digits) - stored) < 1e-6
        allowed = np.where(rounded, np.maximum(allowed, 0.51 * 10.0**-digits), allowed)
    return distance > allowed + 1e-9
