"""What a filled cell's interval must allow for, beyond the cell's conditional variance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.fitting import GaussianFit
from mnar_kernels.gaussian.mechanism_table import Shift
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.samples import FOR_SUBGROUPS, sample_of

# A shift extrapolates into values that nobody saw, and its standard error assumes that the model
# holds there. This share of the shift is added as an SD. It is an assumption, not an estimate.
EXTRAPOLATION = 0.25


@dataclass(frozen=True)
class VarianceInflation:
    """From a gap's conditional variance to the variance of its prediction interval."""

    factor: Floats  # (p,) multiplies each column's conditional variance
    added: Floats  # (p,) is added to it
    slopes: Floats  # (q, p) a root of the slopes' covariance, padded with zeros

    @classmethod
    def of_fit(
        cls, fit: GaussianFit, Z: Floats, shifts: Mapping[int, Shift], slope_covariance: Floats
    ) -> "VarianceInflation":
        model, p = fit.model, Z.shape[1]
        # A regression on p columns, learnt from m rows, errs by about 2p/m more than it seems to.
        factor = 1 + 2 * p / (np.sum(~np.isnan(Z), axis=0) + fit.prior.count)
        added, slopes = np.zeros(p), np.zeros((len(model.tilted), p))
        slopes[:, model.tilted] = np.linalg.cholesky(slope_covariance).T
        if model.tilted.size:
            given = condition(model, Rows.of(sample_of(Z, FOR_SUBGROUPS)))
            for k, slope in zip(model.tilted.tolist(), model.slopes, strict=True):
                factor[k] *= _long_tail(given, k, slope)
                added[k] = (EXTRAPOLATION * shifts[k].size) ** 2
        return cls(factor, added, slopes)

    def variances(self, given: Conditional) -> Floats:
        """(n, p). A slope moves a row's gaps by its column of their conditional covariance."""
        total = given.variances() * self.factor + self.added
        for root in self.slopes:
            total += given.times(root) ** 2
        return total


def assumed_shifts(model: Gaussian, slope_covariance: Floats, Z: Floats) -> dict[int, Shift]:
    """The shift of each tilted column: its slope times its gaps' mean conditional variance."""
    given = condition(model, Rows.of(sample_of(Z, FOR_SUBGROUPS) if model.tilted.size else Z[:0]))
    variances, shifts = given.variances(), {}
    for a, k in enumerate(model.tilted.tolist()):
        gaps = given.rows.missing[:, k]
        noise = variances[gaps, k].mean() if gaps.any() else 1 / given.precision[k, k]
        shifts[k] = Shift(
            float(noise * model.slopes[a]), float(noise * slope_covariance[a, a] ** 0.5)
        )
    return shifts


def _long_tail(given: Conditional, k: int, slope: float) -> float:
    """A tilt γ adds γκ₃ to a variance. A Gaussian has no κ₃, but real residuals do.

    It is trusted to widen an interval, never to narrow one.
    """
    residuals = (given.residual @ given.precision[k])[~given.rows.missing[:, k]]
    lean = slope * stats.skew(residuals) / np.sqrt(given.precision[k, k])
    return 1 + float(np.clip(np.nan_to_num(lean), 0, 10))
