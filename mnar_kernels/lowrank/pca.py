"""Regularised iterative PCA (Josse and Husson), its rank by cross-validation, and the noise.

With d the singular values of the completed, standardised table over √n, rank k keeps the share
1 - s²/d² of each of the first k components, where

    s² = min(d²ₖ₊₁, np / min(p, n-1) · Σ_{i>k} d²ᵢ / ((n-1-k)(p-k))).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mnar_kernels.arrays import Columns, Floats, Mask, Seed
from mnar_kernels.imputer import Ranges
from mnar_kernels.lowrank import tuning
from mnar_kernels.lowrank.base import LowRankImputer, incomplete, mask_columns, mask_weight
from mnar_kernels.lowrank.placing import place_gaussian
from mnar_kernels.lowrank.proximal import Factors, Minimum, principal_axes
from mnar_kernels.notes import Note

MAX_TUNED_RANK = 30
MEMORY = 6


class IterativePCAImputer(LowRankImputer):
    """`rank=None` cross-validates it. `add_mask` sets the incomplete columns' masks beside them."""

    def __init__(
        self,
        rank: int | None = None,
        add_mask: bool = False,
        *,
        scale: bool = True,
        tol: float = 1e-9,
        max_iter: int = 5000,
        log: Columns = (),
        bounds: Ranges = None,
        random_state: Seed = 0,
    ) -> None:
        self.rank = rank
        self.add_mask = add_mask
        self.scale = scale
        self.tol = tol
        self.max_iter = max_iter
        self.log = log
        self.bounds = bounds
        self.random_state = random_state

    def _fit(self, Z: Floats, y: Any) -> None:
        self.mask_ = incomplete(Z if self.add_mask else Z[:0]), mask_weight(self.scale)
        both, p = mask_columns(Z, *self.mask_), Z.shape[1]
        rank = chosen_rank(both, self.rank, self.scale, self.random_state, self.notes_, p)
        minimum, self.units_ = iterative_pca(both, rank, p * self.scale, self.tol, self.max_iter)
        self._adopt(Z, minimum)

    def _taken_as_mnar(self) -> list[int]:
        return list(self.mask_[0])

    def _needs_second_opinion(self, Z: Floats) -> bool:
        return self.rank is None

    def _signal(self, Z: Floats) -> Floats:
        both = mask_columns(Z, *self.mask_) / self.units_
        return (place_gaussian(self.factors_, both) * self.units_)[:, : Z.shape[1]]


def iterative_pca(
    Z: Floats,
    rank: int,
    scaled: int = 0,
    tol: float = tuning.TOLERANCE,
    max_iter: int = tuning.MAX_ITER,
    start: Floats | None = None,
) -> tuple[Minimum, Floats]:
    """The fixed point, and the units by which the first `scaled` columns were divided."""
    gaps = np.flatnonzero(np.isnan(Z))
    table = np.ascontiguousarray(
        np.where(np.isnan(Z), tuning.column_means(Z) if start is None else start, Z)
    )
    size, accelerator = np.linalg.norm(table - table.mean(axis=0)), _Anderson()
    n_iter, converged = 0, False
    while not converged and n_iter < max(max_iter, 1):
        theta, factors, units = _components(table, rank, scaled)
        current = table.ravel()[gaps]
        move = theta.ravel()[gaps] - current
        table.ravel()[gaps] = accelerator.next(current, move)
        n_iter, converged = n_iter + 1, bool(np.linalg.norm(move) <= tol * size)
    return Minimum(theta, factors, converged, n_iter), units


def _components(table: Floats, rank: int, scaled: int) -> tuple[Floats, Factors, Floats]:
    n, p = table.shape
    means = table.mean(axis=0)
    centred = table - means
    units = np.sqrt(np.einsum("ij,ij->j", centred, centred) / n + 1e-24)
    units[scaled:] = 1.0
    centred /= units
    values, axes = principal_axes(centred)
    variances = values**2 / n + 1e-300
    noise = variances[rank:].sum() * n * p / max(min(p, n - 1) * (n - 1 - rank) * (p - rank), 1)
    noise = min(noise, variances[rank:].max(initial=0.0))
    axes, kept = axes[:rank], variances[:rank]
    theta = centred @ (axes.T * (1 - noise / kept)) @ (axes * units) + means
    return theta, Factors(means / units, np.sqrt(kept - noise)[:, None] * axes, noise), units


class _Anderson:
    """Extrapolates a slow fixed-point iteration from its last few moves."""

    def __init__(self) -> None:
        self.moves: list[Floats] = []
        self.images: list[Floats] = []

    def next(self, current: Floats, move: Floats) -> Floats:
        if self.moves and move @ move > self.moves[-1] @ self.moves[-1]:
            self.moves, self.images = [], []  # the last leap did harm
        self.moves = [*self.moves[-MEMORY:], move]
        self.images = [*self.images[-MEMORY:], current + move]
        changes = np.diff(self.moves, axis=0)
        gram = changes @ changes.T
        ridge = 1e-4 * (move @ move) + 1e-300
        weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), changes @ move)
        return self.images[-1] - weights @ np.diff(self.images, axis=0)


def chosen_rank(
    Z: Floats,
    rank: int | None,
    scale: bool,
    seed: Seed,
    notes: list[Note],
    tested: int | None = None,
) -> int:
    """The rank given, as far as the table allows, or else the one that cross-validation prefers.

    Only the first `tested` columns are hidden and scored; any others are masks.
    """
    most = max(min(Z.shape[1] - 1, len(Z) - 2), 0)
    if rank is not None:
        if rank < 1:
            raise ValueError("rank must be at least 1, or None to choose it from the data.")
        if rank > most:
            text = f"The table allows a rank of {most} at most, so that was used."
            notes.append(Note(text, "rank_lowered"))
        return min(rank, most)
    sample, ranks = tuning.tuning_sample(Z), range(min(most, 1), min(most, MAX_TUNED_RANK) + 1)
    data, masks = np.hsplit(sample, [Z.shape[1] if tested is None else tested])

    def path(table: Floats, _: Mask) -> Iterator[Floats]:
        both, scaled = np.hstack([table, masks]), table.shape[1] * scale
        return tuning.warm_started(lambda k, at: iterative_pca(both, k, scaled, start=at)[0], ranks)

    return tuning.cross_validate(data, ranks, path, seed)


def noise_variance(Z: Floats, rank: int) -> float:
    """The residual sum of squares at this rank, over the observed cells less the parameters.

    On a complete table without intercepts the divisor is the paper's np - nr - rp + r².
    """
    sample = tuning.tuning_sample(Z)
    p, observed = sample.shape[1], ~np.isnan(sample)
    table = np.where(observed, sample, iterative_pca(sample, rank, tol=1e-5)[0].theta)
    values, _ = principal_axes(table - table.mean(axis=0))
    # A row cannot spend more parameters than it has cells.
    freedom = np.maximum(observed.sum(axis=1) - rank, 0).sum() - (p - rank) * (rank + 1)
    total = float(np.sum(values**2)) / max(observed.sum(), 1)
    estimate = float(np.sum(values[rank:] ** 2)) / freedom if freedom > 0 else total / 2
    return max(estimate, 1e-6 * total, 1e-300)
