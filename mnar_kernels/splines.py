"""Restricted cubic splines: smooth curves that are linear beyond their outer knots.

With knots t₁ < … < tₖ, the spline basis has k - 2 terms beside the column (Harrell, 2015):

    [(x - tⱼ)₊³ - ((x - tₖ₋₁)₊³ (tₖ - tⱼ) - (x - tₖ)₊³ (tₖ₋₁ - tⱼ)) / (tₖ - tₖ₋₁)] / (tₖ - t₁)².
"""

from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.samples import FOR_RARE_VALUES, sample_of
from mnar_kernels.scaling import Scaling

PERCENTILES = (5, 35, 65, 95)
LEAST_VALUES, LEAST_DISTINCT = 30, 6
# Where knots coincide, no value counts for more than this share in placing them again.
HEAP = 0.15


@dataclass(frozen=True)
class Spline:
    """Of one working column, on the working scale.

    Fits take the terms without their linear part and with unit variance, which keeps them stable.
    """

    column: int
    knots: Floats
    median: float
    rotation: Floats  # (2 + size, size) from one, x and the plain terms to those of the fits

    @classmethod
    def fit(cls, z: Floats, column: int, scaling: Scaling) -> "Spline | None":
        """Nothing if the observed values are too few, or too few of them differ."""
        z = sample_of(z[~np.isnan(z)], FOR_RARE_VALUES)
        distinct, counts = np.unique(z, return_counts=True)
        if len(z) < LEAST_VALUES or len(distinct) < LEAST_DISTINCT:
            return None
        knots = np.unique(_rounded(np.percentile(z, PERCENTILES), column, scaling))
        if len(knots) < len(PERCENTILES):
            most = max(int(HEAP * (len(z) - counts.max())), 1)
            spread = np.repeat(distinct, np.minimum(counts, most))
            knots = np.unique(_rounded(np.percentile(spread, PERCENTILES), column, scaling))
        if len(knots) < 3:
            return None
        factor = np.linalg.qr(np.column_stack([np.ones(len(z)), z, plain_terms(z, knots)]), "r")
        factor = factor * np.sign(np.diagonal(factor))[:, None] / np.sqrt(len(z))
        if np.diagonal(factor).min() < 1e-5:
            return None
        median = float(_rounded(np.asarray(np.median(z)), column, scaling))
        return cls(column, knots, median, np.linalg.inv(factor)[:, 2:])

    @property
    def size(self) -> int:
        return len(self.knots) - 2

    def terms(self, z: Floats) -> Floats:
        """Shaped like z, with a last axis of `size`."""
        turn, flat = self.rotation, z.ravel()
        terms = turn[2:].T @ plain_terms(flat, self.knots).T
        terms += turn[0, :, None] + turn[1, :, None] * flat
        return terms.T.reshape(*z.shape, self.size)


def plain_terms(x: Floats, knots: Floats) -> Floats:
    """Those of the formula, on a last axis. They have the unit of x."""
    shape, x = np.shape(x), np.ravel(x)
    # They are made as (terms, n), as NumPy is several times quicker along the long axis.
    inner, before, last = knots[:-2, None], knots[-2], knots[-1]
    within = np.minimum(x, last)
    rising, falling = np.maximum(within - inner, 0), np.maximum(within - before, 0)
    cubes = rising**2 * rising - falling**2 * falling * ((last - inner) / (last - before))
    # Beyond the last knot the cubes cancel, which is better not left to rounding.
    linear = (x - within) * (3 * (last - inner) * (before - inner))
    terms: Floats = (cubes + linear) / (last - knots[0]) ** 2
    return terms.T.reshape(*shape, len(inner))


def _rounded(z: Floats, column: int, scaling: Scaling) -> Floats:
    """To a round number in the column's unit, so that the model can be written down."""
    centre, scale = scaling.centre[column], scaling.scale[column]
    digits = -int(np.floor(np.log10(scale / 10)))
    rounded: Floats = (np.round(z * scale + centre, digits) - centre) / scale
    return rounded
