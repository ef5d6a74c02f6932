"""One-dimensional integrals of a link function against a normal density.

The rule is the trapezoid rule on the normal's own scale. For these integrands its error falls as
exp(-2π² / (sd · step)), so the nodes needed grow with sd, where Gauss-Hermite's grow with sd².
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mnar_kernels.arrays import Floats, Ints

REACH = 6.4
COARSEST_STEP = 0.8
MAX_HALVINGS = 7
CHUNK = 100_000


class Nodes(NamedTuple):
    """E f(η) = Σ weights · f(points) along the last axis, for the integrals in `which`."""

    which: Ints  # (m,)
    points: Floats  # (m, nodes)
    weights: Floats  # (m, nodes)


def normal_nodes(mean: Floats, sd: Floats) -> Iterator[Nodes]:
    """Nodes for η ~ N(mean, sd²), placed where a rising link leaves the integrand's mass."""
    halvings = np.clip(np.ceil(np.log2(np.maximum(sd / 1.1, 1.0))), 0, MAX_HALVINGS)
    for level in np.unique(halvings):
        step = COARSEST_STEP / 2**level
        z = np.linspace(-REACH, REACH, round(2 * REACH / step) + 1)
        members = np.flatnonzero(halvings == level)
        for which in np.array_split(members, -(-len(members) * len(z) // CHUNK)):
            a, s = mean[which, None], sd[which, None]
            moved = z + np.clip(-a / np.maximum(s, 1e-300), 0.0, s)
            weights = np.exp(-0.5 * moved * moved)
            weights *= step / np.sqrt(2 * np.pi)
            yield Nodes(which, a + s * moved, weights)


def logistic_normal(mean: Floats, variance: Floats, order: int) -> tuple[Floats, Floats]:
    """log Z and (order, n) Z⁽ᵏ⁾/Z, for Z = E sigmoid(η) and derivatives in η's mean.

    With q = sigmoid(-η), each sigmoid⁽ᵏ⁾/sigmoid is a polynomial in q.
    """
    log_z = np.minimum(mean, 0.0) - np.log1p(np.exp(-np.abs(mean)))
    powers = np.cumprod(np.broadcast_to(expit(-mean), (order, len(mean))), axis=0)
    uncertain = np.flatnonzero(variance > 0)
    # Far down its tail the sigmoid is exp, so the rest of the distance is a plain factor.
    near = np.maximum(mean[uncertain], -variance[uncertain] - 200)
    for which, points, weights in normal_nodes(near, np.sqrt(variance[uncertain])):
        odds = np.exp(np.minimum(points, 700.0))
        q = 1 / (1 + odds)
        weights *= odds * q
        total = np.maximum(weights.sum(axis=1), 1e-300)
        rows = uncertain[which]
        log_z[rows] = np.log(total) + (mean[rows] - near[which])
        for k in range(order):
            weights *= q
            powers[k, rows] = weights.sum(axis=1) / total
    return log_z, _POLYNOMIALS[:order, :order] @ powers


_POLYNOMIALS = np.array([[1.0, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 14, -36, 24]])
