"""Things worth knowing about an extract that its spec does not ask about."""

from collections.abc import Iterator

import numpy as np

from expectations.suite import Finding
from mnar_kernels.arrays import Floats
from mnar_kernels.relations import relations_in_units
from tasks.extract import Extract

# A relation is reported where at least this share of rows obey it.
USUAL = 0.8


def oddities(extract: Extract) -> Iterator[Finding]:
    columns = {n: c for n, c in extract.spec.modelled.items() if n in extract.cells}
    numeric = [name for name, column in columns.items() if column.type != "categorical"]
    for name in columns:
        yield from _lifeless(name, extract.cells[name].values)
    if len(numeric) > 1:
        values = np.column_stack([extract.cells[name].values for name in numeric])
        yield from _related(values, numeric)


def _lifeless(name: str, values: Floats) -> Iterator[Finding]:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isnan(low):
        message = "it has no values. It is kept, empty, and stays out of the models."
        yield Finding("empty_column", name, "warning", False, len(values), message)
    elif low == high:
        message = "it is constant. Its gaps take the constant, and it stays out of the models."
        yield Finding("constant_column", name, "info", False, 0, message)


def _related(values: Floats, names: list[str]) -> Iterator[Finding]:
    for relation in relations_in_units(values, USUAL):
        name = names[relation.column]
        message = "it" + relation.note(names).removeprefix(name)
        if relation.share == 1:
            message += " Filled values keep to that, and it gets no coefficient of its own."
            yield Finding("exact_function", name, "info", False, 0, message)
        else:
            tolerance = 0.01 * np.nanstd(values[:, relation.column])
            breaking = np.flatnonzero(np.abs(relation.residuals(values)) > tolerance)
            message += " The other rows may hold errors, or a code that stands for a gap."
            first = breaking[:10].tolist()
            yield Finding("exact_function", name, "warning", False, len(breaking), message, first)
