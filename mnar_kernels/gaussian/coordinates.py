"""Coordinates in which the Gaussian likelihood is nearly a unit sphere."""

from dataclasses import dataclass, replace

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments
from mnar_kernels.gaussian.information import SLOPE_PRIOR_SD, information


@dataclass(frozen=True)
class Prior:
    """Imagined rows that keep Σ invertible: their number and their scatter. Usually none."""

    count: float
    scatter: Floats  # (p, p)

    def log_density(self, given: Conditional) -> float:
        """Up to a constant, and with the slopes' prior."""
        model = given.model
        log_det = np.linalg.slogdet(model.covariance)[1] if self.count else 0.0
        slopes = model.slopes @ model.slopes / SLOPE_PRIOR_SD**2
        return -0.5 * float(self.count * log_det + np.vdot(given.precision, self.scatter) + slopes)


class Coordinates:
    """A chart round a starting model, in which one unit is about one standard error.

    μ and the slopes are whitened by their information. The precision is K = UᵀU with U = T U₀,
    where U₀ whitens the start and T is lower triangular. Columns are taken from the best observed
    to the worst, so row j of T moves only the regression of column j on those before it, about
    which the information is close to the number of times that j was observed.
    """

    def __init__(self, start: Conditional, prior: Prior) -> None:
        self.start, self.prior = start.model, prior
        counts = start.rows.observed_counts + prior.count
        order = np.argsort(-counts, kind="stable")
        self.whitener = np.empty_like(start.precision)
        self.whitener[:, order] = np.linalg.inv(
            np.linalg.cholesky(self.start.covariance[np.ix_(order, order)])
        )
        self.triangle = np.tril_indices(len(order))
        self.on_diagonal = self.triangle[0] == self.triangle[1]
        self.steps = 1 / np.sqrt(counts[order][self.triangle[0]] * (1 + self.on_diagonal))
        self.mean_steps = inverse_root(information(start, with_covariance=False))
        self.size = len(self.mean_steps) + len(self.steps)

    def model(self, point: Floats) -> Gaussian:
        p, split = len(self.whitener), len(self.mean_steps)
        moves = self.mean_steps @ point[:split]
        root = np.linalg.inv(self._factor(point) @ self.whitener)
        return replace(
            self.start,
            mean=self.start.mean + moves[:p],
            slopes=self.start.slopes + moves[p:],
            covariance=root @ root.T,
        )

    def gradient(self, point: Floats, given: Conditional, moments: Moments) -> Floats:
        """Fisher's identity, from the expected residuals e and their expected scatter S:

        ∂μ = K Σe,   ∂Γ = Σ e rᵀ,   ∂K = ½ (nΣ - S - BΣ - ΣBᵀ) with B = ∂Γ Γᵀ.
        """
        model, rows, (total, by_tilt, scatter) = given.model, given.rows, moments
        by_slope = by_tilt[model.tilted, np.arange(len(model.tilted))]
        by_slope -= model.slopes / SLOPE_PRIOR_SD**2
        by_means = np.concatenate([given.precision @ total, by_slope])
        lean = (by_tilt * model.slopes) @ model.covariance[model.tilted]
        count = rows.unit @ rows.unit + self.prior.count
        by_precision = count * model.covariance - scatter - self.prior.scatter - lean - lean.T
        factor = self._factor(point)
        by_factor = (factor @ self.whitener @ by_precision @ self.whitener.T)[self.triangle]
        by_factor[self.on_diagonal] *= factor.diagonal()
        return np.concatenate([by_means @ self.mean_steps, by_factor * self.steps])

    def _factor(self, point: Floats) -> Floats:
        entries = point[len(self.mean_steps) :] * self.steps
        entries[self.on_diagonal] = np.exp(np.clip(entries[self.on_diagonal], -20, 20))
        factor = np.zeros_like(self.whitener)
        factor[self.triangle] = entries
        return factor


def inverse_root(curvature: Floats) -> Floats:
    """R with Rᵀ curvature R = I. A negative or vanishing curvature is taken as mildly positive."""
    size = np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    root: Floats = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12)) / size[:, None]
    return root
