"""How far each centre's values lie from what the rest of a row predicts.

Each incomplete column's regression on the others gets a random intercept. A centre with few values
is shrunk towards the others, and one that never measures the column borrows their regression.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.centres import CentreCodes, likeliest_sd, numbered, shrunk
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.patterns import Rows

# A column is left out of another's regression if it is missing in this share of the other's gaps.
TOGETHER = 0.5
# The centres are never taken to explain more than this share of a gap's variance.
MOST_EXPLAINED = 0.95
# With fewer values a centre has no effect, which would all but tell them.
LEAST_VALUES = 5


@dataclass(frozen=True)
class CentreMeans:
    """On the working scale. The last row of either table stands for a centre that is not known."""

    names: list[Any]
    effects: Floats  # (centres + 1, p)
    variances: Floats  # (centres + 1, p) of those effects

    @classmethod
    def fit(cls, model: Gaussian, Z: Floats, centres: CentreCodes) -> "CentreMeans":
        return cls.of_sums(centres.names, Residuals.of(model, Z).sums(Z, centres))

    @classmethod
    def of_sums(cls, names: list[Any], every: Floats) -> "CentreMeans":
        """From `Residuals.sums`."""
        effects, variances = np.zeros((2, len(names) + 1, len(every)))
        for k, (counts, sums, squares) in enumerate(every):
            n, measuring = counts.sum(), np.count_nonzero(counts)
            if measuring < 2 or n - measuring < 2 or squares.sum() - sums.sum() ** 2 / n < 1e-4 * n:
                continue
            left = squares.sum() - sums @ (sums / np.maximum(counts, 1))
            within = max(float(left / (n - measuring)), 1e-4)
            sd = likeliest_sd(sums / within, counts / within)
            effects[:-1, k], variances[:-1, k] = shrunk(sums / within, counts / within, sd)
            few = np.r_[counts < LEAST_VALUES, True]
            effects[few, k], variances[few, k] = 0.0, sd**2
        return cls(names, effects, variances)

    def places(self, centres: Any, n: int) -> Ints:
        """(n,) each label's position among the names, and -1 for one that is not there."""
        if centres is None:
            return np.full(n, -1)
        labelled, known = numbered(centres, n), {name: k for k, name in enumerate(self.names)}
        return np.array([*(known.get(name, -1) for name in labelled.names), -1])[labelled.codes]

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


class Residuals(NamedTuple):
    """Of each incomplete column, from its regression on those that its gaps mostly have.

    With G the column and those that go missing with it, they are K_GG⁻¹ (K d)_G.
    """

    model: Gaussian
    gappy: Ints
    weights: Floats  # (p, gappy) of d

    @classmethod
    def of(cls, model: Gaussian, Z: Floats) -> "Residuals":
        missing = np.isnan(Z)
        gappy = np.flatnonzero(missing.any(axis=0))
        precision, gaps = np.linalg.inv(model.covariance), missing[:, gappy].astype(np.float32)
        both, weights = gaps.T @ gaps, np.zeros((len(precision), len(gappy)))
        for i, k in enumerate(gappy):
            group = gappy[both[i] >= TOGETHER * both[i, i]]
            weights[:, i] = precision[:, group] @ np.linalg.solve(
                precision[np.ix_(group, group)], 1.0 * (group == k)
            )
        return cls(model, gappy, weights)

    def sums(self, Z: Floats, centres: CentreCodes) -> Floats:
        """(p, 3, centres) their number, sum and sum of squares. They add up over sets of rows."""
        size, codes = len(centres.names), centres.codes
        found = np.zeros((Z.shape[1], 3, size))
        if not self.gappy.size:
            return found
        given = (condition(self.model, Rows.of(part)) for part in arrays.blocks(Z))
        residuals = np.concatenate([block.residual @ self.weights for block in given])
        for k, column in zip(self.gappy, residuals.T, strict=True):
            seen = ~np.isnan(Z[:, k]) & (codes >= 0) & (codes < size)
            found[k] = [np.bincount(codes[seen], column[seen] ** power, size) for power in range(3)]
        return found
