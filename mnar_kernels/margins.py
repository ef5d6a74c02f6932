"""From a normal prediction on the working scale to a value that respects the column's range."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mnar_kernels.arrays import Floats, Mask, observed_columns
from mnar_kernels.scaling import Scaling

Bounds = Mapping[int, tuple[float | None, float | None]]

# An extreme value is a floor or ceiling where this share and this many rows hold it.
PILE_SHARE, PILE_ROWS = 0.05, 10
# A column of at most this many distinct values, each seen often, is a scale with known ends.
SCALE_VALUES = 20
# A bound this many residual SDs from the column's mean is one that a normal can respect.
ROOM = 3.0
# A normal with less mass than this beyond the bounds is used as it is.
NEGLIGIBLE = 1e-3
# In SDs. A bound that is further from a mean does not move it by a rounding error.
FAR = 9.0
# Near a bound, a cell's SD is at most this many times its mean's distance from the bound.
MAX_VARIATION = 1.5


@dataclass(frozen=True)
class Margins:
    """Each varying column's scale, and the range that its values must keep to."""

    scaling: Scaling
    limits: Floats  # (2, p) in the data's units
    two_valued: Mask  # (p,) the limits are the two values

    @classmethod
    def fit(cls, X: Floats, scaling: Scaling, bounds: Bounds) -> "Margins":
        p = len(scaling.active)
        limits, two_valued = np.tile([[-np.inf], [np.inf]], p), np.zeros(p, dtype=bool)
        active = scaling.active.tolist()
        for k, (j, seen) in enumerate(zip(active, observed_columns(X, active), strict=True)):
            few = _few_values(seen)
            two_valued[k] = len(few) == 2 and len(seen) >= PILE_ROWS
            limits[:, k] = few if two_valued[k] else _evident_limits(seen, few)
            for side, bound in enumerate(bounds.get(j, ())):
                if bound is not None and not two_valued[k]:
                    limits[side, k] = bound
        return cls(scaling, limits, two_valued)

    def working_limits(self, k: int) -> Floats:
        limits, offset = self.limits[:, k], self.scaling.log_offset[k]
        if not np.isnan(offset):
            with np.errstate(divide="ignore"):
                limits = np.log(np.maximum(limits + offset, 0.0))
        working: Floats = (limits - self.scaling.centre[k]) / self.scaling.scale[k]
        return working

    def fills(self, gaps: Mask, mean: Floats, variance: Floats) -> Floats:
        """(n, p) the `mean` of each gap's normal in the data's units, and NaN elsewhere."""
        fills = np.full(gaps.shape, np.nan)
        for k in range(gaps.shape[1]):
            rows = np.flatnonzero(gaps[:, k])
            sd = np.sqrt(np.maximum(variance[rows, k], 1e-18))
            fills[rows, k] = self.mean(k, mean[rows, k], sd)
        return fills

    def mean(self, k: int, centre: Floats, sd: Floats) -> Floats:
        """The mean of N(centre, sd²) truncated to column k's range, in the data's units."""
        if self.two_valued[k]:
            return self.in_range(k, centre)
        if np.isnan(self.scaling.log_offset[k]):
            return self.in_range(k, self._truncated_mean(k, centre, sd))
        # E exp(cz) = exp(c·centre + c²sd²/2) × the ratio of the tilted and plain masses in range.
        c, (low, high) = self.scaling.scale[k], self.working_limits(k)
        a, b = (low - centre) / sd, (high - centre) / sd
        ratio = log_mass(a - c * sd, b - c * sd) - log_mass(a, b)
        return self.in_range(k, centre + c * sd**2 / 2 + ratio / c)

    def quantile(self, k: int, centre: Floats, sd: Floats, z: Floats | float) -> Floats:
        """The value at normal score z, for draws and for the ends of intervals."""
        low, high = self.working_limits(k)
        scores = np.broadcast_to(z, centre.shape)
        values = centre + sd * scores
        if self.two_valued[k]:
            chance = (centre - low) / (high - low)
            return self.limits[(special.ndtr(-scores) < chance).astype(int), k]
        a, b = (low - centre) / sd, (high - centre) / sd
        near = np.flatnonzero((a > -FAR / 2) | (b < FAR / 2))
        near = near[log_mass(a[near], b[near]) < -NEGLIGIBLE]
        share = special.ndtr(scores[near])
        if not np.isnan(self.scaling.log_offset[k]):
            values[near] = centre[near] + sd[near] * stats.truncnorm.ppf(share, a[near], b[near])
        elif near.size:
            mean = self._truncated_mean(k, centre[near], sd[near])
            values[near] = _skewed_quantile(share, mean, sd[near], low, high)
        return self.in_range(k, values)

    def _truncated_mean(self, k: int, centre: Floats, sd: Floats) -> Floats:
        # A skewed column's long tail inflates its SD. Truncating that wide a normal at the short
        # side would push every fill away from the bound, so each side's SD is capped by its room.
        low, high = self.working_limits(k)
        if np.isinf(low) and np.isinf(high):
            return centre
        middle = self.scaling.observed_mean[k]
        room = max(min(middle - low, high - middle), 1e-6)
        sd = np.minimum(sd, room / ROOM)
        a, b = (low - centre) / sd, (high - centre) / sd
        near, moves = (a > -FAR) | (b < FAR), np.zeros(a.shape)
        a, b = a[near], b[near]
        mass = log_mass(a, b) + 0.5 * np.log(2 * np.pi)
        moves[near] = np.exp(-a * a / 2 - mass) - np.exp(-b * b / 2 - mass)
        return centre + sd * moves

    def in_range(self, k: int, z: Floats) -> Floats:
        """From the working scale to the data's units, within the column's range."""
        return np.clip(self.scaling.decode(z, k), *self.limits[:, k])


def _skewed_quantile(share: Floats, mean: Floats, sd: Floats, low: float, high: float) -> Floats:
    """Of the gamma or beta with this mean and SD. Truncation would bias both, and so the draws."""
    above, below = np.maximum(mean - low, 1e-9), np.maximum(high - mean, 1e-9)
    variance = np.minimum(sd, MAX_VARIATION * np.minimum(above, below)) ** 2
    if np.isinf(high):
        return low + special.gammaincinv(above**2 / variance, share) * variance / above
    if np.isinf(low):
        return high - special.gammainccinv(below**2 / variance, share) * variance / below
    size = np.maximum(above * below / variance - 1, 0.25) / (high - low)
    return low + (high - low) * special.betaincinv(above * size, below * size, share)


def _few_values(seen: Floats) -> Floats:
    """The distinct values, or none if they are more than a scale has."""
    for part in (seen[: 10 * SCALE_VALUES], seen):  # the first spares most columns a sort
        if len(values := np.unique(part)) > SCALE_VALUES:
            return values[:0]
    return values


def _evident_limits(seen: Floats, few: Floats) -> tuple[float, float]:
    """What the observed values show of the range. No limit is a single patient's value."""
    low, high = float(seen.min()), float(seen.max())
    is_scale = few.size and len(seen) >= 10 * len(few) and np.all(few % 1 == 0)
    pile = PILE_ROWS if is_scale else max(PILE_ROWS, PILE_SHARE * len(seen))
    floor = low if np.count_nonzero(seen == low) >= pile else 0.0 if low >= 0 else -np.inf
    return floor, high if np.count_nonzero(seen == high) >= pile else np.inf


def log_mass(a: Floats, b: Floats) -> Floats:
    """log(Φ(b) - Φ(a)), accurate in both tails."""
    flip = a > 0
    low, high = special.log_ndtr(np.where(flip, -b, a)), special.log_ndtr(np.where(flip, -a, b))
    mass: Floats = high + np.log(np.maximum(-np.expm1(low - high), 1e-300))
    return mass
