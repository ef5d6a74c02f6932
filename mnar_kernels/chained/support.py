"""The values that a column of numbers can take, and how to shift its draws among them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from mnar_kernels.arrays import Floats, standardised_moment
from mnar_kernels.margins import SCALE_VALUES
from mnar_kernels.samples import FOR_CHOICES, FOR_SUBGROUPS, sample_of
from mnar_kernels.scaling import Scaling

MAX_DECIMALS = 6
# A column is shifted along its normal scores if one value holds this share, or it is this skewed.
SPIKE, SKEWED = 0.1, 1.0
# In normal scores. No shift goes further, even if it then falls short.
FURTHEST = 6.0


@dataclass(frozen=True)
class Support:
    """Of one working column. Values are in the data's units, and shifts on the working scale."""

    scaling: Scaling
    k: int
    observed: Floats  # sorted
    distinct: Floats
    low: float
    high: float
    step: float  # of the grid on which the values lie, or zero
    top_share: float  # of the commonest value

    @classmethod
    def of(cls, values: Floats, scaling: Scaling, k: int, limits: Floats) -> "Support":
        """A draw may lie beyond the observed values, but only half way to a limit.

        A scale of a few values has no others.
        """
        distinct, counts = np.unique(values, return_counts=True)
        extremes, step = distinct[[0, -1]], _step(distinct)
        reach = (extremes + limits) / 2 - extremes
        if len(distinct) <= min(SCALE_VALUES, len(values) / 3):
            reach[:] = 0.0
        low, high = extremes + (np.trunc(reach / step) * step if step else reach)
        low, high = min(low, extremes[0]), max(high, extremes[1])
        observed, top_share = np.repeat(distinct, counts), counts.max() / len(values)
        return cls(scaling, k, observed, distinct, low, high, step, top_share)

    def possible(self, z: Floats) -> Floats:
        """From the working scale to the nearest values that lie in range, and on the grid."""
        values = np.clip(self.scaling.decode(z, self.k), self.low, self.high)
        if not self.step:
            return values
        steps = np.round((values - self.distinct[0]) / self.step)
        return np.round(self.distinct[0] + steps * self.step, MAX_DECIMALS)

    def shifted(self, values: Floats, moves: Floats, rng: np.random.Generator) -> Floats:
        """Draws whose mean has moved by that of `moves`, or as far as the column allows.

        Adding the moves would smear a spike and cross a floor. So such a column's draws move
        along its normal scores instead, where a spike only gains or loses patients.
        """
        z, (low, high) = self.working(values), self.working(np.array([self.low, self.high]))
        crossing = np.mean((z + moves < low) | (z + moves > high)) > 0.01
        if self.low == self.high:
            return values
        if not (crossing or self.top_share >= SPIKE or abs(self._skewness) > SKEWED):
            # The noise keeps rounding from swallowing a shift of less than half a step.
            moved = self.scaling.decode(z + moves, self.k) + self.step * (rng.random(len(z)) - 0.5)
            return self.possible(self.working(moved))
        found = values.copy()
        # Taken together, moves of both signs could cancel in the mean however far they went.
        for rows in (rows for rows in (moves < 0, moves > 0) if rows.any()):
            found[rows] = self._along_scores(values[rows], moves[rows], rng)
        return found

    @cached_property
    def _skewness(self) -> float:
        return standardised_moment(self.working(sample_of(self.observed, FOR_SUBGROUPS)), 3)

    def _along_scores(self, values: Floats, moves: Floats, rng: np.random.Generator) -> Floats:
        """The `moves` have one sign."""
        z = self.working(values)
        first, last = (np.searchsorted(self.observed, values, side) for side in ("left", "right"))
        ranks = np.clip(first + (last - first) * rng.random(len(z)), 0.5, len(self.observed) - 0.5)
        scores, along = special.ndtri(ranks / len(self.observed)), moves / np.abs(moves).mean()

        def miss(distance: float) -> float:
            moved = self.working(self._at(scores + distance * along))
            return float(np.sign(moves.mean()) * np.mean(moved - z - moves))

        if miss(0.0) >= 0:
            return values
        reachable = miss(FURTHEST) > 0
        distance = optimize.brentq(miss, 0.0, FURTHEST, xtol=1e-3) if reachable else FURTHEST
        return self._at(scores + distance * along)

    def _at(self, scores: Floats) -> Floats:
        """The observed value at each normal score. Beyond them, the tails go on as they began."""
        n = len(self.observed)
        values = self.observed[np.minimum(special.ndtr(scores) * n, n - 1).astype(np.intp)]
        edge = float(special.ndtri(1 - 0.5 / n))
        z = self.working(self.observed[[0, n // 10, n - 1 - n // 10, -1]])
        for side, end, slope in ((-1, z[0], z[1] - z[0]), (1, z[3], z[3] - z[2])):
            beyond = side * scores - edge
            further = beyond[beyond > 0] * slope / max(edge - 1.28, 0.5)
            values[beyond > 0] = self.possible(end + side * further)
        return values

    def working(self, values: Floats) -> Floats:
        return self.scaling.encode_column(values, self.k)


def _step(distinct: Floats) -> float:
    """The widest grid that holds the values, such as 0.1, or 2 for a pulse counted for 30 s."""
    for decimals in range(MAX_DECIMALS + 1):
        scaled = sample_of(distinct, FOR_CHOICES) * 10**decimals
        whole = np.round(scaled)
        if np.abs(scaled).max() < 1e12 and np.all(np.abs(scaled - whole) <= 2e-7 * np.abs(scaled)):
            if np.abs(scaled).max() > 1e6 and not np.all(np.abs(scaled - whole) < 1e-3):
                return 0.0
            return float(np.gcd.reduce(np.diff(whole).astype(np.int64))) / 10**decimals
    return 0.0
