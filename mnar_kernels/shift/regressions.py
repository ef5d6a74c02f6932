"""The two regressions that say all that the data can about a column's shift.

Let x be the column, r its gaps, and D the other columns. Suppose

    logit P(r = 1 | x, D) = a + γ x + δᵀD,        x | D, r = 0  ~  N(bᵀD, σ²).

Then r given D alone is logistic with slopes g = γ b + δ, whatever the distribution of D, and the
missing values lie γσ² above the observed ones' regression.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mnar_kernels.arrays import Floats, Mask

# Prior precisions, which only matter where columns are collinear or split the gaps perfectly.
GAP_RIDGE, VALUE_RIDGE = 0.1, 0.5
NEWTON_STEPS = 30


class Slopes(NamedTuple):
    estimate: Floats  # (d,)
    covariance: Floats  # (d, d)


@dataclass(frozen=True)
class ValueRegression:
    """x on D, among the rows where it is observed."""

    slopes: Slopes  # b, with a robust covariance
    fitted: Floats  # (n,) for every row
    residuals: Floats  # of the observed rows
    sd: float  # σ
    explained: float  # R²

    @classmethod
    def fit(cls, x: Floats, D: Floats, seen: Mask) -> "ValueRegression":
        centred = D - D[seen].mean(axis=0)
        design, y, d = centred[seen], x[seen] - x[seen].mean(), D.shape[1]
        bread = np.linalg.inv(design.T @ design + VALUE_RIDGE * np.eye(d))
        b = bread @ (design.T @ y)
        residuals = (y - design @ b) * np.sqrt(len(y) / max(len(y) - d - 1, 1))
        scores = design * residuals[:, None]
        sd = max(float(np.sqrt(np.mean(residuals**2))), 1e-6)
        covariance = bread @ (scores.T @ scores + VALUE_RIDGE * sd**2 * np.eye(d)) @ bread
        explained = 1 - sd**2 / max(float(y.var()), 1e-12)
        return cls(Slopes(b, covariance), centred @ b + x[seen].mean(), residuals, sd, explained)

    @property
    def skewness(self) -> float:
        return float(np.mean((self.residuals / self.sd) ** 3))


def gap_regression(gaps: Mask, D: Floats) -> Slopes:
    """g, by Newton's method."""
    design = np.column_stack([np.ones(len(D)), D - D.mean(axis=0)])
    ridge = np.diag(np.r_[1e-9, np.full(D.shape[1], GAP_RIDGE)])
    g = np.r_[np.log(gaps.sum() / (~gaps).sum()), np.zeros(D.shape[1])]
    for _ in range(NEWTON_STEPS):
        chance = expit(design @ g)
        weighted = design * np.sqrt(chance * (1 - chance))[:, None]
        covariance = np.linalg.inv(weighted.T @ weighted + ridge)
        gradient = (gaps - chance) @ design - ridge @ g
        step = covariance @ gradient
        g = g + step / max(1.0, np.abs(step).max())
        if step @ gradient < 1e-4:
            break
    return Slopes(g[1:], covariance[1:, 1:])
