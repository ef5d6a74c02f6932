"""Columns that are a product or ratio of others, such as BMI. Their logarithms are then a sum."""

import re
from collections.abc import Iterator

import numpy as np

from expectations.expressions import name_text
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.relations import pairwise_correlation
from mnar_kernels.samples import FOR_QUANTILES
from tasks.ingest.conditions import differ
from tasks.quality.findings.finder import ColumnFinding, View, words_of

MIN_ROWS, MIN_DISTINCT = 30, 10
# A pair of columns is tried if it explains this share of a third's logarithm.
PROMISING = 0.5
# A formula is proposed if this share of the rows obey it, and most of them this closely.
USUAL, CLOSE = 0.9, 0.01
MAX_POWER = 3
_DERIVED = re.compile(r"bmi|imc|bsa|ratio|index|product|rate|per")


def formulas(view: View) -> Iterator[ColumnFinding]:
    """Only a proposal: no formula is used unless the spec has it."""
    spec = view.spec
    names = [
        n for n in view.numbers if np.mean(view.values(n) > 0) > 0 and _is_varied(view.seen(n))
    ]
    if len(names) < 3:
        return
    X = np.column_stack([view.values(name)[:FOR_QUANTILES] for name in names])
    logs = np.log(np.where(X > 0, X, np.nan))
    correlation = pairwise_correlation(logs, MIN_ROWS)
    taken = {j for j, name in enumerate(names) if spec.columns[name].formula}
    inputs = {other for j in taken for other in spec.inputs(names[j])}
    # A derived column usually says so in its name, or else follows its inputs.
    for j in sorted(range(len(names)), key=lambda j: (not _sounds_derived(names[j]), -j)):
        if j in taken or names[j] in inputs:
            continue
        for parents in _candidates(correlation, j, taken):
            if text := _formula(X, logs, j, parents, names):
                taken.add(j)
                inputs |= {names[k] for k in parents}
                finding = (
                    "it is a product or ratio of other columns, which its fills do not follow."
                )
                yield ColumnFinding(names[j], "derived_column", finding, {"formula": text})
                break


def _is_varied(values: Floats) -> bool:
    return (
        bool(np.mean(values < 0) < 0.01) and len(np.unique(values[:FOR_QUANTILES])) >= MIN_DISTINCT
    )


def _sounds_derived(name: str) -> bool:
    return any(_DERIVED.fullmatch(word) for word in words_of(name))


def _candidates(correlation: Floats, j: int, barred: set[int]) -> Iterator[Ints]:
    """The two best pairs of parents, and the best pair with its best third."""
    with_target = correlation[j]
    explained = (
        with_target[:, None] ** 2
        + with_target**2
        - 2 * np.outer(with_target, with_target) * correlation
    ) / np.maximum(1 - correlation**2, 1e-3)
    explained[[j, *barred]] = explained[:, [j, *barred]] = 0
    best = np.argsort(-np.triu(explained, 1), axis=None)[:2]
    pairs = [p for p in np.column_stack(np.unravel_index(best, explained.shape)) if p[0] < p[1]]
    pairs = [pair for pair in pairs if explained[tuple(pair)] > PROMISING]
    yield from pairs
    for pair in pairs[:1]:
        weights = np.linalg.lstsq(correlation[np.ix_(pair, pair)], correlation[pair], rcond=1e-6)[0]
        left = correlation - correlation[:, pair] @ weights
        gain = left[j] ** 2 / np.maximum(left.diagonal(), 1e-3)
        gain[[j, *pair, *barred]] = 0
        if gain.max() > 0:
            yield np.sort([*pair, gain.argmax()])


def _formula(X: Floats, logs: Floats, j: int, parents: Ints, names: list[str]) -> str:
    rows = ~np.isnan(logs[:, [j, *parents]]).any(axis=1)
    if rows.sum() < MIN_ROWS:
        return ""
    y, terms = logs[rows, j], logs[rows][:, parents]
    design, kept = np.column_stack([np.ones(len(y)), terms]), np.ones(len(y), dtype=bool)
    for _ in range(3):  # a few wrong entries must not decide it
        weights = np.linalg.lstsq(design[kept], y[kept], rcond=None)[0]
        errors = np.abs(y - design @ weights)
        kept = errors <= np.quantile(errors, USUAL)
    powers = np.round(2 * weights[1:]) / 2
    # With only halves, it is the square root of another column's formula.
    if (
        not powers.all()
        or np.abs(powers).max() > MAX_POWER
        or (np.any(powers % 1) and not _sounds_derived(names[j]))
    ):
        return ""
    residuals = y - terms @ powers
    error = np.median(np.abs(residuals - np.median(residuals)))
    if error > CLOSE or 10 * error > np.min(np.abs(powers) * terms.std(axis=0)):
        return ""
    exact = float(np.exp(np.median(residuals)))
    rounded = (float(f"{exact:.{digits}g}") for digits in range(1, 5))
    factor = next((f for f in rounded if abs(f / exact - 1) < 1e-3), exact)
    if np.mean(~differ(X[rows, j], factor * np.exp(terms @ powers))) < USUAL:
        return ""
    return _text(factor, [(name_text(names[k]), p) for k, p in zip(parents, powers, strict=True)])


def _text(factor: float, terms: list[tuple[str, float]]) -> str:
    def written(name: str, power: float) -> str:
        return name if abs(power) == 1 else f"{name} ** {abs(power):g}"

    above = [*([] if factor == 1 else [f"{factor:g}"]), *(written(*t) for t in terms if t[1] > 0)]
    return " / ".join([" * ".join(above) or "1", *(written(*t) for t in terms if t[1] < 0)])
