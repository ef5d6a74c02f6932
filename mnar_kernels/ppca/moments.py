"""Algorithm 1's estimators of an MNAR column's mean, variance and covariances.

A pivot is a column on which the mechanism does not depend. Its regression on the MNAR column m and
the other pivots is therefore the same in the complete cases as in everyone. With P the inverse of
the complete-case covariance, that regression's coefficients are -P_jk / P_jj and its residual
variance is 1 / P_jj, so one batched inverse serves every choice of pivot j in every set.

Each estimator returns one estimate per choice, and the median over choices is taken.
"""

from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Gaussian


class Column(NamedTuple):
    mean: float
    variance: float
    covariances: Floats  # with each pivot


def pivot_sets(n_pivots: int, size: int, at_most: int, rng: np.random.Generator) -> Ints:
    """(sets, size): every combination, or a sample of them where there are too many."""
    if comb(n_pivots, size) <= at_most:
        every = list(combinations(range(n_pivots), size))
        return np.array(every, dtype=np.intp).reshape(len(every), size)
    # Cutting shuffled decks, in place of independent draws, gives every pivot its turn.
    hands = n_pivots // size
    decks = rng.permuted(np.tile(np.arange(n_pivots), (-(-at_most // hands), 1)), axis=1)
    return decks[:, : hands * size].reshape(-1, size)[:at_most]


def algebraic(seen: Gaussian, pivots: Gaussian, sets: Ints) -> Column:
    """Equations (9) and (10). `seen` is of the complete cases, with m first and then the pivots."""
    means, on_m, on_pivots, residual = _regress_pivots(seen, pivots, sets)
    known, slopes = _blocks(pivots.covariance, sets), _slopes_on_m(seen)
    # The lower block of (10) says Cov(m, pivots) = slopes × Var(m), which leaves one equation.
    explained = np.einsum("sjk,skl,sjl->sj", on_pivots, known, on_pivots)
    left = np.diagonal(known, axis1=1, axis2=2) - residual - explained
    variances = left / (on_m**2 + 2 * on_m * np.einsum("sjk,sk->sj", on_pivots, slopes[sets]))
    variance = median(np.where(variances > 0, variances, np.nan))
    return Column(median(means), variance, slopes * variance)


def graphical(seen: Gaussian, pivots: Gaussian, sets: Ints) -> Column:
    """Equations (57) and (60) to (62): a pivot's residual is uncorrelated with the other pivots."""
    means, on_m, on_pivots, residual = _regress_pivots(seen, pivots, sets)
    known, size = _blocks(pivots.covariance, sets), sets.shape[1]
    left = known - on_pivots @ known - residual[..., None] * np.eye(size)
    estimates = left / on_m[..., None]  # [set, j, k]: Cov(m, k) from the regression of j
    if size > 1:  # at rank 1 there is no other pivot, and j's variance must serve
        estimates[:, np.eye(size, dtype=bool)] = np.nan
    about = np.broadcast_to(sets[:, None, :], estimates.shape)
    covariances = np.array([median(estimates[about == k]) for k in range(len(pivots.mean))])
    variances = estimates / _slopes_on_m(seen)[about]
    return Column(median(means), median(np.where(variances > 0, variances, np.nan)), covariances)


def under_mar(seen: Gaussian, pivots: Gaussian, sets: Ints) -> Column:
    """Proposition 16: under MAR it is m's regression on the pivots that the complete cases give."""
    P = _precisions(seen.covariance, 1, sets)
    weights = -P[:, 0, 1:] / P[:, :1, 0]
    means = seen.mean[0] + np.sum(weights * (pivots.mean - seen.mean[1:])[sets], axis=1)
    estimates = np.einsum("sk,skl->sl", weights, _blocks(pivots.covariance, sets))
    variances = 1 / P[:, 0, 0] + np.sum(weights * estimates, axis=1)
    covariances = np.array([median(estimates[sets == k]) for k in range(len(pivots.mean))])
    return Column(median(means), median(variances), covariances)


def pair_covariance(seen: Floats, known: Floats, sets: Ints) -> float:
    """Equation (48), for columns m and l, which stand first in both covariance matrices.

    `known` is of everyone, with zero for the entry that is sought. Each set is j and H together.
    """
    P = _precisions(seen, 2, sets)[:, 2:]  # [set, j, regressor]
    diagonal = np.diagonal(P[:, :, 2:], axis1=1, axis2=2)
    weights = -P / diagonal[..., None] * (1 - np.eye(P.shape[2])[2:])
    blocks = _blocks(known, _after(2, sets))
    explained = np.sum(weights @ blocks * weights, axis=2)
    left = known.diagonal()[2 + sets] - 1 / diagonal - explained
    return median(left / (2 * weights[..., 0] * weights[..., 1]))


def pair_covariance_under_mar(seen: Floats, known: Floats, sets: Ints) -> float:
    """Proposition 16's last formula: m is regressed on l and each set."""
    P = _precisions(seen, 2, sets)
    return median(np.sum(-P[:, 0, 1:] / P[:, :1, 0] * known[1][_after(2, sets)[:, 1:]], axis=1))


def median(estimates: Floats) -> float:
    """Of the finite ones. For so few, a sort is several times quicker than `np.median`."""
    finite = np.sort(estimates[np.isfinite(estimates)])
    middle = len(finite) // 2
    return float(finite[middle] + finite[-1 - middle]) / 2 if finite.size else np.nan


def _regress_pivots(
    seen: Gaussian, pivots: Gaussian, sets: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each set and pivot j: m's mean, j's coefficients on m and on the set, its residual."""
    P = _precisions(seen.covariance, 1, sets)[:, 1:]
    diagonal = np.diagonal(P[:, :, 1:], axis1=1, axis2=2)
    moved = (pivots.mean - seen.mean[1:])[sets]
    means = seen.mean[0] - np.einsum("sjk,sk->sj", P[:, :, 1:], moved) / P[:, :, 0]
    on_pivots = np.eye(sets.shape[1]) - P[:, :, 1:] / diagonal[..., None]
    return means, -P[:, :, 0] / diagonal, on_pivots, 1 / diagonal


def _slopes_on_m(seen: Gaussian) -> Floats:
    return seen.covariance[0, 1:] / seen.covariance[0, 0]


def _precisions(covariance: Floats, leading: int, sets: Ints) -> Floats:
    blocks = _blocks(covariance, _after(leading, sets))
    floor = 1e-12 * covariance.diagonal().max() + 1e-300  # a pivot can be constant in these rows
    return np.linalg.inv(blocks + floor * np.eye(blocks.shape[1]))


def _after(leading: int, sets: Ints) -> Ints:
    return np.hstack([np.tile(np.arange(leading), (len(sets), 1)), sets + leading])


def _blocks(matrix: Floats, sets: Ints) -> Floats:
    return matrix[sets[:, :, None], sets[:, None, :]]
