"""Applies each column's condition and formula to the cells as they were read."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from expectations.spec import ColumnSpec, Spec
from mnar_kernels.arrays import Floats, Mask
from tasks.ingest.cells import NOT_APPLICABLE, OBSERVED, Cells, as_value
from tasks.ingest.evaluation import Lookup, Operand, holds, value_of

# A stored ratio may be this far from its formula, as its inputs were rounded too.
ROUNDING = 0.02


def with_conditions(cells: dict[str, Cells], spec: Spec, rows: int) -> dict[str, Cells]:
    """The same cells, knowing which do not apply and which contradict the spec."""
    cells = dict(cells)
    for name in (name for name in spec.dependent() if name in cells):
        own, column = cells[name], spec.columns[name]
        present = [other for other in spec.inputs(name) if other in cells]
        lookup = lookup_in(
            spec, {n: cells[n].trusted for n in present}, {n: cells[n].idle for n in present}, rows
        )
        applies = holds(column.condition, lookup) if column.condition else np.ones(rows)
        if column.condition:
            own = replace(own, breaks_condition=(applies == 0) & says_it_applies(own, column))
        if column.formula:
            computed = value_of(column.formula, lookup, column)
            applies = np.where(computed.idle, 0.0, applies)
            own = replace(own, breaks_formula=differ(own.trusted, computed.values) & (applies != 0))
        void = (applies == 0) & (own.reason != OBSERVED) & ~own.set_aside
        reason = np.where(void, NOT_APPLICABLE, own.reason).astype(np.int16)
        cells[name] = replace(own, reason=reason, applies=applies)
    return cells


def lookup_in(
    spec: Spec, values: Mapping[str, Floats], idle: Mapping[str, Mask], rows: int
) -> Lookup:
    """Finds an expression's columns among `values`. One that is not there is all unknown."""

    def lookup(mention: str) -> Operand:
        name = spec.find(mention)
        if name not in values or name is None:
            column = spec.columns[name] if name else None
            return Operand(np.full(rows, np.nan), column=column, name=mention)
        column, void = spec.columns[name], idle[name]
        if column.otherwise is None:
            return Operand(values[name], void, column, name)
        taken = np.where(void, as_value(column.otherwise, column), values[name])
        return Operand(taken, column=column, name=name)

    return lookup


def says_it_applies(cells: Cells, column: ColumnSpec) -> Mask:
    """Cells with a value, other than the one that `otherwise` expects where it does not apply."""
    values = cells.trusted
    expected = np.nan if column.otherwise is None else as_value(column.otherwise, column)
    return ~np.isnan(values) & (values != expected)


def differ(stored: Floats, computed: Floats) -> Mask:
    """Where both are known, and rounding does not explain the difference."""
    distance = np.abs(stored - computed)
    exact = (stored % 1 == 0) & (computed % 1 == 0)
    allowed = np.where(exact, 0.0, ROUNDING * np.abs(computed))
    for digits in range(4):
        rounded = np.abs(np.round(stored, digits) - stored) < 1e-6
        allowed = np.where(rounded, np.maximum(allowed, 0.51 * 10.0**-digits), allowed)
    return distance > allowed + 1e-9
