"""What is assumed of a shift before the data are seen.

Without a range from the user, the prior is on the strength u: the log odds of a gap for each
residual SD of the value, or for levels the shift itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from mnar_kernels.arrays import Floats, one_of

STRENGTHS = np.r_[0.0, (np.arange(64) - 31.5) / 8]
# The chance that the value itself plays no part, and else the weight of each normal's SD.
NONE, SIZES = 0.4, {0.4: 0.6, 1.0: 0.4}
# Whoever names a direction expects more than a trace.
NONE_DESPITE_DIRECTION, SIZES_IN_DIRECTION = 0.1, {1.2: 1.0}
SIDES = {"high": 1, "low": -1}


class Belief(NamedTuple):
    """What the user said of a column's missing values. A range outranks a direction."""

    direction: str | None = None
    range: tuple[float, float] | None = None

    @classmethod
    def checked(cls, direction: str | None, ends: Sequence[float] | None) -> "Belief":
        if direction is not None:
            one_of("A direction", direction, *SIDES)
        if ends is not None and not (len(ends) == 2 and -np.inf < ends[0] < ends[1] < np.inf):
            raise ValueError(f"A shift's range must be (lowest, highest), not {ends!r}.")
        return cls(direction, None if ends is None else (float(ends[0]), float(ends[1])))

    @property
    def is_stated(self) -> bool:
        return bool(self.direction or self.range)


def over_strengths(direction: str | None = None) -> Floats:
    """The probability of each of `STRENGTHS`."""
    none, sizes = (NONE_DESPITE_DIRECTION, SIZES_IN_DIRECTION) if direction else (NONE, SIZES)
    density = np.sum([w * stats.norm.pdf(STRENGTHS[1:], 0, sd) for sd, w in sizes.items()], axis=0)
    if direction:
        density *= np.sign(STRENGTHS[1:]) == SIDES[direction]
    return np.r_[none, (1 - none) * density / density.sum()]


def over_range(low: float, high: float) -> tuple[Floats, Floats]:
    """Shifts and their probabilities, under the normal that has 95% between the two."""
    scores = np.linspace(-4, 4, 81)
    density = stats.norm.pdf(scores)
    return (low + high) / 2 + scores * (high - low) / 3.92, density / density.sum()
