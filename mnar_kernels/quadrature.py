"""One-dimensional integrals of a link function against a normal density.

The rule is the trapezoid rule on the normal's own scale. For these integrands its error falls as
exp(-2π² / (sd · step)), so the nodes needed grow with sd, where Gauss-Hermite's grow with sd².
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints

REACH = 6.4
COARSEST_STEP = 0.8
MAX_HALVINGS = 7
CHUNK = 30_000
_GRIDS = [
    np.linspace(-REACH, REACH, 2**k * round(2 * REACH / COARSEST_STEP) + 1)
    for k in range(MAX_HALVINGS + 1)
]


class Nodes(NamedTuple):
    """E f(η) = Σ weights · f(points) along the last axis, for the integrals in `which`."""

    which: Ints  # (m,)
    points: Floats  # (m, nodes)
    weights: Floats  # (m, nodes)


def normal_nodes(mean: Floats, sd: Floats) -> Iterator[Nodes]:
    """Nodes for η ~ N(mean, sd²), placed where a rising link leaves the integrand's mass."""
    halvings = np.minimum(np.ceil(np.log2(np.maximum(sd / 1.1, 1.0))), MAX_HALVINGS).astype(int)
    shift = np.minimum(np.maximum(-mean / np.maximum(sd, 1e-300), 0.0), sd)
    for level in np.flatnonzero(np.bincount(halvings)):
        z, members = _GRIDS[level], np.flatnonzero(halvings == level)
        size = max(CHUNK // len(z), 1)
        for which in (members[start : start + size] for start in range(0, len(members), size)):
            # Stored node by node: NumPy is several times quicker along the long axis.
            points = z[:, None] + shift[which]
            weights = np.square(points)
            weights *= -0.5
            weights += np.log((z[1] - z[0]) / np.sqrt(2 * np.pi))
            points *= sd[which]
            points += mean[which]
            yield Nodes(which, points.T, np.exp(weights, out=weights).T)


def logistic_normal(mean: Floats, variance: Floats, order: int) -> tuple[Floats, Floats]:
    """log Z and (order, n) Z⁽ᵏ⁾/Z, for Z = E sigmoid(η) and derivatives in η's mean.

    With q = sigmoid(-η), each sigmoid⁽ᵏ⁾/sigmoid is a polynomial in q.
    """
    small = np.exp(-np.abs(mean))
    log_z, powers = np.minimum(mean, 0.0) - np.log1p(small), np.empty((order, len(mean)))
    powers[0] = np.where(mean > 0, small, 1.0) / (1 + small)
    for k in range(1, order):
        np.multiply(powers[k - 1], powers[0], out=powers[k])
    uncertain = np.flatnonzero(variance > 0)
    # Far down its tail the sigmoid is exp, so the rest of the distance is a plain factor.
    near = np.maximum(mean[uncertain], -variance[uncertain] - 200)
    sums = np.empty((order + 1, len(near)))
    for which, points, weights in normal_nodes(near, np.sqrt(variance[uncertain])):
        q = np.exp(np.minimum(points, 700.0, out=points), out=points)
        weights *= q
        q += 1
        np.reciprocal(q, out=q)
        for k in range(order + 1):
            weights *= q
            sums[k, which] = weights.sum(axis=1)
    total = np.maximum(sums[0], 1e-300)
    log_z[uncertain] = np.log(total) + (mean[uncertain] - near)
    powers[:, uncertain] = sums[1:] / total
    return log_z, _POLYNOMIALS[:order, :order] @ powers


_POLYNOMIALS = np.array([[1.0, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 14, -36, 24]])
