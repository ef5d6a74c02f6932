"""The shifts of columns that go missing together, or of one alone.

Such columns are one event. At most one of their values is taken to cause it, and the others follow
that one through their residual covariance. A column with a stated belief answers to that instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.mechanisms import MAX_SHIFT
from mnar_kernels.shift.distribution import CLEAR, ShiftDistribution
from mnar_kernels.shift.evidence import ColumnEvidence
from mnar_kernels.shift.likelihood import POORLY_EXPLAINED
from mnar_kernels.shift.priors import STRENGTHS, Belief, over_range, over_strengths

# A shift extrapolates into values that nobody saw, so its size has this SD of its logarithm.
EXTRAPOLATION = 0.25
# Fills move by the posterior mean times the probability of its side. In a column that the others
# explain poorly, they move by this power of that probability.
CAUTION = 4
# Fills do not move by less than this, unless the user said that they should.
NEGLIGIBLE = 0.05
# The data contradict a belief if they are this many times likelier without it.
CONTRADICTION = 8.0
# A follower whose strength is below this is taken not to move.
STILL = 0.05

Likelihood = Callable[[ColumnEvidence, Floats], Floats]  # the log of it, for some strengths


@dataclass(frozen=True)
class ShiftEstimate:
    """A column's shift, and where it came from."""

    distribution: ShiftDistribution
    belief: Belief
    assumed: tuple[float, float]  # the 95% range before the data were seen
    from_data: float  # the share of the probability moved, or if larger of the spread removed
    supported: bool  # the data alone make the shift clear
    contradicted: bool


class _Nodes(NamedTuple):
    """One column's possible strengths."""

    strengths: Floats
    prior: Floats
    log_likelihood: Floats

    @property
    def log_marginal(self) -> float:
        return float(special.logsumexp(self.log_likelihood, b=self.prior))

    @property
    def posterior(self) -> Floats:
        with np.errstate(divide="ignore"):
            return special.softmax(np.log(self.prior) + self.log_likelihood)

    def sides(self, least: float = STILL) -> tuple[float, float]:
        """The probabilities of higher and of lower values."""
        higher, lower = (self.posterior @ (sign * self.strengths > least) for sign in (1, -1))
        return float(higher), float(lower)


def estimate_event(
    members: Sequence[ColumnEvidence],
    beliefs: Sequence[Belief],
    likelihood: Likelihood,
    points: Floats,
) -> list[ShiftEstimate]:
    """`points` (m, 3) are evenly spread in the unit cube; each gives one value of every shift."""
    by_cause = [likelihood(cause, STRENGTHS) for cause in members]
    prior = np.tile(over_strengths(), len(members)) / len(members)
    neutral = [
        _Nodes(
            np.concatenate([column.following(cause, STRENGTHS) for cause in members]),
            prior,
            np.concatenate(by_cause),
        )
        for column in members
    ]
    estimates = []
    for column, belief, nodes, alone in zip(members, beliefs, neutral, by_cause, strict=True):
        ranks, stated = neutral[0].strengths, nodes
        if belief.range:
            shifts, weights = over_range(*belief.range)
            strengths = column.strengths(shifts - column.by_outcome)
            stated = _Nodes(strengths, weights, likelihood(column, strengths))
        elif belief.direction:
            stated = _Nodes(STRENGTHS, over_strengths(belief.direction), alone)
        if belief.is_stated:
            alike = column.following(members[0], np.ones(1))[0] >= 0
            ranks = stated.strengths if alike else -stated.strengths
        estimates.append(_estimate(column, belief, stated, nodes, ranks, points))
    return estimates


def _estimate(
    column: ColumnEvidence,
    belief: Belief,
    nodes: _Nodes,
    neutral: _Nodes,
    ranks: Floats,
    points: Floats,
) -> ShiftEstimate:
    """`ranks` orders the nodes alike for all the members of an event."""
    order, weights = np.argsort(ranks), nodes.posterior
    if belief.range:  # it is taken as it was given, with no allowance or limit of ours
        shifts = over_range(*belief.range)[0] - column.by_outcome
        factor, error, most = np.ones(len(points)), np.zeros(len(points)), np.inf
    else:
        shifts, most = np.clip(column.shifts(nodes.strengths), -MAX_SHIFT, MAX_SHIFT), MAX_SHIFT
        factor = np.exp(EXTRAPOLATION * special.ndtri(points[:, 1]) - EXTRAPOLATION**2 / 2)
        error = column.guess_error * special.ndtri(points[:, 2])

    def values(chances: Floats) -> Floats:
        places = np.searchsorted(np.cumsum(chances[order])[:-1], points[:, 0])
        drawn: Floats = (
            np.clip(shifts[order][places] * factor + error, -most, most) + column.by_outcome
        )
        return drawn

    (higher, lower), used = nodes.sides(0.0 if belief.range else STILL), float(weights @ shifts)
    if not belief.is_stated:
        poorly = column.regression.explained < POORLY_EXPLAINED
        used *= max(higher, lower) ** (CAUTION if poorly else 1)
    used += column.by_outcome
    lean = float(weights @ nodes.strengths) * column.regression.skewness
    distribution = ShiftDistribution(
        used if belief.is_stated or abs(used) >= NEGLIGIBLE else 0.0,
        values(weights),
        higher,
        lower,
        column.by_outcome,
        column.widening,
        1 + float(np.clip(lean, 0, 10)),
        column.response,
    )
    before = values(nodes.prior)
    low, high = np.quantile(before, [0.025, 0.975]).tolist()
    narrowed = 1 - distribution.values.std() / max(float(before.std()), 1e-12)
    return ShiftEstimate(
        distribution,
        belief,
        belief.range or (low, high),
        float(max(np.abs(weights - nodes.prior).sum() / 2, narrowed)),
        max(neutral.sides()) >= CLEAR,
        neutral.log_marginal - nodes.log_marginal > np.log(CONTRADICTION),
    )
