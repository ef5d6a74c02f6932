"""What each centre's patients would have had in an average centre: events, or a total."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Ints
from mnar_kernels.centres import numbered
from mnar_kernels.partitions import DesignMatrix, total
from mnar_kernels.quadrature import NO_HAZARD
from mnar_kernels.regression.cox import IncompleteCoxRegression
from mnar_kernels.regression.estimator import IncompleteRegression
from mnar_kernels.regression.incidence import Incidence
from mnar_kernels.regression.linear import IncompleteLinearRegression
from mnar_kernels.regression.scoring import Scorer, linear_predictor


class CaseMix(NamedTuple):
    """By centre. The expected totals add up to the observed ones."""

    names: list[Any]
    observed: Floats
    expected: Floats
    variances: Floats  # of observed less expected
    by_shifts: Floats | None  # (2, centres) the fewest and most expected, where gaps are shifted


def case_mix(
    model: IncompleteRegression,
    X: Any,
    y: Any,
    centres: Any,
    *,
    groups: Iterable[Columns] = (),
    unshifted: Any = None,
) -> CaseMix:
    """`groups` are the columns, such as a category's indicators, that share one shift.

    A patient's risk already averages over their gaps. What a centre's gaps have in common, the
    doubt about its own mean of each column, is added to its variance. Each shift is moved to zero
    and to both ends of its 95% range, and the moves of the several shifts are added.
    """
    y, (names, codes) = np.asarray(y, dtype=float), numbered(centres, len(X))
    scorer, p = _comparison(model, y[:1]).scorer, len(model.scaling_.active)
    doubted = []
    if means := scorer.centres:
        matters = (scorer.beta[1 : 1 + p] != 0) & means.variances.any(axis=0)
        doubted = np.flatnonzero(matters).tolist()
    places = (scorer.scaling.among_active(arrays.positions(model, g)) for g in groups)
    shifted = [g for g in places if scorer.shifts[g].any() or scorer.deviations[:, g].any()]
    work = partial(_totals, model, names, doubted, shifted)
    if isinstance(X, DesignMatrix):
        sums = total(X.map([partial(work, y[own], codes[own]) for own in X.rows]))
    else:
        sums = work(y, codes, arrays.as_matrix(model, X), unshifted)
    (rows, observed, expected, variances), by_doubt, by_shift, has_gaps = sums

    def levelled(expected: Floats) -> Floats:
        if isinstance(model, IncompleteLinearRegression):
            return np.asarray(expected + (observed - expected).sum() * rows / rows.sum())
        return np.asarray(expected * observed.sum() / expected.sum())

    if isinstance(model, IncompleteLinearRegression):  # the residuals' own, within centres
        within = variances - (observed - expected) ** 2 / rows
        variances = rows * within.sum() / max(rows.sum() - len(rows), 1)
    variances = variances + sum((own - expected) ** 2 for own in by_doubt)
    moves = []
    for found in by_shift[has_gaps > 0]:
        moved = [levelled(e) - levelled(expected) for e in (expected, *found)]
        moves.append([np.min(moved, axis=0), np.max(moved, axis=0)])
    by_shifts = levelled(expected) + np.sum(moves, axis=0) if moves else None
    return CaseMix(names, observed, levelled(expected), variances, by_shifts)


def _totals(
    model: IncompleteRegression,
    names: list[Any],
    doubted: list[int],
    shifted: list[list[int]],
    y: Floats,
    codes: Ints,
    matrix: Floats,
    unshifted: Any,
) -> list[Floats]:
    """By centre: rows, observed, expected and variances; and the expected under each change.

    Last come the gaps of each of the `shifted` groups.
    """
    own, marks = _comparison(model, y), arrays.cell_mask(unshifted, matrix)
    labels, scorer = np.fromiter([*names, None], object)[codes], own.scorer
    scorer = replace(scorer, intercepts=scorer.intercepts[[-1] * len(scorer.intercepts)])
    risks = own.expected(scorer.risks(matrix, marks, labels, own.offsets))
    gaps = np.isnan(matrix[:, scorer.scaling.active])

    def by_centre(values: Any) -> Floats:
        return np.bincount(codes + 1, values, len(names) + 1)[1:].astype(float)

    def under(other: Scorer, columns: list[int]) -> Floats:
        rows, moved = gaps[:, columns].any(axis=1), risks.copy()
        if rows.any():
            found = other.risks(matrix[rows], marks[rows], labels[rows], own.offsets[rows])
            moved[rows] = own.expected(found)
        return by_centre(moved)

    by_doubt = []
    for k in doubted:
        means = scorer.centres
        assert means
        effects = means.effects + np.sqrt(means.variances) * (np.arange(gaps.shape[1]) == k)
        by_doubt.append(under(replace(scorer, centres=replace(means, effects=effects)), [k]))
    by_shift = [[under(replace(scorer, shifts=s), g) for s in _ends(scorer, g)] for g in shifted]
    variances = own.variances(risks) if own.variances else (own.observed - risks) ** 2
    plain = [*map(by_centre, (None, own.observed, risks, variances))]
    return [*map(np.array, (plain, by_doubt, by_shift, [gaps[:, g].sum() for g in shifted]))]


class _Comparison(NamedTuple):
    """By patient."""

    observed: Floats
    scorer: Scorer
    offsets: Floats
    expected: Callable[[Floats], Floats]  # from what the scorer gives
    variances: Callable[[Floats], Floats] | None  # from what is expected, where that settles them


def _comparison(model: IncompleteRegression, y: Floats) -> _Comparison:
    """A Cox model expects each patient's cumulative hazard, over their own follow-up."""
    zeros = np.zeros(len(y))
    if isinstance(model, IncompleteLinearRegression):
        centre, scale = model.outcome_units()
        scorer = model.scorer(linear_predictor)
        return _Comparison(model.modelled(y), scorer, zeros, lambda m: centre + scale * m, None)
    if isinstance(model, IncompleteCoxRegression):
        offsets = np.log(model.cumulative_hazard(y[:, 0]) + np.exp(NO_HAZARD))
        scorer = model.scorer(Incidence(np.ones(1), []))
        return _Comparison(1.0 * (y[:, 1] == 1), scorer, offsets, _hazard, np.asarray)
    return _Comparison(y, model.scorer(), zeros, np.asarray, lambda risks: risks * (1 - risks))


def _hazard(risks: Floats) -> Floats:
    return -np.log1p(-np.minimum(risks, 1 - 1e-12))


def _ends(scorer: Scorer, group: list[int]) -> list[Floats]:
    """All the shifts, with those of the group at zero and at each end of their range."""
    own, order = np.isin(np.arange(len(scorer.shifts)), group), scorer.deviations[:, group[-1]]
    places = np.argsort(order)[np.round(np.array([0.025, 0.975]) * (len(order) - 1)).astype(int)]
    return [scorer.shifts * ~own, *(scorer.shifts + scorer.deviations[places] * own)]
