"""One column's shift, as fills, intervals, draws and the risk model all take it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mnar_kernels.arrays import Floats

# A shift is clear if it lies on one side of zero with this probability.
CLEAR = 0.9
# The shifts, in log odds, at which a category's `response` is known.
LOG_ODDS_GRID = np.linspace(-8, 8, 65)


@dataclass(frozen=True)
class ShiftDistribution:
    """How far a column's missing values lie from MAR's guess.

    The unit is the SD of the observed values, or for ordered levels the log odds of a higher one.

    Attributes
    ----------
    used : the shift that the fills take.
    values : equally likely shifts. Those of one table's columns belong together place by place,
        and any run of places is spread evenly over each column's distribution.
    probability_higher, probability_lower : that high, or low, values are the ones to go missing.
        What is left is the probability that the value itself plays no part.
    by_outcome : the part of every shift that a model with the outcome in it makes by itself.
    widening : the column's residual variance without the outcome, over that with it.
    variance_factor : how much wider the missing values spread, where they lie in a long tail.
    response : for levels, how many SDs each indicator moves at each shift of `LOG_ODDS_GRID`.
    """

    used: float
    values: Floats
    probability_higher: float = 0.0
    probability_lower: float = 0.0
    by_outcome: float = 0.0
    widening: float = 1.0
    variance_factor: float = 1.0
    response: Floats | None = None

    @property
    def in_log_odds(self) -> bool:
        return self.response is not None

    @property
    def interval(self) -> tuple[float, float]:
        """It holds 95% of the probability, and the shift that is used."""
        lower, upper = np.quantile(self.values, [0.025, 0.975]).tolist()
        return min(lower, self.used), max(upper, self.used)

    @property
    def clear(self) -> bool:
        likelier = max(self.probability_higher, self.probability_lower)
        return bool(self.used) and likelier > CLEAR - 1e-9

    def given_outcome(self) -> Self:
        """For an imputer that has the outcome as a column."""
        part = self.by_outcome
        return replace(self, used=self.used - part, values=self.values - part, by_outcome=0.0)

    def by_own_value(self) -> Self:
        """For a risk model, whose likelihood already allows for gaps that the outcome causes."""
        shift = self.given_outcome()
        shift = shift if self.used else replace(shift, used=0.0)
        return replace(shift.scaled(self.widening), widening=1.0)

    def scaled(self, factor: float) -> Self:
        return replace(self, used=self.used * factor, values=self.values * factor)

    def shuffled(self, seed: int) -> Self:
        """Independent of the other columns' shifts."""
        return replace(self, values=np.random.default_rng(seed).permutation(self.values))

    def in_sds(self) -> list["ShiftDistribution"]:
        """The column's shift, or that of each of its indicators."""
        if self.response is None:
            return [self]
        return [
            ShiftDistribution(
                float(np.interp(self.used, LOG_ODDS_GRID, moves)),
                np.interp(self.values, LOG_ODDS_GRID, moves),
            )
            for moves in self.response.T
        ]


def used_shift(shift: float | ShiftDistribution) -> float:
    return shift.used if isinstance(shift, ShiftDistribution) else float(shift)


def tilted(chances: Floats, log_odds: Floats | float) -> Floats:
    """(n, levels) after multiplying the odds of lying above each level by exp(`log_odds`)."""
    above = np.clip(1 - chances.cumsum(axis=1)[:, :-1], 0, 1)
    odds = above * np.exp(np.reshape(log_odds, (-1, 1)))
    return -np.diff(odds / (odds + 1 - above), axis=1, prepend=1.0, append=0.0)
