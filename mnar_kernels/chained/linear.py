"""A normal regression whose density is multiplied by the outcome's likelihood.

    p(x | u, y) ∝ N(x; bᵀu, σ²) p(y | x, the row's other values).

That is the form which the outcome's model implies (Bartlett, Seaman, White and Carpenter, 2015).
It is conditional on the outcome, so it can be fitted to the rows where x was observed, also when
the outcome causes the gaps. U is (p, n), with ones in its first row.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mnar_kernels.arrays import Floats
from mnar_kernels.chained.choosing import choose_by_logs

# Per row, and in all. They only matter where predictors are collinear.
RIDGE, LEAST_RIDGE = 1e-5, 1e-3
LEAST_SD = 1e-4
MAX_ITER = 12
# Numbers in one range of rows, so that they stay in the processor's cache.
RANGE_NUMBERS = 120_000


class Rule(NamedTuple):
    """For a standard normal: nodes and weights for its moments, and a lattice for its draws."""

    nodes: Floats  # (K, 1)
    weights: Floats
    spacing: float

    @classmethod
    def of(cls, nodes: Floats, weights: Floats, spacing: float) -> "Rule":
        return cls(nodes.astype(np.float32)[:, None], weights.astype(np.float32)[:, None], spacing)


_GRID = np.linspace(-5, 5, 41)
COARSE = Rule.of(*np.polynomial.hermite_e.hermegauss(7), 0.75)
FINE = Rule.of(_GRID, np.exp(-(_GRID**2) / 2), 0.25)


class OutcomeLogs(NamedTuple):
    logs: Callable[[Floats, slice], Floats]  # the outcome's (K, r), at values of x in some rows
    rule: Rule = COARSE


class RowMoments(NamedTuple):
    """Of each row's value, given all else."""

    means: Floats
    shares: Floats  # its variance, as a share of σ²


class Normal(NamedTuple):
    coefficients: Floats  # b
    sd: float  # σ

    def centres(self, U: Floats) -> Floats:
        return self.coefficients.astype(U.dtype) @ U

    def moments(self, U: Floats, likelihood: OutcomeLogs | None) -> RowMoments:
        """By quadrature."""
        centres = self.centres(U)
        if likelihood is None:
            return RowMoments(centres, np.ones_like(centres))
        nodes, weights, _ = likelihood.rule
        powers = (weights * nodes ** np.arange(3, dtype=np.float32)).T
        mass, first, second = sums = np.empty((3, len(centres)), centres.dtype)
        for rows in _row_ranges(len(centres), len(nodes)):
            logs = likelihood.logs(centres[rows] + self.sd * nodes, rows)
            logs -= logs.max(axis=0)
            sums[:, rows] = powers @ np.exp(logs, out=logs)
        first /= mass
        return RowMoments(centres + self.sd * first, second / mass - first**2)

    def draw(self, U: Floats, likelihood: OutcomeLogs | None, rng: np.random.Generator) -> Floats:
        """A point of a randomly placed lattice, chosen by its density, is an all but exact draw."""
        centres = self.centres(U)
        if likelihood is None:
            return centres + self.sd * rng.standard_normal(len(centres))
        spacing = likelihood.rule.spacing
        lattice = np.arange(-6, 6, spacing, dtype=np.float32)[:, None]
        drawn = np.empty(len(centres))
        for rows in _row_ranges(len(centres), len(lattice)):
            scores = lattice + spacing * rng.random(len(drawn[rows]), np.float32)
            values = centres[rows] + self.sd * scores
            chosen = choose_by_logs(likelihood.logs(values, rows) - scores**2 / 2, rng)
            drawn[rows] = values[chosen, np.arange(len(chosen))]
        return drawn


def _row_ranges(n: int, per_row: int) -> Iterator[slice]:
    size = RANGE_NUMBERS // per_row
    return (slice(start, start + size) for start in range(0, n, size))


def fit_normal(
    U: Floats,
    x: Floats,
    weights: Floats,
    likelihood: OutcomeLogs | None = None,
    start: Normal | None = None,
) -> tuple[Normal, RowMoments]:
    """The fit, and its rows' moments. Each step matches the moments of the residuals."""
    (p, n), gram = U.shape, np.zeros((len(U),) * 2)
    total = float(weights.sum())
    ridge = np.r_[0.0, np.full(p - 1, RIDGE * total + LEAST_RIDGE)]
    for rows in _row_ranges(n, p):
        scaled = U[:, rows] * np.sqrt(weights[rows])
        gram += scaled @ scaled.T
    factor = linalg.lu_factor(gram + np.diag(ridge))
    # Least squares understates σ² by p/n, and under bootstrap weights by twice that.
    count = total * max(1 - p * float(weights @ weights) / total**2, 0.25)
    if likelihood is None or start is None:
        b = linalg.lu_solve(factor, U @ (weights * x))
        means = b.astype(U.dtype) @ U
        start = Normal(b, max(float(weights @ (x - means) ** 2 / count) ** 0.5, LEAST_SD))
        if likelihood is None:
            return start, RowMoments(means, np.ones_like(means))
    model = start
    for _ in range(MAX_ITER):
        means, shares = model.moments(U, likelihood)
        share, residuals = max(float(weights @ shares) / total, 0.05), x - means
        moved = linalg.lu_solve(factor, U @ (weights * residuals) - ridge * model.coefficients)
        change = moved.astype(U.dtype) @ U
        means += change
        sd = max(float(weights @ (x - means) ** 2 / count / share) ** 0.5, LEAST_SD)
        # In squared standard errors. What a step leaves is a small part of the step, and the
        # smaller, the less the outcome tells.
        length = moved @ gram @ moved / (share * sd**2) + 2 * n * np.log(sd / model.sd) ** 2
        model = Normal(model.coefficients + moved / max(share, 0.6), sd)
        if length * np.clip(8 * abs(1 - share), 0.4, 1.0) ** 2 < p + 1:
            break
    return model, RowMoments(means, shares)
