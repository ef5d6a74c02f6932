"""Whether a normal regression would keep the shape of a column of numbers."""

import numpy as np
from scipy import special

from mnar_kernels.arrays import Floats, standardised_moment
from mnar_kernels.chained.support import Support
from mnar_kernels.margins import SCALE_VALUES

# With fewer values, a departure from the normal could go unseen.
LEAST_VALUES = 200
# Each is allowed beside two standard errors.
SKEWNESS, KURTOSIS, UNEVEN_SPREAD = 0.1, 0.4, 0.05


def why_not_normal(support: Support, z: Floats, fitted: Floats) -> str:
    """A phrase for the report, or nothing. `z` and `fitted` are on the working scale."""
    n, residuals = len(z), z - fitted
    if len(support.distinct) <= SCALE_VALUES:
        return "it has few distinct values"
    if _has_heap(support):
        return "many patients share one value"
    if n < LEAST_VALUES:
        return "it has too few values to show that it is normal"
    sd, error = float(residuals.std()), 2 / np.sqrt(n)
    if sd < 0.01:
        return ""  # the other columns fix it, so its residuals have no shape
    if _is_skewed(residuals):
        return "it is skewed"
    if not has_normal_tails(residuals):
        return "its tails are not those of a normal"
    beyond = special.ndtr((z.min() - fitted) / sd) + special.ndtr((fitted - z.max()) / sd)
    if beyond.sum() > 8:  # a normal sample leaves about two
        return "it has a floor or a ceiling"
    spread = np.abs(residuals) - np.abs(residuals).mean()
    trend = np.mean(spread * (fitted - fitted.mean())) / max(spread.std() * fitted.std(), 1e-12)
    return "its spread changes with its level" if abs(trend) > UNEVEN_SPREAD + error else ""


def has_normal_tails(values: Floats) -> bool:
    """Whether their skewness and kurtosis are near enough to a normal's."""
    if np.ptp(values) < 1e-9 or _is_skewed(values):
        return False
    return bool(abs(standardised_moment(values, 4) - 3) <= KURTOSIS + 2 * np.sqrt(24 / len(values)))


def _is_skewed(values: Floats) -> bool:
    return bool(abs(standardised_moment(values, 3)) > SKEWNESS + 2 * np.sqrt(6 / len(values)))


def _has_heap(support: Support) -> bool:
    """Whether the commonest value is commoner than rounding a smooth density would make it."""
    n = len(support.observed)
    low, high = support.observed[[n // 4, 3 * n // 4]]
    smooth = 0.6 * support.step / max(high - low, support.step, 1e-300)
    return bool(support.top_share > 1.25 * smooth + 4 * np.sqrt((smooth + 1 / n) / n) + 0.005)
