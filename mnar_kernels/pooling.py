"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (Biometrika, 1999).

For m draws with mean variance W and variance B between their estimates,

    T = W + (1 + 1/m) B,    λ = (1 + 1/m) B / T,
    1/ν = λ² / (m - 1) + (ν₀ + 3) / ((ν₀ + 1) ν₀ (1 - λ)),

where ν₀ is the degrees of freedom that complete data would have.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from mnar_kernels.arrays import Floats


class Pooled(NamedTuple):
    """Each field has the shape of one draw's estimates."""

    estimate: Floats
    variance: Floats
    std_error: Floats
    df: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    fraction_missing: Floats  # of the information


def pool(
    estimates: Any, variances: Any, df_complete: float = np.inf, level: float = 0.95
) -> Pooled:
    """Combine one analysis of each draw. Both arguments have one row per draw.

    `variances` are squared standard errors. `df_complete` is usually rows minus parameters.
    """
    estimates, variances = np.asarray(estimates, dtype=float), np.asarray(variances, dtype=float)
    if estimates.shape != variances.shape:
        raise ValueError(f"Estimates have shape {estimates.shape}, variances {variances.shape}.")
    if not estimates.ndim or len(estimates) < 2:
        raise ValueError("Pooling needs at least two draws.")
    if np.any(variances < 0) or df_complete <= 0:
        raise ValueError("Variances cannot be negative, and df_complete must be positive.")
    m, estimate = len(estimates), estimates.mean(axis=0)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share, error = between / np.maximum(total, 1e-300), np.sqrt(total)
    small_sample = (1 + 2 / (df_complete + 1)) / df_complete / np.maximum(1 - share, 1e-12)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = 1 / (share**2 / (m - 1) + small_sample)
        p_value = 2 * stats.t.sf(np.abs(estimate / error), df)
    margin = stats.t.ppf(0.5 + level / 2, df) * error
    lost = share + 2 * (1 - share) / (df + 3)
    return Pooled(estimate, total, error, df, estimate - margin, estimate + margin, p_value, lost)
