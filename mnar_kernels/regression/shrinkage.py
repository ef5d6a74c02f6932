"""Ridge regression: one normal prior for every standardised coefficient but the intercept.

Its precision λ maximises the marginal likelihood, by MacKay's (1992) fixed point

    λ = Σ (1 - λ Var βⱼ) / Σ βⱼ².
"""

from dataclasses import replace

import numpy as np

from mnar_kernels.regression.exact import Solution, fit_jointly, free_inverse, newton

# A prior SD of 0.05 to 10 in log odds per SD.
LEAST, MOST = 0.01, 400.0
MAX_ITER, TOLERANCE = 60, 0.01


def shrunken(start: Solution, shrinkage: bool | float) -> Solution:
    """Refitted under the given precision, or for True under the likeliest."""
    if not shrinkage >= 0:
        raise ValueError(f"shrinkage is True, False or a positive number, not {shrinkage!r}.")
    shrunk = start.free & start.problem.terms.effects
    if not (shrinkage and shrunk.any()):
        return start
    precision = 1.0 if shrinkage is True else float(shrinkage)
    solution = _under(start, precision)
    for _ in range(MAX_ITER if shrinkage is True else 0):
        variances = free_inverse(solution.at.curvature, solution.free).diagonal()[shrunk]
        used, size = np.sum(1 - precision * variances), np.sum(solution.beta[shrunk] ** 2)
        before, precision = precision, float(np.clip(used / max(size, 1e-12), LEAST, MOST))
        solution = _under(solution, precision)
        if abs(precision / before - 1) < TOLERANCE:
            break
    return fit_jointly(solution)


def _under(solution: Solution, precision: float) -> Solution:
    covariates = solution.at.covariates.under(replace(solution.problem, shrinkage=precision))
    return newton(covariates, solution.beta, solution.free, 1e-6).solution
