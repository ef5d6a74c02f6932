"""The observed BIC of four explanations for one column's gaps.

Set the column x beside d possible drivers D, with r its missing indicator. The tilted Gaussian's
likelihood splits into that of D given r, and that of x given D in the rows where x is observed.
The first is a discriminant analysis, whose likelihood ratios are those of regressing r on D. With
R_r(b) and R_x(b) the shares of r and x that the single direction bᵀD leaves unexplained, the
deviance against the model in which all the drivers act is

    n log R_r(b) / min R_r  +  n_observed log R_x(b') / min R_x,

    no tilt: b = 0, b' free      one driver k: b = e_k, b' free      self-masking: b = b'.

So self-masking claims that the gaps lean along the very direction that predicts x, and all four
BICs come from two covariance matrices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mnar_kernels.arrays import Floats, Mask

# No real table is exactly Gaussian, so with enough rows "all drivers" beats any simpler truth.
# In a longer table that one comparison is scaled to this many rows.
MISFIT_ROWS = 5000


@dataclass(frozen=True)
class Evidence:
    """Each `over_` is a candidate's BIC less self-masking's, so positive favours self-masking."""

    over_none: float
    over_single: float
    over_all: float
    driver: int  # the one whose mean differs most between the rows with and without the gap
    shift: float  # of the missing values from their MAR expectation, in SDs of the observed ones
    shift_error: float
    expected: Floats  # the missing values' means under self-masking, in the units of x


def compare_mechanisms(x: Floats, gaps: Mask, drivers: Floats) -> Evidence | None:
    """`drivers` (n, d) is complete. None where they cannot say anything about x."""
    n, n_seen = len(x), int(np.sum(~gaps))
    rate = 1 - n_seen / n
    centred = drivers - drivers.mean(axis=0)
    hidden, seen = centred[gaps], x[~gaps]
    covariance = centred.T @ centred / n
    with_gap = hidden.mean(axis=0) * np.sqrt(rate / (1 - rate))  # covariances with standardised r
    single = with_gap**2 / np.maximum(covariance.diagonal(), 1e-12)

    values, vectors = np.linalg.eigh(covariance)
    useful = values > 1e-5 * max(values[-1], 1e-6)
    whitener = vectors[:, useful] / np.sqrt(values[useful])
    rank = whitener.shape[1]
    if not rank or n_seen < rank + 10 or not seen.std():
        return None
    hidden, with_gap = hidden @ whitener, with_gap @ whitener
    seen_mean = -hidden.sum(axis=0) / n_seen
    among_seen = (n * np.eye(rank) - hidden.T @ hidden) / n_seen - np.outer(seen_mean, seen_mean)
    with_x = np.where(gaps, 0.0, x - seen.mean()) @ centred @ whitener / (n_seen * seen.std())

    regression = np.linalg.lstsq(among_seen, with_x, rcond=1e-9)[0]
    best_r, best_x = _floor(1 - with_gap @ with_gap), _floor(1 - with_x @ regression)
    direction, cost = _common_direction(with_gap, with_x, among_seen, regression, n, n_seen)
    deviance = cost - n * np.log(best_r) - n_seen * np.log(best_x)

    b = direction * (direction @ with_x) / _floor(direction @ among_seen @ direction)
    noise = _floor(1 - b @ with_x)
    explained = _floor(b @ b - (b @ with_gap) ** 2)
    slope = b @ with_gap / np.sqrt(rate * (1 - rate)) / explained
    error = np.sqrt((1 / (n * rate * (1 - rate) * best_r) + slope**2 * noise / n_seen) / explained)
    expected = seen.mean() + seen.std() * ((hidden - seen_mean) @ b + slope * noise)
    judged = min(n, MISFIT_ROWS)
    return Evidence(
        over_none=float(-n * np.log(best_r) - deviance - np.log(n)),
        over_single=float(n * np.log(_floor(1 - single.max()) / best_r) - deviance),
        over_all=float((rank - 1) * np.log(judged) - deviance * judged / n),
        driver=int(single.argmax()),
        shift=float(slope * noise),
        shift_error=float(error * noise),
        expected=expected,
    )


def _common_direction(
    with_gap: Floats, with_x: Floats, among_seen: Floats, regression: Floats, n: int, n_seen: int
) -> tuple[Floats, float]:
    """Minimise n log R_r(b) + n_observed log R_x(b), from each term's minimum."""

    def cost(b: Floats) -> tuple[float, Floats]:
        total, gradient = 0.0, np.zeros(len(b))
        for count, c, Sb in ((n, with_gap, b), (n_seen, with_x, among_seen @ b)):
            scale = b @ c / _floor(b @ Sb)
            left = _floor(1 - scale * (b @ c))
            total += count * np.log(left)
            gradient -= 2 * count * scale * (c - scale * Sb) / left
        return total, gradient

    starts = (start / _floor(np.linalg.norm(start)) for start in (regression, with_gap))
    fits = (optimize.minimize(cost, b, jac=True, method="L-BFGS-B", tol=1e-11) for b in starts)
    best = min(fits, key=lambda fit: fit.fun)
    return best.x, float(best.fun)


def _floor(value: float | np.floating | Floats) -> float:
    return max(float(value), 1e-9)
