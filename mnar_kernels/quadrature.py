"""One-dimensional integrals of a link function against a normal density.

The rule is the trapezoid rule on the normal's scale. For these integrands its error falls as
exp(-2π² / (sd · step)), so the nodes needed grow with sd, where Gauss-Hermite's grow with sd². A
narrow normal is the exception, as a few of Gauss-Hermite's nodes are enough for it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from mnar_kernels.arrays import Floats, Ints, Mask

REACH = 6.4
COARSEST_STEP = 0.8
MAX_HALVINGS = 7
CHUNK = 30_000
_GRIDS = [
    np.linspace(-REACH, REACH, 2**k * round(2 * REACH / COARSEST_STEP) + 1)
    for k in range(MAX_HALVINGS + 1)
]
# The widest normal for which each number of Gauss-Hermite nodes gives log Z within 2e-8.
_NARROW = {4: 0.22, 6: 0.42, 8: 0.58, 11: 0.78, 16: 1.06}
_HERMITE = [
    (z[:, None], weights / weights.sum())
    for z, weights in map(np.polynomial.hermite_e.hermegauss, _NARROW)
]
HERMITE_CHUNK = 60_000


class Nodes(NamedTuple):
    """E f(η) = Σ weights · f(points) along the last axis, for the integrals in `which`."""

    which: Ints  # (m,)
    points: Floats  # (m, nodes)
    weights: Floats  # (m, nodes)


def normal_nodes(mean: Floats, sd: Floats) -> Iterator[Nodes]:
    """Nodes for η ~ N(mean, sd²), placed where a rising link leaves the integrand's mass."""
    if not len(mean):
        return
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
    # Far down its tail the sigmoid is exp, so the rest of the distance is a plain factor.
    near, sd = np.maximum(mean, -variance - 200), np.sqrt(variance)
    rules = (sd > 0).view(np.uint8)
    for widest in _NARROW.values():
        rules += sd > widest
    # In order of their rules, each rule's integrals are one slice.
    turn = np.argsort(rules, kind="stable")
    ends = np.bincount(rules, minlength=len(_NARROW) + 2).cumsum()
    centre, sd, sums = np.minimum(near[turn], 600.0), sd[turn], np.empty((order + 1, len(mean)))
    _add_up(centre[None, : ends[0]], np.ones(1), sums[:, : ends[0]])
    for (z, shares), first, last in zip(_HERMITE, ends, ends[1:], strict=False):
        for start in range(first, last, size := HERMITE_CHUNK // len(z)):
            chunk = slice(start, min(start + size, last))
            nodes = z * sd[chunk]
            nodes += centre[chunk]
            _add_up(nodes, shares, sums[:, chunk])
    for which, points, weights in normal_nodes(near[turn[ends[-2] :]], sd[ends[-2] :]):
        found = np.empty((order + 1, len(which)))
        _add_up(np.minimum(points, 700.0, out=points).T, np.ones(points.shape[1]), found, weights.T)
        sums[:, ends[-2] + which] = found
    total, places = np.maximum(sums[0], 1e-300), np.empty_like(turn)
    sums[1:] = _POLYNOMIALS[:order, :order] @ (sums[1:] / total)
    sums[0], places[turn] = np.log(total), np.arange(len(turn))
    sums = sums.take(places, axis=1)
    return np.minimum(sums[0], 0.0) + np.minimum(mean + variance + 200, 0.0), sums[1:]


def _add_up(points: Floats, weights: Floats, sums: Floats, further: Floats | None = None) -> None:
    """Write Σ weight · sigmoid(η) · qᵏ over the (nodes, m) points into each row k of `sums`."""
    terms = np.exp(points, out=points)
    q = terms + 1
    np.reciprocal(q, out=q)
    if further is not None:
        terms *= further
    for row in sums:
        terms *= q
        np.matmul(weights, terms, out=row)


_POLYNOMIALS = np.array([[1.0, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 14, -36, 24]])

# The logarithms of a cumulative hazard that is none at all, and of one that nobody survives.
NO_HAZARD, SURE_HAZARD = -300.0, 50.0
# On η's scale, where exp(-exp η) falls faster than any normal.
WIDEST_STEP = 0.4
FEWEST_NODES, MORE_NODES, MAX_LEVEL = 16, 1.4, 14
# Of 1 and the first four powers of exp η, without the event and with it.
_POISSON = np.array(
    [
        [[0.0, -1, 0, 0, 0], [0, -1, 1, 0, 0], [0, -1, 3, -1, 0], [0, -1, 7, -6, 1]],
        [[1.0, -1, 0, 0, 0], [1, -3, 1, 0, 0], [1, -7, 6, -1, 0], [1, -15, 25, -10, 1]],
    ]
)


def poisson_normal(mean: Floats, variance: Floats, event: Mask) -> tuple[Floats, Floats]:
    """log Z and (4, n) Z⁽ᵏ⁾/Z, for Z = E exp(δη - exp η) and derivatives in η's mean.

    The integrand's mode is given by Lambert's function. At x from there, with μ = exp(mode), its
    logarithm has fallen by x²/2v + μ(eˣ - 1 - x).
    """
    mode, uncertain = np.clip(mean, NO_HAZARD, SURE_HAZARD), np.flatnonzero(variance > 1e-12)
    v, centre = variance[uncertain], mode[uncertain]
    moved = event[uncertain] * v
    moved -= wrightomega(centre + moved + np.log(v))
    mode[uncertain] += moved
    rate, powers = np.exp(mode), np.ones((5, len(mean)))
    for k in range(1, 5):
        np.multiply(powers[k - 1], rate, out=powers[k])
    log_z, sums = event * mode - rate, _about_the_mode(rate[uncertain], v)
    log_z[uncertain] += np.log(sums[0] / np.sqrt(2 * np.pi * v)) - moved**2 / (2 * v)
    powers[1:, uncertain] *= sums[1:] / sums[0]
    return log_z, np.where(event, _POISSON[1] @ powers, _POISSON[0] @ powers)


def _about_the_mode(rate: Floats, v: Floats) -> Floats:
    """(5, n) the integrals of eᵏˣ exp(-x²/2v - μ(eˣ - 1 - x))."""
    sd, fall = np.sqrt(v / (1 + v * rate)), REACH**2 / 2 / (rate + 1e-300)
    left = np.minimum(REACH * np.sqrt(v), fall + np.sqrt(2 * fall))
    width = left + np.minimum(REACH * sd + v, np.minimum(np.log1p(fall) + 1, SURE_HAZARD))
    needed = width / np.minimum(0.9 * sd, WIDEST_STEP) / FEWEST_NODES
    levels = np.clip(np.ceil(np.log(needed) / np.log(MORE_NODES)), 0, MAX_LEVEL).astype(int)
    sums = np.empty((5, len(v)))
    for level in np.flatnonzero(np.bincount(levels)):
        grid = np.linspace(0, 1, 1 + int(FEWEST_NODES * MORE_NODES**level))[:, None]
        members, size = np.flatnonzero(levels == level), max(CHUNK // len(grid), 1)
        for which in (members[start : start + size] for start in range(0, len(members), size)):
            x = grid * width[which] - left[which]
            rise = np.exp(x)
            weights = np.exp(x * x / (-2 * v[which]) - rate[which] * (rise - 1 - x))
            for k in range(5):
                sums[k, which] = weights.sum(axis=0) * (grid[1] * width[which])
                weights *= rise
    return sums
