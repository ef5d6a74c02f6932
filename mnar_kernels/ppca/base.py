"""Probabilistic PCA: rows are N(α, BᵀB + σ²I), with B of shape (rank, p)."""

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.imputer import Imputer


def principal_model(
    mean: Floats, covariance: Floats, rank: int, noise: float | None
) -> tuple[Gaussian, Floats, float]:
    """The model, B (equation 12) and σ², which is by default the mean trailing eigenvalue."""
    values, vectors = np.linalg.eigh(covariance)
    values, axes = values[::-1], vectors.T[::-1]
    if noise is None:
        noise = float(values[rank:].mean()) if rank < len(values) else 0.0
    noise = max(noise, 1e-9 * float(values.max(initial=1e-9)))
    loadings = np.sqrt(np.maximum(values[:rank] - noise, 0.0))[:, None] * axes[:rank]
    return Gaussian.plain(mean, loadings.T @ loadings + noise * np.eye(len(mean))), loadings, noise


class PPCABase(Imputer):
    """`mean_`, `covariance_` and `loadings_` are in the data's units, logged where asked."""

    def _adopt(self, estimate: Gaussian, rank: int, noise: float | None) -> None:
        self.gaussian_, loadings, self.noise_variance_ = principal_model(
            estimate.mean, estimate.covariance, rank, noise
        )
        scaling, self.rank_ = self.margins_.scaling, rank
        to_units = np.eye(self.n_features_in_)[scaling.active] * scaling.scale[:, None]
        self.mean_ = scaling.constant.copy()
        self.mean_[scaling.active] = scaling.centre + scaling.scale * estimate.mean
        self.covariance_ = to_units.T @ estimate.covariance @ to_units
        self.loadings_ = loadings @ to_units

    def _needs_second_opinion(self, Z: Floats) -> bool:
        return self.rank is None

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        given = condition(self.gaussian_, Rows.of(Z))
        return given.means(), given.variances()
