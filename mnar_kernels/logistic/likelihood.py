"""The outcome's likelihood given a row's observed covariates.

Gaps reach the outcome only through the linear predictor. With m and C the covariates' conditional
mean and covariance, u = Cβ, Z = ∫ sigmoid(±η) N(η; βᵀm, βᵀu) dη and dₖ = Z⁽ᵏ⁾/Z,

    ∂β  = d₁ m + d₂ u
    ∂²β = (d₂ - d₁²) m mᵀ + (d₃ - d₁d₂)(m uᵀ + u mᵀ) + (d₄ - d₂²) u uᵀ + d₂ C.

Coefficients are ordered: the intercept, the p covariates, then the "was missing" terms.
"""

from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments, condition
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.interruption import checkpoint
from mnar_kernels.quadrature import logistic_normal


class Expected(NamedTuple):
    """The covariates under one Gaussian."""

    given: Conditional
    design: Floats  # (n, terms) expected value of every term

    @property
    def covariates(self) -> slice:
        return slice(1, 1 + len(self.given.precision))

    def predictor(self, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """The linear predictor's mean (n,) and variance (n,), and u = Cβ (n, p)."""
        slopes = beta[self.covariates]
        reach = self.given.times(slopes)
        return self.design @ beta, np.maximum(reach @ slopes, 0.0), reach


def expect(model: Gaussian, rows: Rows, shifts: Floats, was_missing: Ints) -> Expected:
    """`shifts` (p,) is added to each column's missing values."""
    given = condition(model, rows)
    n, p = rows.values.shape
    design = np.empty((n, 1 + p + len(was_missing)))
    design[:, 0] = 1.0
    np.add(given.residual, model.row_means(rows.missing), out=design[:, 1 : 1 + p])
    for j in np.flatnonzero(shifts):
        design[:, 1 + j] += shifts[j] * rows.missing[:, j]
    design[:, 1 + p :] = rows.missing[:, was_missing]
    return Expected(given, design)


class Outcome:
    """Some rows' log-likelihood at some coefficients, and its derivatives."""

    def __init__(self, expected: Expected, sign: Floats, beta: Floats) -> None:
        checkpoint()
        self.expected = expected
        mean, variance, self.reach = expected.predictor(beta)
        self.log_z, self.d = logistic_normal(sign * mean, variance, order=4)
        self.d[::2] *= sign

    def gradient(self) -> Floats:
        gradient: Floats = self.d[0] @ self.expected.design
        gradient[self.expected.covariates] += self.d[1] @ self.reach
        return gradient

    def curvature(self) -> Floats:
        """Minus the Hessian."""
        d1, d2, d3, d4 = self.d
        design, x, reach = self.expected.design, self.expected.covariates, self.reach
        hessian: Floats = (design.T * (d2 - d1 * d1)) @ design
        mixed = (reach.T * (d3 - d1 * d2)) @ design
        hessian[x] += mixed
        hessian[:, x] += mixed.T
        hessian[x, x] += (reach.T * (d4 - d2 * d2)) @ reach + self.expected.given.covariance_sum(d2)
        return -hessian

    def moments(self) -> Moments:
        """The Gaussian's, now that the outcome is known too.

        E[x | y] = m + d₁u and Cov[x | y] = C + (d₂ - d₁²) u uᵀ, so beyond the covariates' own
        moments the scatter gains d₁ (e uᵀ + u eᵀ) + d₂ u uᵀ.
        """
        given, d1, d2 = self.expected.given, self.d[0], self.d[1]
        own, moved = given.moments, self.reach.T * d1
        cross = moved @ given.residual
        return Moments(
            own.total + d1 @ self.reach,
            own.by_indicator + moved @ given.model.indicators(given.rows.missing),
            own.scatter + cross + cross.T + (self.reach.T * d2) @ self.reach,
        )
