"""How many events each centre's patients would have had in an average centre."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Mask
from mnar_kernels.centres import numbered
from mnar_kernels.logistic.estimator import IncompleteLogisticRegression
from mnar_kernels.logistic.scoring import Scorer


class CaseMix(NamedTuple):
    """By centre. The expected events add up to the observed ones."""

    names: list[Any]
    observed: Floats
    expected: Floats
    variances: Floats  # of observed less expected
    by_shifts: Floats | None  # (2, centres) the fewest and most expected, where gaps are shifted


def case_mix(
    model: IncompleteLogisticRegression,
    X: Any,
    event: Mask,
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
    matrix, scorer = arrays.as_matrix(model, X), model.scorer()
    marks, (names, codes) = arrays.cell_mask(unshifted, matrix), numbered(centres, len(matrix))
    labels, active = np.asarray(centres, dtype=object), scorer.scaling.active
    scorer = replace(scorer, intercepts=scorer.intercepts[[-1] * len(scorer.intercepts)])
    risks, gaps = scorer.risks(matrix, marks, labels), np.isnan(matrix[:, active])

    def total(values: Any) -> Floats:
        return np.bincount(codes + 1, values, len(names) + 1)[1:].astype(float)

    def under(other: Scorer, columns: list[int]) -> Floats:
        rows, moved = gaps[:, columns].any(axis=1), risks.copy()
        moved[rows] = other.risks(matrix[rows], marks[rows], labels[rows])
        return total(moved)

    observed, expected, variances = total(event), total(risks), total(risks * (1 - risks))
    matters = gaps.any(axis=0) & (scorer.beta[1 : 1 + len(active)] != 0)
    for k in np.flatnonzero(matters).tolist():
        if (means := scorer.centres) and means.variances[:, k].any():
            effects = means.effects + np.sqrt(means.variances) * (np.arange(len(active)) == k)
            doubted = replace(scorer, centres=replace(means, effects=effects))
            variances += (under(doubted, [k]) - expected) ** 2
    scale, moves = observed.sum() / expected.sum(), []
    for group in (scorer.scaling.among_active(arrays.positions(model, g)) for g in groups):
        if gaps[:, group].any() and (
            scorer.shifts[group].any() or scorer.deviations[:, group].any()
        ):
            found = [under(replace(scorer, shifts=s), group) for s in _ends(scorer, group)]
            moved = [e * observed.sum() / e.sum() - scale * expected for e in (expected, *found)]
            moves.append([np.min(moved, axis=0), np.max(moved, axis=0)])
    by_shifts = np.maximum(scale * expected + np.sum(moves, axis=0), 1e-9) if moves else None
    return CaseMix(names, observed, scale * expected, variances, by_shifts)


def _ends(scorer: Scorer, group: list[int]) -> list[Floats]:
    """All the shifts, with those of the group at zero and at each end of their range."""
    own, order = np.isin(np.arange(len(scorer.shifts)), group), scorer.deviations[:, group[-1]]
    places = np.argsort(order)[np.round(np.array([0.025, 0.975]) * (len(order) - 1)).astype(int)]
    return [scorer.shifts * ~own, *(scorer.shifts + scorer.deviations[places] * own)]
