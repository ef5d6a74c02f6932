"""Integrates over the gaps of columns with splines, which make the linear predictor non-normal.

A patient with such gaps becomes several rows, one for each point of a cubature rule for their
conditional normal. The other gaps are integrated within each row as usual. The points stay where
one Gaussian put them, and are reweighted under any other, so the likelihood is smooth in both.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows

# Gauss-Hermite nodes along each axis, for one gap and for two.
NODES = {1: 9, 2: 5}
TRIES = 300


@dataclass(frozen=True)
class Owners:
    """N rows for n patients, in the patients' order."""

    owner: Ints  # (N,) each row's patient
    starts: Ints  # (n,) each patient's first row

    def normalised(self, logs: Floats) -> tuple[Floats, Floats]:
        """From log-weights: (N,) each row's share of its patient, and (n,) their log totals."""
        top = np.maximum.reduceat(logs, self.starts)
        weights = np.exp(logs - top[self.owner])
        totals = np.add.reduceat(weights, self.starts)
        return weights / totals[self.owner], top + np.log(totals)


@dataclass(frozen=True)
class Points(Owners):
    """With the rows themselves."""

    rows: Rows
    log_ratios: Floats  # (N,) of the rule's weight to the density under which the row was placed

    @classmethod
    def place(cls, model: Gaussian, rows: Rows, columns: list[int]) -> "Points":
        given, gaps = condition(model, rows), rows.missing[:, columns]
        dimensions, p = gaps.sum(axis=1), rows.missing.shape[1]
        sizes = count(dimensions)
        owner, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
        Z, logs = np.where(rows.missing, np.nan, rows.values)[owner], np.zeros(len(owner))
        means = given.means()[:, columns]
        covariances = np.stack([given.times(unit)[:, columns] for unit in np.eye(p)[columns]], 1)
        for d in np.unique(dimensions[dimensions > 0]).tolist():
            patients, (nodes, weights) = np.flatnonzero(dimensions == d), rule(d)
            cells = np.nonzero(gaps[patients])[1].reshape(-1, d)
            C = covariances[patients[:, None, None], cells[:, :, None], cells[:, None, :]]
            moves = nodes @ np.linalg.cholesky((C + C.mT) / 2 + 1e-12 * np.eye(d)).mT
            at = starts[patients, None] + np.arange(len(nodes))
            Z[at[:, :, None], np.array(columns)[cells][:, None]] = (
                means[patients[:, None], cells][:, None] + moves
            )
            logs[at] = np.log(weights)
        placed = Rows.of(Z)
        return cls(owner, starts, placed, logs - condition(model, placed).log_densities())

    def weights(self, given: Conditional) -> Floats:
        """(N,) each row's share of its patient, under the Gaussian of `given`."""
        return self.normalised(self.log_ratios + given.log_densities())[0]


def count(dimensions: Ints) -> Ints:
    """How many rows a patient becomes, for each number of gaps in columns with splines."""
    sizes = np.ones(dimensions.max(initial=0) + 1, np.intp)
    for d in np.unique(dimensions[dimensions > 0]).tolist():
        sizes[d] = len(rule(d)[1])
    return sizes[dimensions]


@cache
def rule(d: int) -> tuple[Floats, Floats]:
    """(K, d) points for a standard normal, and their weights. Moments to the third are exact."""
    if d in NODES:
        along, shares = np.polynomial.hermite_e.hermegauss(NODES[d])
        weights = np.prod([*product(shares / shares.sum(), repeat=d)], axis=1)
        return np.array([*product(along, repeat=d)]), weights
    # Of some sets of opposite pairs, the one whose fourth moments are nearest to a normal's.
    size = max(12, 2 * d)
    halves = np.linalg.qr(np.random.default_rng(d).standard_normal((TRIES, size, d)))[0] * size**0.5
    errors = (halves**2).mT @ halves**2 / size - 1 - 2 * np.eye(d)
    best = halves[np.argmin(np.sum(errors**2, axis=(1, 2)))]
    return np.vstack([best, -best]), np.full(2 * size, 0.5 / size)
