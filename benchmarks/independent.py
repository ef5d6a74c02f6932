"""The risk model's likelihood, written and maximised with none of the product's code."""

import numpy as np
from scipy import optimize, special, stats

from mnar_kernels.arrays import Floats, Ints

NODES, WEIGHTS = special.roots_hermitenorm(40)


def logistic_maximum(X: Floats, y: Ints) -> Floats:
    """The intercept and slopes, by BFGS with numerical gradients from an uninformed start."""
    centre, scale, p = np.nanmean(X, axis=0), np.nanstd(X, axis=0), X.shape[1]
    Z, sign = (X - centre) / scale, 2 * y - 1
    patterns, which = np.unique(~np.isnan(Z), axis=0, return_inverse=True)
    which = which.ravel()
    groups = [(s, Z[which == k][:, s], sign[which == k]) for k, s in enumerate(patterns)]

    def cost(theta: Floats) -> float:
        root = np.eye(p)
        root[np.tril_indices(p)] += theta[2 * p + 1 :]
        model = theta[: p + 1], theta[p + 1 : 2 * p + 1], root @ root.T
        return -sum(_log_likelihood(*model, *group) for group in groups) / len(y)

    start = np.zeros(2 * p + 1 + p * (p + 1) // 2)
    beta = optimize.minimize(cost, start, method="BFGS", options={"gtol": 1e-6}).x[: p + 1]
    return np.r_[beta[0] - beta[1:] @ (centre / scale), beta[1:] / scale]


def _log_likelihood(
    beta: Floats, mean: Floats, covariance: Floats, seen: np.ndarray, values: Floats, sign: Ints
) -> float:
    """Of the rows with one pattern of gaps, by Gauss-Hermite quadrature."""
    slopes, observed = beta[1:], covariance[np.ix_(seen, seen)]
    with_predictor = (covariance @ slopes)[seen]
    regression = np.linalg.solve(observed, with_predictor)
    eta = beta[0] + slopes @ mean + (values - mean[seen]) @ regression
    sd = np.sqrt(max(slopes @ covariance @ slopes - regression @ with_predictor, 0))
    chance = special.expit(sign[:, None] * (eta[:, None] + sd * NODES)) @ WEIGHTS / WEIGHTS.sum()
    density = stats.multivariate_normal.logpdf(values, mean[seen], observed) if seen.any() else 0
    return float(np.sum(np.log(chance) + density))
