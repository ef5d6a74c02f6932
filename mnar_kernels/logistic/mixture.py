"""The outcome's likelihood where a patient is several `Points`, or shares a centre's intercept.

A patient's likelihood is L = Σ π Z over their rows, and fₖ = π Z⁽ᵏ⁾/L takes the place of the dₖ of
`likelihood.Outcome`. Given a centre's intercept u with mode û, skew μ and variance v,

    E fₖ(u) ≈ fₖ(û) + μ fₖ′ + v fₖ″ / 2,

which gives exactly the gradient of Laplace's approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Moments
from mnar_kernels.interruption import checkpoint
from mnar_kernels.logistic.likelihood import Expected
from mnar_kernels.logistic.points import Points
from mnar_kernels.quadrature import logistic_normal


class Integrals(NamedTuple):
    log_l: Floats  # (n,)
    f: Floats  # (5, N)
    ratios: Floats  # (4, n) L⁽ᵏ⁾/L


class Predictor(NamedTuple):
    """The linear predictor's normal in each of N rows, and the n patients' signs."""

    mean: Floats
    variance: Floats
    sign: Floats
    points: Points | None
    weights: Floats | None

    @classmethod
    def of(cls, expected: Expected, sign: Floats, beta: Floats) -> tuple["Predictor", Floats]:
        """With each row's u = Cβ."""
        mean, variance, reach = expected.predictor(beta)
        return cls(mean, variance, sign, expected.points, expected.weights), reach

    def integrals(self, offsets: Floats) -> Integrals:
        """With (n,) offsets added."""
        checkpoint()
        owner = self.points.owner if self.points else slice(None)
        sign = self.sign[owner]
        log_z, d = logistic_normal(sign * (self.mean + offsets[owner]), self.variance, order=4)
        d[::2] *= sign
        f = np.vstack([np.ones(len(log_z)), d])
        if self.points is None or self.weights is None:
            return Integrals(log_z, f, d)
        shares, log_l = self.points.normalised(log_z + np.log(self.weights + 1e-300))
        f *= shares
        return Integrals(log_l, f, np.add.reduceat(f[1:], self.points.starts, axis=1))


class Intercepts(NamedTuple):
    """Each patient's centre, and the distribution of its intercept about the mode."""

    codes: Ints  # (n,)
    skews: Floats  # (centres,)
    variances: Floats


class MixedOutcome:
    """Some patients' log-likelihood, with the derivatives that `likelihood.Outcome` has."""

    def __init__(
        self, expected: Expected, reach: Floats, found: Integrals, centres: Intercepts | None = None
    ) -> None:
        self.expected, self.reach, self.centres = expected, reach, centres
        self.log_z, self.f, self.slope = found.log_l, found.f, found.ratios[0]
        self.averaged = f = found.f[:3]
        if centres:
            owner = expected.points.owner if expected.points else slice(None)
            (l1, l2), codes = found.ratios[:2, owner], centres.codes[owner]
            first = found.f[1:4] - l1 * f
            second = found.f[2:] - 2 * l1 * found.f[1:4] + (2 * l1**2 - l2) * f
            self.averaged = f + centres.skews[codes] * first + centres.variances[codes] / 2 * second

    def gradient(self) -> Floats:
        gradient: Floats = self.averaged[1] @ self.expected.design
        gradient[self.expected.covariates] += self.averaged[2] @ self.reach
        return gradient

    def totals(self, weights: Floats, rows: Floats) -> Floats:
        """(n, k) each patient's weighted sum of their rows of an (N, k) table."""
        if (points := self.expected.points) is None:
            return weights[:, None] * rows
        ends = np.r_[points.starts, len(weights)]
        summed: Floats = sparse.csr_array((weights, np.arange(len(weights)), ends)) @ rows
        return summed

    def scores(self) -> Floats:
        """(n, terms) each patient's gradient."""
        scores = self.totals(self.f[1], self.expected.design)
        if self.expected.given.rows.batches:
            scores[:, self.expected.covariates] += self.totals(self.f[2], self.reach)
        return scores

    def roots(self) -> Floats:
        """(n,) scaled by these, a Bernoulli score's square is its mean over both outcomes."""
        log_l = np.clip(self.log_z, -50.0, -1e-12)
        return np.sqrt(np.exp(log_l) / -np.expm1(log_l))

    def information(self) -> list[Floats]:
        """The expected information. With centres, also its blocks for their intercepts."""
        roots, scores = self.roots(), self.scores()
        scores *= roots[:, None]
        if self.centres is None:
            return [scores.T @ scores]
        own, codes, size = self.slope * roots, self.centres.codes, len(self.centres.skews)
        members = sparse.csc_array((own, codes, np.arange(len(own) + 1)), (size, len(own)))
        return [scores.T @ scores, members @ scores, members @ own]

    def moments(self) -> Moments:
        """What the outcome adds to the moments of the covariates alone."""
        given, (f0, f1, f2) = self.expected.given, self.averaged
        moved = self.reach.T * f1
        half = moved @ given.residual + (self.reach.T * f2) @ self.reach / 2
        total, scatter = f1 @ self.reach, half + half.T
        if self.expected.weights is not None:
            gained = given.residual.T * (f0 - self.expected.weights)
            total, scatter = total + gained.sum(axis=1), scatter + gained @ given.residual
        return Moments(total, moved @ given.model.indicators(given.rows.missing), scatter)
