"""Logistic regression for two or more classes, with weights, offsets and a weak normal prior.

    P(class k | u) ∝ exp(θₖᵀu + offsetₖ),    θ₀ = 0.

Arrays have the patients on their last axis: U is (p, n) with ones in its first row, the
coefficients are (K - 1, p), and offsets and chances are (K, n).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.interruption import checkpoint

# Prior SDs of log odds ratios. The first is that of Gelman and others (2008).
PRIOR_SD, INTERCEPT_SD = 2.5, 30.0
# How far an ordered level's log odds ratio may stray from the line through the levels.
OFF_TREND_SD = 0.25
MAX_ITER, HALVINGS = 40, 12
BLOCK_ROWS = 16_384


class Fit(NamedTuple):
    coefficients: Floats
    curvature: Floats  # roughly minus the Hessian, of the flattened coefficients
    converged: bool


def prior_precision(units: Floats, n_classes: int, *, ordered: bool = False) -> Floats:
    """Of the flattened coefficients. `units` (p - 1,) is the change that PRIOR_SD is meant for.

    No class is special. With `ordered`, the slopes are drawn towards those of the model of
    adjacent categories, in which each step up has the same log odds ratio.
    """
    size = n_classes - 1
    exchangeable, steps = (np.eye(size) + 1) / 2, np.arange(1, n_classes) / np.sqrt(size)
    slopes = PRIOR_SD**2 * exchangeable
    if ordered:
        slopes = PRIOR_SD**2 * np.outer(steps, steps) + OFF_TREND_SD**2 * exchangeable
    intercepts = np.diag(np.r_[1 / INTERCEPT_SD**2, np.zeros(len(units))])
    by_slope = np.kron(np.linalg.inv(slopes), np.diag(np.r_[0.0, units**2]))
    return by_slope + np.kron(np.eye(size), intercepts)


def log_chances(coefficients: Floats, U: Floats, offsets: Floats | float = 0.0) -> Floats:
    logits = np.zeros((len(coefficients) + 1, U.shape[1]), U.dtype)
    logits[1:] = coefficients.astype(U.dtype) @ U
    logits += offsets
    logits -= logits.max(axis=0)
    logits -= np.log(np.exp(logits).sum(axis=0))
    return logits


def fit_multinomial(
    U: Floats,
    classes: Ints,
    weights: Floats,
    prior: Floats,
    start: Fit | None = None,
    offsets: Floats | float = 0.0,
) -> Fit:
    """Newton's method with step halving, to a small fraction of a standard error.

    The first step borrows the curvature of the `start`, and is often the only one.
    """
    size = len(prior) // len(U)
    chosen = (classes == np.arange(size + 1)[:, None]) * weights

    def evaluate(theta: Floats) -> tuple[float, Floats]:
        logs = log_chances(theta, U, offsets)
        value = np.sum(chosen * logs, dtype=float) - theta.ravel() @ prior @ theta.ravel() / 2
        return float(value), np.exp(logs[1:])

    totals, curvature = chosen.sum(axis=1) + 0.5, prior
    theta: Floats = np.zeros((size, len(U)))
    theta[:, 0] = np.log(totals[1:] / totals[0])
    if start is not None:
        theta, curvature = start.coefficients, start.curvature
    value, chances = evaluate(theta)
    for iteration in range(MAX_ITER):
        checkpoint()
        gradient = ((chosen[1:] - chances * weights) @ U.T).ravel() - prior @ theta.ravel()
        if iteration or start is None:
            curvature = _information(U, chances, weights) + prior
        step = linalg.lu_solve(linalg.lu_factor(curvature), gradient).reshape(theta.shape)
        promised = float(step.ravel() @ gradient) / 2
        if abs(promised) < 0.01 + 1e-7 * abs(value):
            return Fit(theta + step, curvature, True)
        for _ in range(HALVINGS):
            reached, chances = evaluate(theta + step)
            if reached >= value:
                break
            step /= 2
        else:
            return Fit(theta, curvature, promised < 0.05 * theta.size)
        theta, gain, value = theta + step, reached - value, reached
        # A short step that gained what a quadratic promised has all but reached the maximum.
        if promised < theta.size and abs(gain - promised) < 0.05 * promised:
            return Fit(theta, curvature, True)
    return Fit(theta, curvature, False)


def covariance(coefficients: Floats, U: Floats, prior: Floats) -> Floats:
    """Of an unweighted fit's flattened coefficients."""
    chances, weights = np.exp(log_chances(coefficients, U)[1:]), np.ones(U.shape[1], U.dtype)
    return np.linalg.inv(_information(U, chances, weights) + prior)


def _information(U: Floats, chances: Floats, weights: Floats) -> Floats:
    size, p = len(chances), len(U)
    total = np.zeros((size * p, size * p))
    for first in range(0, U.shape[1], BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        weighted, in_block = U[:, rows] * np.sqrt(weights[rows]), chances[:, rows]
        part = np.zeros(total.shape, U.dtype)
        if size > 1:
            stacked = (in_block[:, None] * weighted).reshape(size * p, -1)
            part = -(stacked @ stacked.T)
        for k, chance in enumerate(in_block):
            scaled = weighted * np.sqrt(np.maximum(chance * (1 - chance), 0))
            part[k * p : (k + 1) * p, k * p : (k + 1) * p] = scaled @ scaled.T
        total += part
    # Single precision could otherwise leave a direction of collinear predictors negative.
    return total + 1e-6 * np.diag(total.diagonal())
