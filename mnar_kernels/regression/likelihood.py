"""The outcome's likelihood given a row's observed covariates.

Gaps reach the outcome only through the linear predictor. With m and C the covariates' conditional
mean and covariance, u = Cβ, Z = ∫ p(y | η) N(η; βᵀm, βᵀu) dη and dₖ = Z⁽ᵏ⁾/Z,

    ∂β  = d₁ m + d₂ u
    ∂²β = (d₂ - d₁²) m mᵀ + (d₃ - d₁d₂)(m uᵀ + u mᵀ) + (d₄ - d₂²) u uᵀ + d₂ C.

Coefficients are ordered: the intercept, the p covariates, the "was missing" terms, and then the
bent columns' further terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments, condition
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.interruption import checkpoint
from mnar_kernels.regression.families import Family, Response
from mnar_kernels.regression.families.logistic import LOGISTIC
from mnar_kernels.regression.points import Points
from mnar_kernels.splines import Spline


class Expected(NamedTuple):
    """The covariates under one Gaussian."""

    given: Conditional
    design: Floats  # (n, terms) expected value of every term
    # With bent columns, the rows above are these points, each with its share of a patient.
    points: Points | None = None
    weights: Floats | None = None

    @property
    def covariates(self) -> slice:
        return slice(1, 1 + len(self.given.precision))

    @property
    def owner(self) -> Ints | slice:
        """Each row's patient."""
        return self.points.owner if self.points else slice(None)

    def predictor(self, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """The linear predictor's mean (n,) and variance (n,), and u = Cβ (n, p)."""
        slopes = beta[self.covariates]
        reach = self.given.times(slopes)
        return self.design @ beta, np.maximum(reach @ slopes, 0.0), reach


def expect(
    model: Gaussian, rows: Rows, shifts: Floats, was_missing: Ints, shifted: Mask | None = None
) -> Expected:
    """`shifts` (p,) is added to each column's `shifted` gaps, by default all of them."""
    given, shifted = condition(model, rows), rows.missing if shifted is None else shifted
    n, p = rows.values.shape
    design = np.empty((n, 1 + p + len(was_missing)))
    design[:, 0] = 1.0
    np.add(given.residual, model.row_means(rows.missing), out=design[:, 1 : 1 + p])
    for j in np.flatnonzero(shifts):
        design[:, 1 + j] += shifts[j] * shifted[:, j]
    design[:, 1 + p :] = rows.missing[:, was_missing]
    return Expected(given, design)


def expect_bent(
    model: Gaussian, points: Points, splines: Sequence[Spline], moves: Floats, flags: Mask
) -> Expected:
    """Each patient's `moves` (n, p) are added to their values. `flags` are their gaps' terms."""
    given = condition(model, points.rows)
    means = given.means() + moves[points.owner]
    bends = [spline.terms(means[:, spline.column]) for spline in splines]
    design = np.column_stack([np.ones(len(means)), means, flags[points.owner], *bends])
    return Expected(given, design, points, points.weights(given))


class Outcome:
    """Some rows' log-likelihood and its derivatives, in a family without parameters of its own."""

    def __init__(
        self, expected: Expected, sign: Floats, beta: Floats, family: Family = LOGISTIC
    ) -> None:
        checkpoint()
        self.expected = expected
        mean, variance, self.reach = expected.predictor(beta)
        self.log_z, self.d = family.integrals(Response(sign), mean, variance)

    def gradient(self) -> Floats:
        gradient: Floats = self.d[0] @ self.expected.design
        gradient[self.expected.covariates] += self.d[1] @ self.reach
        return gradient

    def curvature(self) -> Floats:
        """Minus the Hessian."""
        d1, d2, d3, d4 = self.d
        design, x, given = self.expected.design, self.expected.covariates, self.expected.given
        # Z is log-concave, so these weights have one sign, and BLAS halves a symmetric product.
        weighted = design * np.sqrt(np.maximum(d1 * d1 - d2, 0.0))[:, None]
        hessian: Floats = -(weighted.T @ weighted)
        gappy, reach = given.rows.gappy, self.reach[:, given.rows.gappy]  # u is zero elsewhere
        mixed = (reach.T * (d3 - d1 * d2)) @ design
        mixed[:, x][:, gappy] += (reach.T * (d4 - d2 * d2)) @ reach / 2
        hessian[x][gappy] += mixed
        hessian[:, x][:, gappy] += mixed.T
        hessian[x, x] += given.covariance_sum(d2)
        return -hessian

    def moments(self) -> Moments:
        """The Gaussian's, now that the outcome is known too.

        E[x | y] = m + d₁u and Cov[x | y] = C + (d₂ - d₁²) u uᵀ, so beyond the covariates' own
        moments the scatter gains d₁ (e uᵀ + u eᵀ) + d₂ u uᵀ.
        """
        given, d1, d2 = self.expected.given, self.d[0], self.d[1]
        own, gappy, reach = given.moments, given.rows.gappy, self.reach[:, given.rows.gappy]
        moved = reach.T * d1
        cross = moved @ given.residual
        cross[:, gappy] += (reach.T * d2) @ reach / 2
        by_indicator, scatter = own.by_indicator.copy(), own.scatter.copy()
        by_indicator[gappy] += moved @ given.model.indicators(given.rows.missing)
        scatter[gappy] += cross
        scatter[:, gappy] += cross.T
        return Moments(own.total + d1 @ self.reach, by_indicator, scatter)
