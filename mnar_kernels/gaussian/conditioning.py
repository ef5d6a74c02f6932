"""The tilted Gaussian, and the distribution of each row's gaps given the rest of the row.

With r a row's centred missing indicators,

    x | r ~ N(μ + Σ Γ r, Σ).

Γ = 0 is the ordinary Gaussian. With K = Σ⁻¹, a row's gaps M and its observed residual d,

    Cov[x_M | x_O] = C = K_MM⁻¹,   E[d_M | x_O] = -C K_MO d,   |Σ_OO| = |Σ| |K_MM|,

so only k × k blocks are inverted, one for each pattern.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.gaussian.patterns import Batch, Rows
from mnar_kernels.interruption import checkpoint

LOG_2PI = float(np.log(2 * np.pi))
LARGE_BLOCK = 12
# From this many blocks on, it pays to invert them together, a pivot at a time.
MANY_BLOCKS = 48
_SIGNS = np.array([[1.0, -1.0], [-1.0, 1.0]])


@dataclass(frozen=True)
class Gaussian:
    """Only the q self-masked columns have a slope: Γ[j, j] for j in `tilted`."""

    mean: Floats  # (p,)
    covariance: Floats  # (p, p)
    tilted: Ints  # (q,)
    rates: Floats  # (q,) their shares missing, which centre the indicators
    slopes: Floats  # (q,)

    @classmethod
    def plain(cls, mean: Floats, covariance: Floats) -> "Gaussian":
        return cls(mean, covariance, np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))

    def with_tilt(self, tilted: Ints, rates: Floats) -> "Gaussian":
        """The same model with these columns' slopes free, and zero for now."""
        return replace(self, tilted=tilted, rates=rates, slopes=np.zeros(len(tilted)))

    def centred(self) -> "Gaussian":
        """The model of the residuals from `row_means`."""
        return Gaussian.plain(np.zeros(len(self.mean)), self.covariance)

    def marginal(self, columns: Ints) -> "Gaussian":
        """The model of some sorted columns, which must include the tilted ones."""
        return replace(
            self,
            mean=self.mean[columns],
            covariance=self.covariance[np.ix_(columns, columns)],
            tilted=np.searchsorted(columns, self.tilted),
        )

    def indicators(self, missing: Mask) -> Floats:
        return missing[:, self.tilted] - self.rates

    def row_means(self, missing: Mask) -> Floats:
        """(n, p), or (1, p) where every row has the same mean."""
        if not self.tilted.size:
            return self.mean[None]
        return self.mean + (self.indicators(missing) * self.slopes) @ self.covariance[self.tilted]


class Moments(NamedTuple):
    """Expected sums over the rows, of their residuals e and indicators r."""

    total: Floats  # Σ e
    by_indicator: Floats  # Σ e rᵀ
    scatter: Floats  # Σ e eᵀ


@dataclass(frozen=True)
class Conditional:
    """Every row's gaps given its observed cells. C is padded with zeros to p × p below."""

    model: Gaussian
    rows: Rows
    precision: Floats  # (p, p)
    residual: Floats  # (n, p) expected x minus the row's mean
    blocks: list[Floats]  # for each batch, C of its patterns: (g, k, k)
    log_det: Floats  # (n,) of each row's observed covariance
    summed: Floats | None  # (p, p) the rows' total C, where it was kept in place of `blocks`

    def by_batch(self) -> Iterator[tuple[Batch, Floats]]:
        """Each batch of rows, with the C of its patterns."""
        if self.summed is not None:
            raise ValueError("These rows were conditioned with sums_only, which keeps no row's C.")
        return zip(self.rows.batches, self.blocks, strict=True)

    def means(self) -> Floats:
        """(n, p) the observed values, with conditional means in the gaps."""
        return self.residual + self.model.row_means(self.rows.missing)

    def variances(self) -> Floats:
        """(n, p) the diagonal of each row's C."""
        out = np.zeros(self.residual.shape)
        for batch, block in self.by_batch():
            out.ravel()[batch.flat] = batch.by_row(np.diagonal(block, axis1=1, axis2=2))
        return out

    def times(self, vector: Floats) -> Floats:
        """(n, p) each row's C times one vector."""
        out = np.zeros(self.residual.shape)
        for batch, block in self.by_batch():
            out.ravel()[batch.flat] = batch.by_row(_each(block, vector[batch.cells]))
        return out

    def covariance_sum(self, weights: Floats) -> Floats:
        """(p, p) the weighted sum of the rows' C."""
        p = len(self.precision)
        total = np.zeros(p * p)
        for batch, block in self.by_batch():
            total += _weighted_sum(batch, batch.pairs(p), block, weights, p)
        return total.reshape(p, p)

    @cached_property
    def total_covariance(self) -> Floats:
        """`covariance_sum` by the rows' weights."""
        return self.covariance_sum(self.rows.weights) if self.summed is None else self.summed

    def pattern_covariances(self) -> list[sparse.csr_array]:
        """For each batch, its patterns' flattened C as the rows of a g × p² matrix."""
        p, matrices = len(self.precision), []
        for batch, block in self.by_batch():
            starts = np.arange(len(block) + 1) * block[0].size
            entries = block.ravel(), batch.pairs(p).ravel(), starts
            matrices.append(sparse.csr_array(entries, shape=(len(block), p * p)))
        return matrices

    def noise(self, rng: np.random.Generator) -> Floats:
        """(n, p) one draw from N(0, C) for each row."""
        out = np.zeros(self.residual.shape)
        for batch, block in self.by_batch():
            factor = batch.by_row(np.linalg.cholesky((block + block.mT) / 2))
            out.ravel()[batch.flat] = _each(factor, rng.standard_normal(batch.flat.shape))
        return out

    def distances(self) -> Floats:
        """(n,) squared Mahalanobis distances of the observed cells."""
        squared: Floats = np.einsum("ij,ij->i", self.residual @ self.precision, self.residual)
        return squared

    def log_densities(self) -> Floats:
        """(n,) log-likelihood of each row's observed cells."""
        return -0.5 * (self.distances() + self._normaliser())

    @cached_property
    def log_likelihood(self) -> float:
        return -0.5 * float(np.vdot(self.precision, self._squares) + self._normaliser().sum())

    @cached_property
    def moments(self) -> Moments:
        rows = self.rows
        indicators = self.model.indicators(rows.missing) * rows.unit[:, None]
        scatter = self._squares + self.total_covariance
        return Moments(rows.unit @ self.residual, self.residual.T @ indicators, scatter)

    @cached_property
    def _squares(self) -> Floats:
        return self.residual.T @ self.residual

    def _normaliser(self) -> Floats:
        observed = np.full(len(self.log_det), len(self.precision))
        for batch in self.rows.batches:
            observed[batch.rows] -= batch.cells.shape[1]
        return self.rows.weights * (self.log_det + LOG_2PI * observed)


def condition(model: Gaussian, rows: Rows, *, sums_only: bool = False) -> Conditional:
    """Raises LinAlgError where the covariance is not positive definite.

    A fit needs `sums_only`, and on a wide table the patterns' C would take gigabytes.
    """
    checkpoint()
    factor = np.linalg.cholesky(model.covariance)
    whitener = np.linalg.inv(factor)
    precision = whitener.T @ whitener
    # One product gives unit × (μ + ΣΓr) for every row.
    shifts, factors = model.mean[None], rows.unit[:, None]
    if model.tilted.size:
        shifts = np.vstack([shifts, model.slopes[:, None] * model.covariance[model.tilted]])
        residual = np.hstack([factors, factors * model.indicators(rows.missing)]) @ -shifts
    else:
        residual = factors * -shifts
    residual += rows.values
    cells = residual.ravel()
    for batch in rows.batches:
        cells[batch.flat] = 0.0
    pull = _at_gaps(rows, residual @ precision[:, rows.gappy]).ravel()
    log_det = np.full(len(residual), 2 * np.log(factor.diagonal()).sum())
    p = len(precision)
    blocks, summed = [], np.zeros((p, p)) if sums_only else None
    for batch in rows.batches:
        pairs = batch.pairs(p)
        block, block_log_det = _invert(precision.take(pairs))
        cells[batch.flat] = -_each(batch.by_row(block), pull[batch.flat])
        log_det[batch.rows] += block_log_det[batch.pattern]
        if summed is None:
            blocks.append(block)
        else:
            summed += _weighted_sum(batch, pairs, block, rows.weights, p).reshape(p, p)
    return Conditional(model, rows, precision, residual, blocks, log_det, summed)


def _at_gaps(rows: Rows, gappy: Floats) -> Floats:
    """(n, p) from the `gappy` columns alone. The others are never read."""
    if gappy.shape == rows.values.shape:
        return gappy
    whole = np.empty(rows.values.shape)
    whole[:, rows.gappy] = gappy
    return whole


def _weighted_sum(batch: Batch, pairs: Ints, block: Floats, weights: Floats, p: int) -> Floats:
    shares = np.bincount(batch.pattern, weights[batch.rows])
    total = np.bincount(pairs.ravel(), (block * shares[:, None, None]).ravel(), p * p)
    return total.astype(float, copy=False)


def _invert(blocks: Floats) -> tuple[Floats, Floats]:
    """Inverses and log-determinants of a stack of positive definite matrices."""
    if blocks.shape[1] == 1 and blocks.min() > 0:
        return 1 / blocks, np.log(blocks[:, 0, 0])
    if blocks.shape[1] == 2:
        return _invert_pairs(blocks)
    if blocks.shape[1] >= LARGE_BLOCK:
        return _invert_large(blocks)
    if len(blocks) >= MANY_BLOCKS:
        return _invert_many(blocks)
    diagonals = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)
    return np.linalg.inv(blocks), 2 * np.log(diagonals).sum(axis=1)


def _invert_pairs(blocks: Floats) -> tuple[Floats, Floats]:
    determinants = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] ** 2
    if not min(determinants.min(), blocks[:, 0, 0].min()) > 0:
        raise np.linalg.LinAlgError("A block is not positive definite.")
    return blocks[:, ::-1, ::-1] * _SIGNS / determinants[:, None, None], np.log(determinants)


def _invert_many(blocks: Floats) -> tuple[Floats, Floats]:
    """By the sweep operator, with the stack on the last axis. LAPACK spends longer on each call."""
    swept, k = blocks.transpose(1, 2, 0).copy(), blocks.shape[1]
    pivots, product = np.empty((k, len(blocks))), np.empty(swept.shape)
    for j in range(k):
        pivots[j] = swept[j, j]
        if not pivots[j].min() > 0:
            raise np.linalg.LinAlgError("A block is not positive definite.")
        row = swept[j] / pivots[j]
        swept -= np.multiply(swept[j, :, None], row, out=product)
        swept[j], swept[:, j], swept[j, j] = row, row, -1 / pivots[j]
    return np.negative(swept.transpose(2, 0, 1), order="C"), np.log(pivots).sum(axis=0)


def _invert_large(blocks: Floats) -> tuple[Floats, Floats]:
    """By halves, through the Schur complement: matrix products run far faster than LU does."""
    h = blocks.shape[1] // 2
    first, first_log_det = _invert(blocks[:, :h, :h])
    lean = first @ blocks[:, :h, h:]
    second, second_log_det = _invert(blocks[:, h:, h:] - blocks[:, h:, :h] @ lean)
    corner, inverse = lean @ second, np.empty_like(blocks)
    np.add(first, corner @ lean.mT, out=inverse[:, :h, :h])
    np.negative(corner, out=inverse[:, :h, h:])
    np.negative(corner.mT, out=inverse[:, h:, :h])
    inverse[:, h:, h:] = second
    return inverse, first_log_det + second_log_det


def _each(matrices: Floats, vectors: Floats) -> Floats:
    product: Floats = np.einsum("rij,rj->ri", matrices, vectors)
    return product
