"""Release 0.1's calls of the kernels other than the regression."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.drawing import choose, class_probabilities
from mnar_kernels.gaussian.evidence import Evidence
from mnar_kernels.gaussian.fitting import GaussianFit
from mnar_kernels.gaussian.mechanism_table import Shift
from mnar_kernels.gaussian.mechanisms import Verdict
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.gaussian.variance_inflation import VarianceInflation
from mnar_kernels.margins import Margins


def spread_rows(n: int, at_most: int) -> slice:
    """Every kth of `n` rows. `samples.sample_rows` takes a random one of each k instead."""
    return slice(None, None, max(1, -(-n // at_most)))


def draw(
    model: Gaussian,
    rows: Rows,
    margins: Margins,
    shifts: Floats,
    groups: Sequence[list[int]],
    rng: np.random.Generator,
) -> Floats:
    """(n, p) values for the gaps, in the data's units. Each of `groups` is one category.

    Numbers are drawn together, and moved by `shifts`. Each category is then drawn given those and
    the categories before it, so that cells which go missing together keep their association.
    """
    given = condition(model, rows)
    means, sd, noise = given.means(), np.sqrt(given.variances()), given.noise(rng)
    drawn = np.full(means.shape, np.nan)
    indicators = [k for group in groups for k in group]
    shifts = np.broadcast_to(shifts, means.shape)
    for k in sorted(set(range(means.shape[1])) - set(indicators)):
        gaps = np.flatnonzero(rows.missing[:, k])
        centre, spread = means[gaps, k] + shifts[gaps, k], sd[gaps, k]
        drawn[gaps, k] = margins.quantile(k, centre, spread, noise[gaps, k] / spread)
    origin, residual = means - given.residual, given.residual + noise
    residual[:, indicators] = np.where(rows.missing, np.nan, residual)[:, indicators]
    for group in groups:
        gaps = np.flatnonzero(rows.missing[:, group].any(axis=1))
        cells = np.ix_(gaps, np.array(group))
        expected = condition(model.centred(), Rows.of(residual[gaps])).residual[:, group]
        low, high = np.transpose([margins.working_limits(k) for k in group])
        chances = class_probabilities((origin[cells] + expected - low) / (high - low))
        chosen = choose(chances, rng)[:, None] == np.arange(1, len(group) + 1)
        residual[cells] = np.where(chosen, high, low) - origin[cells]
        drawn[cells] = np.where(chosen, margins.limits[1, group], margins.limits[0, group])
    return drawn


def _of(
    cls: type[VarianceInflation],
    fit: GaussianFit,
    Z: Floats,
    shifts: Mapping[int, Shift],
    refused: Mapping[int, Verdict],
    slope_covariance: Floats,
) -> VarianceInflation:
    """`of_fit`, with a further variance for each column whose declared shift was `refused`."""
    inflation = cls.of_fit(fit, Z, shifts, slope_covariance)
    for k, verdict in refused.items():
        inflation.added[k] = _unsettled(verdict.evidence) if verdict.evidence else 0.0
    return inflation


def _unsettled(evidence: Evidence) -> float:
    """A declared shift that was refused is not thereby known to be zero.

    Its error counts as far as self-masking fits the data, and its size as far as it fits best.
    """
    fits = special.expit(evidence.over_all / 2)
    best = special.expit(min(evidence.over_none, evidence.over_single, evidence.over_all) / 2)
    return fits * min(evidence.shift_error**2, 1.0) + best * min(evidence.shift**2, 4.0)


# `Doubt` must be the very class that imputers hold and store, so no subclass can carry its method.
_of.__module__ = VarianceInflation.__module__
VarianceInflation.of = classmethod(_of)  # type: ignore[attr-defined]
