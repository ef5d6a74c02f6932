"""Keeps the self-tuned model-based EM from running away.

Θ is fitted to the very gaps that it then explains. On a table that is far from low rank, a steep
slope can therefore justify itself, and put the fills several SDs out. The tilted Gaussian has no
parameter for each row and cannot do that, so it says how far out the fills may lie.
"""

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.imputer import GaussianImputer
from mnar_kernels.gaussian.variance_inflation import EXTRAPOLATION

# In standard errors of the Gaussian's shift.
LEEWAY = 2.0


def fill_means(Z: Floats, completed: Floats, columns: Ints) -> Floats:
    return np.mean(completed[:, columns], axis=0, where=np.isnan(Z[:, columns]))


def plausible_fill_means(Z: Floats, columns: Ints) -> Floats:
    """(2, q) the least and the greatest."""
    unbounded = dict.fromkeys(range(Z.shape[1]), (-np.inf, np.inf))
    gaussian = GaussianImputer(columns, check=False, bounds=unbounded, calibrate=())  # type: ignore[arg-type]
    gaussian.fit(Z)
    shifts = gaussian.mechanisms_.set_index("column").loc[columns]
    leeway = LEEWAY * shifts["shift_std_error"] + EXTRAPOLATION * shifts["shift_sd"].abs()
    leeway = leeway.to_numpy() * np.nanstd(Z[:, columns], axis=0)
    return fill_means(Z, gaussian.transform(Z), columns) + np.array([-leeway, leeway])


def slope_factors(fills: Floats, under_mar: Floats, plausible: Floats) -> Floats:
    """By how much to flatten each slope; 1 where its fills have not overshot."""
    moved = fills - under_mar
    allowed = np.where(moved > 0, plausible[1], plausible[0]) - under_mar
    share = np.clip(allowed / np.where(moved == 0, 1.0, moved), 0.0, 1.0)
    # A shift levels off as its slope steepens, so the slope must fall by more than the shift.
    return np.where(
        (share < 1) & (np.abs(moved) > 0.05 * np.ptp(plausible, axis=0)), 0.8 * share, 1.0
    )
