"""How far each centre's values lie from what the rest of a row predicts.

Each incomplete column's regression on the others gets a random intercept. A centre with few values
is shrunk towards the others, and one that never measures the column borrows their regression.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.centres import Numbered, likeliest_sd, places, shrunk
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows

# A column is left out of another's regression if it is missing in this share of the other's gaps.
TOGETHER = 0.5
# The centres are never taken to explain more than this share of a gap's variance.
MOST_EXPLAINED = 0.95
# With fewer values a centre has no effect of its own, which would all but tell them.
LEAST_VALUES = 5


@dataclass(frozen=True)
class CentreMeans:
    """On the working scale. The last row of either table stands for a centre that is not known."""

    names: list[Any]
    effects: Floats  # (centres + 1, p)
    variances: Floats  # (centres + 1, p) of those effects

    @classmethod
    def fit(cls, model: Gaussian, Z: Floats, centres: Numbered) -> "CentreMeans":
        size, missing = len(centres.names), np.isnan(Z)
        effects, variances = np.zeros((2, size + 1, Z.shape[1]))
        for k, residuals in _residuals(model, Z, missing).items():
            seen = ~missing[:, k] & (centres.codes >= 0)
            codes, own = centres.codes[seen], residuals[seen]
            counts = np.bincount(codes, minlength=size)
            spare = len(own) - np.count_nonzero(counts)
            if np.count_nonzero(counts) < 2 or spare < 2 or own.std() < 0.01:
                continue
            sums = np.bincount(codes, own, size)
            within = max(float((own @ own - sums @ (sums / np.maximum(counts, 1))) / spare), 1e-4)
            sd = likeliest_sd(sums / within, counts / within)
            effects[:-1, k], variances[:-1, k] = shrunk(sums / within, counts / within, sd)
            few = np.r_[counts < LEAST_VALUES, True]
            effects[few, k], variances[few, k] = 0.0, sd**2
        return cls(centres.names, effects, variances)

    def places(self, centres: Any, n: int) -> Ints:
        return places(self.names, centres, n)

    def narrowed(self, variance: Floats, places: Ints) -> Floats:
        """(n, p) the gaps' variances, less what is known of their centres."""
        known = self.variances[-1] - self.variances[places]
        return np.maximum(variance - known, (1 - MOST_EXPLAINED) * variance)

    def only(self, names: list[Any]) -> Self:
        """With nothing of the other centres."""
        wanted = {*names}
        kept = [k for k, name in enumerate(self.names) if name in wanted]
        return replace(
            self,
            names=[self.names[k] for k in kept],
            effects=self.effects[[*kept, -1]],
            variances=self.variances[[*kept, -1]],
        )


def _residuals(model: Gaussian, Z: Floats, missing: Mask) -> dict[int, Floats]:
    """For each incomplete column, from its regression on those that its gaps mostly have.

    With G the column and those that go missing with it, they are K_GG⁻¹ (K d)_G.
    """
    gappy = np.flatnonzero(missing.any(axis=0))
    if not gappy.size:
        return {}
    precision, gaps = np.linalg.inv(model.covariance), missing[:, gappy].astype(np.float32)
    both, weights = gaps.T @ gaps, np.zeros((len(precision), len(gappy)))
    for i, k in enumerate(gappy):
        group = gappy[both[i] >= TOGETHER * both[i, i]]
        weights[:, i] = precision[:, group] @ np.linalg.solve(
            precision[np.ix_(group, group)], 1.0 * (group == k)
        )
    parts = [condition(model, Rows.of(part)).residual @ weights for part in arrays.blocks(Z)]
    return dict(zip(gappy.tolist(), np.concatenate(parts).T, strict=True))
