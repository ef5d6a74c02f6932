"""What the uncertainty of the shifts adds to the covariance of the coefficients.

The coefficients are fitted at the shifts that fills use. Each column's shift is then moved to a few
quantiles of its distribution, and the coefficients' moves are interpolated and added over columns.
"""

from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.regression.evaluation import Covariates
from mnar_kernels.regression.exact import Solution, newton

QUANTILES = (0.01, 0.2, 0.8, 0.99)
# In SDs: shifts that are closer than this share one fit.
CLOSE = 0.05
# Newton's last step is taken on trust: up to one standard error, where this many patients count.
LAST_GAIN, ENOUGH = 0.5, 1000


def shift_covariance(solution: Solution, deviations: Floats) -> Floats:
    """(terms, terms). Each row of `deviations` (m, p) is an equally likely move of the shifts."""
    moves = np.zeros((len(deviations), len(solution.beta)))
    varied = np.flatnonzero(deviations.any(axis=0) & solution.problem.summary.missing.any(axis=0))
    if not varied.size:
        return moves.T @ moves
    # A move is an average over rows, so a sample of them will do.
    problem = solution.problem.sampled()
    gain = LAST_GAIN * min(problem.fewer / ENOUGH, 1.0) + 1e-8

    def fit(j: int, deviation: float, start: Floats) -> Floats:
        shifts = problem.shifts + deviation * (np.arange(len(problem.shifts)) == j)
        covariates = Covariates(replace(problem, shifts=shifts), solution.model)
        return newton(covariates, start, solution.free, gain).final_beta

    centre = fit(0, 0.0, solution.beta)
    for j in varied.tolist():
        nodes = np.unique(np.round(np.quantile(deviations[:, j], QUANTILES) / CLOSE)) * CLOSE
        nodes = np.union1d(nodes, 0.0)
        fitted, slope = np.zeros((len(nodes), len(centre))), 0 * centre
        for k in np.argsort(np.abs(nodes))[1:]:  # outwards, each from the line through the last
            fitted[k] = fit(j, nodes[k], centre + slope * nodes[k]) - centre
            slope = fitted[k] / nodes[k]
        moves += np.column_stack([np.interp(deviations[:, j], nodes, term) for term in fitted.T])
    covariance: Floats = moves.T @ moves / len(moves)
    return covariance
