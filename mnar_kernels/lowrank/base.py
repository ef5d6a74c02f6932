"""What the low-rank imputers share."""

from typing import Any

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Floats
from mnar_kernels.imputer import Imputer
from mnar_kernels.lowrank.proximal import Minimum


class LowRankImputer(Imputer):
    """A table is a low-rank signal Θ plus noise. A subclass says how to place rows in it."""

    def reconstruct(self, X: Any) -> Floats:
        """The signal Θ of every cell, observed or not, in the data's units."""
        matrix, scaling = arrays.as_matrix(self, X), self.margins_.scaling
        theta, result = self._signal(scaling.encode(matrix)), scaling.with_constants(matrix)
        for k, j in enumerate(scaling.active):
            result[:, j] = scaling.decode(theta[:, k], k)
        return result

    def _signal(self, Z: Floats) -> Floats:
        raise NotImplementedError

    def _predict(self, Z: Floats) -> tuple[Floats, Floats]:
        return self._signal(Z), np.broadcast_to(self.residual_variances_, Z.shape)

    def _needs_second_opinion(self, Z: Floats) -> bool:
        return self.penalty is None

    def _adopt(self, Z: Floats, minimum: Minimum) -> None:
        self.factors_, self.rank_ = minimum.factors, len(minimum.factors.loadings)
        self.converged_, self.n_iter_ = minimum.converged, minimum.n_iter
        self.residual_variances_ = np.nanmean((Z - minimum.theta[:, : Z.shape[1]]) ** 2, axis=0)


def check_positive(name: str, value: float | None, *, or_zero: bool = False) -> None:
    """Raise a ValueError unless the argument `name` is positive or None."""
    if value is not None and not (0 < value < np.inf or (or_zero and value == 0)):
        raise ValueError(f"{name} must be positive, or None to choose it from the data.")


def mask_columns(Z: Floats, columns: arrays.Ints, weight: float) -> Floats:
    """[Y | Ω]: the table, and beside it whether each of `columns` is observed."""
    return np.hstack([Z, weight * ~np.isnan(Z[:, columns])])


def incomplete(Z: Floats) -> arrays.Ints:
    return np.flatnonzero(np.isnan(Z).any(axis=0))


def mask_weight(scale: bool) -> float:
    """Beside standardised columns, a mask that is half missing gets unit variance.

    Standardising each mask would give a rare gap such leverage that its fill runs away.
    """
    return 2.0 if scale else 1.0
