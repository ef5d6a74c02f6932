"""What each centre's patients would have had in an average centre: events, or a total."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats
from mnar_kernels.centres import numbered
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
    matrix, own = arrays.as_matrix(model, X), _comparison(model, np.asarray(y, dtype=float))
    marks, (names, codes) = arrays.cell_mask(unshifted, matrix), numbered(centres, len(matrix))
    labels, scorer, active = np.asarray(centres, dtype=object), own.scorer, model.scaling_.active
    scorer = replace(scorer, intercepts=scorer.intercepts[[-1] * len(scorer.intercepts)])
    risks = own.expected(scorer.risks(matrix, marks, labels, own.offsets))
    gaps = np.isnan(matrix[:, active])

    def total(values: Any) -> Floats:
        return np.bincount(codes + 1, values, len(names) + 1)[1:].astype(float)

    def under(other: Scorer, columns: list[int]) -> Floats:
        rows, moved = gaps[:, columns].any(axis=1), risks.copy()
        found = other.risks(matrix[rows], marks[rows], labels[rows], own.offsets[rows])
        moved[rows] = own.expected(found)
        return total(moved)

    def levelled(expected: Floats) -> Floats:
        if isinstance(model, IncompleteLinearRegression):
            return expected + (observed - expected).sum() * rows / rows.sum()
        return np.asarray(expected * observed.sum() / expected.sum())

    observed, expected, rows = total(own.observed), total(risks), total(None)
    if own.variances:
        variances = total(own.variances(risks))
    else:  # the residuals' own, within centres
        within = total((own.observed - risks) ** 2) - (observed - expected) ** 2 / rows
        variances = rows * within.sum() / max(rows.sum() - len(rows), 1)
    matters = gaps.any(axis=0) & (scorer.beta[1 : 1 + len(active)] != 0)
    for k in np.flatnonzero(matters).tolist():
        if (means := scorer.centres) and means.variances[:, k].any():
            effects = means.effects + np.sqrt(means.variances) * (np.arange(len(active)) == k)
            doubted = replace(scorer, centres=replace(means, effects=effects))
            variances += (under(doubted, [k]) - expected) ** 2
    moves = []
    for group in (scorer.scaling.among_active(arrays.positions(model, g)) for g in groups):
        if gaps[:, group].any() and (
            scorer.shifts[group].any() or scorer.deviations[:, group].any()
        ):
            found = [under(replace(scorer, shifts=s), group) for s in _ends(scorer, group)]
            moved = [levelled(e) - levelled(expected) for e in (expected, *found)]
            moves.append([np.min(moved, axis=0), np.max(moved, axis=0)])
    by_shifts = levelled(expected) + np.sum(moves, axis=0) if moves else None
    return CaseMix(names, observed, levelled(expected), variances, by_shifts)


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
