"""The outcome's likelihood where a patient is several `Points`, or shares a centre's intercept.

A patient's likelihood is L = Σ π Z over their rows, and fₖ = π Z⁽ᵏ⁾/L takes the place of the dₖ of
`PlainLikelihood`. Given a centre's intercept u with mode û, skew μ and variance v,

    E fₖ(u) ≈ fₖ(û) + μ fₖ′ + v fₖ″ / 2,

which gives exactly the gradient of Laplace's approximation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.conditioning import Moments
from mnar_kernels.interruption import checkpoint
from mnar_kernels.regression.expected import ExpectedTerms
from mnar_kernels.regression.families import Family, Response
from mnar_kernels.regression.likelihood import CoefficientInformation
from mnar_kernels.regression.points import Owners


class Integrals(NamedTuple):
    log_l: Floats  # (n,)
    f: Floats  # (5, N)
    ratios: Floats  # (4, n) L⁽ᵏ⁾/L


class Predictor(NamedTuple):
    """The linear predictor's normal in each of N rows, and the n patients' outcomes."""

    mean: Floats
    variance: Floats
    response: Response
    owner: Ints | slice
    points: Owners | None
    weights: Floats | None

    @classmethod
    def of(
        cls, expected: ExpectedTerms, response: Response, beta: Floats
    ) -> tuple["Predictor", Floats]:
        """With each row's u = Cβ."""
        mean, variance, reach = expected.predictor(beta)
        owners = Owners(points.owner, points.starts) if (points := expected.points) else None
        return cls(mean, variance, response, expected.owner, owners, expected.weights), reach

    def integrals(self, family: Family, offsets: Floats | None = None) -> Integrals:
        """With any (n,) offsets added."""
        checkpoint()
        mean = self.mean if offsets is None else self.mean + offsets[self.owner]
        log_z, d = family.integrals(self.response.of(self.owner), mean, self.variance)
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

    def averaged(self, f: Floats, ratios: Floats, owner: Ints | slice) -> Floats:
        """The first three rows of (5, N) f, averaged over the intercepts."""
        (l1, l2), codes = ratios[:2, owner], self.codes[owner]
        first = f[1:4] - l1 * f[:3]
        second = f[2:] - 2 * l1 * f[1:4] + (2 * l1**2 - l2) * f[:3]
        found: Floats = f[:3] + self.skews[codes] * first + self.variances[codes] / 2 * second
        return found


class MixedLikelihood:
    """Some patients' log-likelihood, with the derivatives that `PlainLikelihood` has."""

    def __init__(
        self,
        response: Response,
        expected: ExpectedTerms,
        reach: Floats,
        found: Integrals,
        family: Family,
        centres: Intercepts | None = None,
    ) -> None:
        self.expected, self.reach, self.centres = expected, reach, centres
        self.response, self.family = response, family
        self.log_z, self.f, self.ratios = found

    @cached_property
    def averaged(self) -> Floats:
        """The first three rows of f, over what any centres' intercepts might be."""
        if self.centres is None:
            return self.f[:3]
        return self.centres.averaged(self.f, self.ratios, self.expected.owner)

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

    def scores(self, order: int = 0) -> Floats:
        """(n, terms) each patient's gradient of L, or of its derivative of that order, over L.

        An order of -1 gives the terms' expected values, given the outcome.
        """
        scores = self.totals(self.f[order + 1], self.expected.design)
        if self.expected.given.rows.batches:
            scores[:, self.expected.covariates] += self.totals(self.f[order + 2], self.reach)
        return scores

    def roots(self) -> Floats:
        return self.family.roots(self.log_z)

    def weights(self) -> Floats:
        """(n,) the root of each patient's information about an offset to their predictor."""
        slope, second = self.ratios[:2]
        if self.family.order:
            return np.sqrt(np.maximum(slope**2 - second, 0.0))
        return np.abs(slope) * self.roots()

    def information(self) -> CoefficientInformation:
        """The expected one, or the observed one where the family has parameters."""
        scores, size = self.scores(), len(self.centres.skews) if self.centres else 0
        if not self.family.order:
            roots = self.roots()
            scores *= roots[:, None]
            if self.centres is None:
                return CoefficientInformation(scores.T @ scores)
            of_offset = self.ratios[0] * roots
            members = membership(of_offset, self.centres.codes, size)
            return CoefficientInformation(scores.T @ scores, members @ scores, members @ of_offset)
        found, order, ones = [self._observed(scores)], self.family.order, np.ones(len(scores))
        shared = {k: self.ratios[k - 1, :, None] * scores - self.scores(k) for k in {1, order}}
        if self.centres:
            members = membership(ones, self.centres.codes, size)
            found += [members @ shared[1], members @ self.weights() ** 2]
        places = self.family.places(self.response)
        # A derivative in the variance is half of the second in the mean.
        members = membership(ones / order, places, 1 + len(self.family.parameters))
        return CoefficientInformation(*found)._replace(with_family=(members @ shared[order])[1:])

    def _observed(self, scores: Floats) -> Floats:
        (f2, f3, f4), design, x = self.f[2:], self.expected.design, self.expected.covariates
        second: Floats = (design.T * f2) @ design
        if self.expected.given.rows.batches:
            mixed = (self.reach.T * f3) @ design
            mixed[:, x] += (self.reach.T * f4) @ self.reach / 2
            second[x] += mixed
            second[:, x] += mixed.T
            second[x, x] += self.expected.given.covariance_sum(f2)
        return scores.T @ scores - second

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


def membership(weights: Floats, groups: Ints, size: int) -> sparse.csc_array:
    """(size, n) which adds up each group's weighted rows."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (size, len(groups)))
