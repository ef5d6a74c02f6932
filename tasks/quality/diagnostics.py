"""Things worth knowing about an extract that its spec does not ask about."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from expectations.spec import ColumnSpec
from expectations.suite import Finding
from expectations.words import GAP_WORDS, Level, key, label
from mnar_kernels.arrays import Floats, spread_rows
from mnar_kernels.relations import relations_in_units
from mnar_kernels.scaling import Scaling
from tasks.ingest.extract import Extract
from tasks.quality.sentinel_codes import code_that_breaks, suspected_codes

# A relation is reported where at least this share of rows obey it.
USUAL = 0.8
NEARLY_IDENTICAL = 0.995
SAMPLE_ROWS = 20_000
# In the models, rarer levels, and all beyond the commonest MAX_INDICATORS, share one indicator.
MIN_LEVEL_ROWS = 5
MAX_INDICATORS = 30


@dataclass(frozen=True)
class Diagnostics:
    findings: list[Finding]
    likely_codes: dict[str, list[Level]]  # by column: values that probably stand for a gap


def diagnose(extract: Extract) -> Diagnostics:
    columns = {n: c for n, c in extract.spec.modelled.items() if n in extract.cells}
    found = Diagnostics([], {name: [] for name in columns})
    for name, column in columns.items():
        values = extract.cells[name].values
        found.findings.extend(_empty_or_constant(name, values))
        if column.has_levels:
            found.findings.extend(_rare_levels(name, column, values))
            found.likely_codes[name] += [v for v in column.levels or () if key(v) in GAP_WORDS]
        else:
            found.likely_codes[name] += suspected_codes(values)
    numeric = [name for name, column in columns.items() if column.type != "categorical"]
    if len(numeric) > 1:
        table = np.column_stack([extract.cells[name].values for name in numeric])
        related = list(_related(table, numeric, found.likely_codes))
        found.findings.extend([*related, *_twins(table, numeric, {f.column for f in related})])
    for name, codes in found.likely_codes.items():
        found.findings.extend(_suspected(name, columns[name], extract.cells[name].values, codes))
    return found


def _empty_or_constant(name: str, values: Floats) -> Iterator[Finding]:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isnan(low):
        message = "it has no values. It is kept, empty, and stays out of the models."
        yield Finding("empty_column", name, "warning", False, len(values), message)
    elif low == high:
        message = "it is constant. Its gaps take the constant, and it stays out of the models."
        yield Finding("constant_column", name, "info", False, 0, message)


def _rare_levels(name: str, column: ColumnSpec, places: Floats) -> Iterator[Finding]:
    counts = np.sort(np.unique(places[~np.isnan(places)], return_counts=True)[1])[::-1]
    pooled = counts[(counts < MIN_LEVEL_ROWS) | (np.arange(len(counts)) >= MAX_INDICATORS)]
    if pooled.size and len(column.levels or ()) > 2:
        message = (
            f"the models pool {len(pooled)} of its {len(counts)} levels: those seen fewer than"
            f" {MIN_LEVEL_ROWS} times, or beyond the commonest {MAX_INDICATORS}."
        )
        yield Finding("rare_levels", name, "info", False, int(pooled.sum()), message)


def _suspected(
    name: str, column: ColumnSpec, values: Floats, codes: list[Level]
) -> Iterator[Finding]:
    for code in codes:
        rows = np.flatnonzero(values == (column.levels.index(code) if column.levels else code))
        if rows.size:
            message = (
                f"{label(code)!r} occurs {len(rows):,} times and may stand for a gap,"
                " but was kept as a value. If it does, list it in missing_codes."
            )
            yield Finding(
                "disguised_gap", name, "warning", False, len(rows), message, rows[:10].tolist()
            )


def _related(values: Floats, names: list[str], codes: dict[str, list[Level]]) -> Iterator[Finding]:
    """Adds to `codes` any value that explains why some rows break a relation."""
    for relation in relations_in_units(values, USUAL):
        name = names[relation.column]
        message = f"it is {relation.in_words(names)}."
        tolerance = 0.01 * np.nanstd(values[:, relation.column])
        breaking = np.abs(relation.residuals(values)) > tolerance
        if not breaking.any():
            message += " Filled values keep to that, and it gets no coefficient of its own."
            yield Finding("exact_function", name, "info", False, 0, message)
            continue
        for j in relation.members:
            code = code_that_breaks(values[:, j], breaking)
            if code is not None and code not in codes[names[j]]:
                codes[names[j]].append(code)
        message += " The other rows may hold errors, or a code that stands for a gap."
        rows = np.flatnonzero(breaking)
        yield Finding(
            "exact_function", name, "warning", False, len(rows), message, rows[:10].tolist()
        )


def _twins(values: Floats, names: list[str], explained: set[str | None]) -> Iterator[Finding]:
    sample = values[spread_rows(len(values), SAMPLE_ROWS)]
    scaling = Scaling.fit(sample)
    Z = scaling.encode(sample)
    seen, Z = 1.0 * ~np.isnan(Z), np.nan_to_num(Z)
    # Each pair's correlation over the rows that have both.
    count = np.maximum(seen.T @ seen, 1)
    mean = Z.T @ seen / count
    variance = np.maximum((Z**2).T @ seen / count - mean**2, 1e-9)
    correlation = (Z.T @ Z / count - mean * mean.T) / np.sqrt(variance * variance.T)
    close = np.tril((np.abs(correlation) > NEARLY_IDENTICAL) & (count >= 20), -1)
    for k in np.flatnonzero(close.any(axis=1)):
        name, twin = (names[j] for j in scaling.active[[k, close[k].argmax()]])
        if not {name, twin} & explained:
            message = (
                f"it is nearly identical to {twin}, so their separate coefficients mean little."
            )
            yield Finding("nearly_identical", name, "info", False, 0, message)
