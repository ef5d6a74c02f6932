"""Finds which declared columns go missing together, and estimates the shifts of each such event."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.mechanisms import MAX_DRIVERS, MIN_GAPS, MechanismCheck
from mnar_kernels.shift.evidence import ColumnEvidence
from mnar_kernels.shift.likelihood import log_likelihood
from mnar_kernels.shift.posterior import ShiftEstimate, estimate_event
from mnar_kernels.shift.priors import Belief
from mnar_kernels.shift.regressions import gap_regression

SAMPLES = 256
# Two columns go missing together if this share of the rows that lack either lack both.
TOGETHER = 0.8
ROWS_PER_DRIVER, MIN_DRIVERS = 5, 3


class Declared(NamedTuple):
    """One column, among the rows of a `MechanismCheck`."""

    gaps: Mask  # those that its value may have caused
    belief: Belief = Belief()
    indicators: tuple[int, ...] = ()  # of its ordered levels, if it has levels


def estimate_shifts(
    check: MechanismCheck, columns: Mapping[int, Declared]
) -> dict[int, ShiftEstimate]:
    """By each column's position in the check's table."""
    events, found = list(_events(columns)), dict[int, ShiftEstimate]()
    points = qmc.Sobol(3 * len(events), seed=0).random(SAMPLES) if events else np.zeros((0, 0))
    for e, event in enumerate(events):
        members = {k: columns[k] for k in event}
        found |= dict(
            zip(event, _estimate(check, members, points[:, e :: len(events)]), strict=True)
        )
    return found


def go_together(gaps: Mask, others: Mask) -> Mask:
    """Whether `gaps` (n,) are nearly those of each of the `others` (n, m)."""
    both = others[gaps].sum(axis=0)
    together: Mask = both >= TOGETHER * np.maximum(gaps.sum() + others.sum(axis=0) - both, 1)
    return together


def _events(columns: Mapping[int, Declared]) -> Iterator[list[int]]:
    left = list(columns)
    while left:
        first, *rest = left
        gaps = np.column_stack([columns[k].gaps for k in left])
        mates = go_together(gaps[:, 0], gaps[:, 1:])
        yield [first, *(k for k, mate in zip(rest, mates, strict=True) if mate)]
        left = [k for k, mate in zip(rest, mates, strict=True) if not mate]


def _estimate(
    check: MechanismCheck, members: dict[int, Declared], points: Floats
) -> list[ShiftEstimate]:
    """From the rows that lack all the members, and those that have them all."""
    gaps = np.all([member.gaps for member in members.values()], axis=0)
    seen = ~check.missing[:, list(members)].any(axis=1)
    if len(members) > 1 and seen.sum() < MIN_GAPS:
        return [_estimate(check, {k: member}, points)[0] for k, member in members.items()]
    rows, fewer = gaps | seen, int(min(gaps.sum(), seen.sum()))
    # Too few gaps say nothing of the shift's side, but the other columns still set its scale.
    informative = fewer >= MIN_GAPS
    if informative:
        most = max(fewer // ROWS_PER_DRIVER, MIN_DRIVERS)
    else:
        most = int(seen.sum()) // ROWS_PER_DRIVER
    like_gaps = gaps if gaps.any() else np.arange(len(gaps)) % 2 == 0
    D, n_outcomes = check.drivers(min(members), like_gaps, min(most, MAX_DRIVERS))
    D, gaps, table = D[rows], gaps[rows], check.zeroed
    evidence = [
        ColumnEvidence.of_levels(table[:, member.indicators][rows] > 0, gaps, D, n_outcomes)
        if member.indicators
        else ColumnEvidence.of_number(table[rows, k], gaps, D, n_outcomes)
        for k, member in members.items()
    ]
    beliefs = [member.belief for member in members.values()]
    if not (informative and D.size):
        return estimate_event(evidence, beliefs, lambda _, at: np.zeros(len(at)), points)
    by_gap, covariance = gap_regression(gaps, D), np.atleast_2d(np.cov(D.T))

    def likelihood(cause: ColumnEvidence, strengths: Floats) -> Floats:
        return log_likelihood(cause.slopes(strengths), by_gap, cause.regression.slopes, covariance)

    return estimate_event(evidence, beliefs, likelihood, points)
