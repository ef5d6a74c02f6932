"""The selection model: P(missing | y) = link(offset + slope · y), with y ~ N(θ, σ²).

The E-step represents each missing y by weighted points, from quadrature or from the paper's
sampling importance resampling. The M-step is a damped Newton step on those points.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.quadrature import CHUNK, Nodes, logistic_normal, normal_nodes

# Per SD of the observed values. Without a prior, a slope runs off towards a hard threshold.
SLOPE_PRIOR_SD = 5.0
# No step moves the log odds at a typical value by more than this.
MAX_STEP = 1.0
# A probit is about this much steeper than a logit.
PROBIT = 1.7


@dataclass(frozen=True)
class SelfMasking:
    """Each of q columns has a mechanism, on that column's standardised observed values."""

    columns: Ints  # (q,)
    centres: Floats  # (q,)
    scales: Floats  # (q,)
    offsets: Floats  # (q,)
    slopes: Floats  # (q,)
    link: str
    noise: float  # σ²
    limits: Floats  # (2, q) between which each slope stays

    @classmethod
    def flat(
        cls, Z: Floats, gaps: np.ndarray, columns: Ints, link: str, noise: float
    ) -> "SelfMasking":
        rates = np.clip(gaps[:, columns].mean(axis=0), 1e-6, 1 - 1e-6)
        offsets = special.logit(rates) if link == "logit" else special.ndtri(rates)
        centres, scales = np.nanmean(Z[:, columns], axis=0), np.nanstd(Z[:, columns], axis=0)
        scales = np.where(scales > 0, scales, 1.0)
        limits = np.tile([[-np.inf], [np.inf]], len(columns))
        return cls(columns, centres, scales, offsets, np.zeros(len(columns)), link, noise, limits)

    def flattened(self, factors: Floats) -> "SelfMasking":
        """Scale some slopes down, and keep them from rising again."""
        slopes = self.slopes * factors
        limits = np.where(factors < 1, [np.minimum(slopes, 0), np.maximum(slopes, 0)], self.limits)
        return replace(self, slopes=slopes, limits=limits)

    def log_chance(
        self, theta: Floats, a: Ints, sign: float = 1.0
    ) -> tuple[Floats, Floats, Floats]:
        """log P(missing | θ) and its first two derivatives, for cells of mechanisms `a`.

        With `sign` -1, it is the chance of being observed.
        """
        slope = sign * self.slopes[a] / self.scales[a]
        mean = sign * self.offsets[a] + slope * (theta - self.centres[a])
        variance = slope**2 * self.noise
        if self.link == "logit":
            log_z, (d1, d2) = logistic_normal(mean, variance, order=2)
            return log_z, slope * d1, slope**2 * (d2 - d1**2)
        root = np.sqrt(1 + variance)  # a probit integrates in closed form
        rising, curvature = _link_derivatives("probit", mean / root)
        derivatives = rising * slope / root, -curvature * (slope / root) ** 2
        return special.log_ndtr(mean / root), *derivatives

    def expected(self, theta: Floats, a: Ints, sign: float = 1.0) -> Floats:
        """E[y | missing], by Tweedie's formula."""
        return theta + self.noise * self.log_chance(theta, a, sign)[1]

    def by_quadrature(self, theta: Floats, a: Ints) -> Iterator[Nodes]:
        """Standardised y given that it is missing."""
        # The nodes are laid on the log odds; a slope of zero would fold them all into one.
        slope = np.where(np.abs(self.slopes) < 1e-6, 1e-6, self.slopes)[a]
        steepness = 1.0 if self.link == "logit" else PROBIT
        mean = self.offsets[a] + slope * (theta - self.centres[a]) / self.scales[a]
        sd = np.abs(slope) * np.sqrt(self.noise) / self.scales[a]
        for which, points, weights in normal_nodes(steepness * mean, steepness * sd):
            points /= steepness
            weights *= self._chance(points)
            values = (points - self.offsets[a[which], None]) / slope[which, None]
            yield Nodes(which, values, weights / weights.sum(axis=1, keepdims=True))

    def by_resampling(self, theta: Floats, a: Ints, size: int, seed: int) -> Iterator[Nodes]:
        """The same by SIR. The random numbers are the same at each call, so the EM can settle."""
        rng = np.random.default_rng(seed)
        for which in np.array_split(np.arange(len(a)), max(1, min(len(a), len(a) * size // CHUNK))):
            mechanism = a[which, None]
            scores = rng.standard_normal((len(which), size))
            proposals = theta[which, None] + np.sqrt(self.noise) * scores
            values = (proposals - self.centres[mechanism]) / self.scales[mechanism]
            eta = self.offsets[mechanism] + self.slopes[mechanism] * values
            running = self._chance(eta).cumsum(axis=1)
            # Systematic resampling: how many of `size` evenly spaced marks fall on each proposal.
            marks = np.floor(running / running[:, -1:] * size + rng.random((len(which), 1)))
            yield Nodes(which, values, np.diff(marks, axis=1, prepend=0) / size)

    def newton_step(
        self, missing: list[tuple[Ints, Floats, Floats]], seen: tuple[Ints, Floats]
    ) -> "SelfMasking":
        """`missing` has (mechanism, points, weights), and `seen` (mechanism, value)."""
        q = len(self.columns)
        sums = np.zeros((5, q))
        groups = [(1.0, *group) for group in missing] + [(-1.0, seen[0], seen[1][:, None], 1.0)]
        for sign, a, values, weights in groups:
            eta = sign * (self.offsets[a, None] + self.slopes[a, None] * values)
            rising, curvature = _link_derivatives(self.link, eta)
            rising, curvature = sign * weights * rising, weights * curvature
            terms = rising, rising * values, curvature, curvature * values, curvature * values**2
            sums += [np.bincount(a, term.sum(axis=1), q) for term in terms]
        by_offset, by_slope, h00, h01, h11 = sums
        prior = 1 / (SLOPE_PRIOR_SD if self.link == "logit" else SLOPE_PRIOR_SD / PROBIT) ** 2
        by_slope, h00, h11 = by_slope - prior * self.slopes, h00 + 1e-6, h11 + prior
        wanted = self.slopes + (h00 * by_slope - h01 * by_offset) / (h00 * h11 - h01**2)
        tilt = np.clip(wanted, *self.limits) - self.slopes
        step = np.array([(by_offset - h01 * tilt) / h00, tilt])
        step /= np.maximum(np.abs(step).max(axis=0) / MAX_STEP, 1.0)
        return replace(self, offsets=self.offsets + step[0], slopes=self.slopes + step[1])

    def _chance(self, eta: Floats) -> Floats:
        return (special.expit if self.link == "logit" else special.ndtr)(eta) + 1e-300


def _link_derivatives(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """The first derivative of log link(η), and minus the second."""
    if link == "logit":
        rising = 1 / (1 + np.exp(np.minimum(eta, 700.0)))
        return rising, rising * (1 - rising)
    rising = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    return rising, rising * (rising + eta)
