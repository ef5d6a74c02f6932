"""The outcome's likelihood given a row's observed covariates.

Gaps reach the outcome only through the linear predictor. With m and C the covariates' conditional
mean and covariance, u = Cβ, Z = ∫ sigmoid(±η) N(η; βᵀm, βᵀu) dη and dₖ = Z⁽ᵏ⁾/Z,

    ∂β  = d₁ m + d₂ u
    ∂²β = (d₂ - d₁²) m mᵀ + (d₃ - d₁d₂)(m uᵀ + u mᵀ) + (d₄ - d₂²) u uᵀ + d₂ C.

Coefficients are ordered: the intercept, the p covariates, then the "was missing" terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, condition
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.patterns import Rows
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


@dataclass(frozen=True)
class Problem:
    """What stays the same across the models that are fitted to one table."""

    rows: Rows
    sign: Floats  # (n,) +1 for an event, -1 otherwise
    shifts: Floats  # (p,)
    was_missing: Ints  # columns whose indicator is a term
    prior: Prior
    penalty: Floats  # (terms,) prior precision of each coefficient; zero without separation

    def expect(self, model: Gaussian) -> Expected:
        return expect(model, self.rows, self.shifts, self.was_missing)


class Outcome:
    """The outcome's penalised log-likelihood at some coefficients, and its derivatives."""

    def __init__(self, problem: Problem, expected: Expected, beta: Floats, order: int = 4) -> None:
        self.problem, self.expected, self.beta = problem, expected, beta
        mean, variance, self.reach = expected.predictor(beta)
        self.log_z, self.d = logistic_normal(problem.sign * mean, variance, order)
        self.d[::2] *= problem.sign
        self.log_likelihood = float(self.log_z.sum())
        self.value = self.log_likelihood - 0.5 * float(problem.penalty @ beta**2)

    def gradient(self) -> Floats:
        gradient: Floats = self.d[0] @ self.expected.design - self.problem.penalty * self.beta
        gradient[self.expected.covariates] += self.d[1] @ self.reach
        return gradient

    @cached_property
    def curvature(self) -> Floats:
        """Minus the Hessian."""
        d1, d2, d3, d4 = self.d
        design, x, reach = self.expected.design, self.expected.covariates, self.reach
        hessian: Floats = (design.T * (d2 - d1 * d1)) @ design
        mixed = (reach.T * (d3 - d1 * d2)) @ design
        hessian[x] += mixed
        hessian[:, x] += mixed.T
        hessian[x, x] += (reach.T * (d4 - d2 * d2)) @ reach + self.expected.given.covariance_sum(d2)
        return np.diag(self.problem.penalty) - hessian

    def covariate_moments(self) -> tuple[Floats, Floats]:
        """The Gaussian's expected residuals and scatter, now that the outcome is known too."""
        given, d1, d2 = self.expected.given, self.d[0], self.d[1]
        residual = given.residual + d1[:, None] * self.reach
        scatter = residual.T @ residual + (self.reach.T * (d2 - d1 * d1)) @ self.reach
        return residual, scatter + given.covariance_sum(given.rows.weights)
