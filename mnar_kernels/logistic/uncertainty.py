"""Covariance of the coefficients, with the uncertainty of μ, Σ and the MNAR slopes carried in.

Write η for the Gaussian's parameters, I for the covariates' information about them, S for the
outcome's information about (β, η), and H for the observed curvature in β. The β block of the
inverse of the whole information is

    H⁻¹ + J (I + S_ηη - S_ηβ J)⁻¹ Jᵀ,     J = S_ββ⁻¹ S_βη.
"""

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.information import MAX_COLUMNS_FOR_COVARIANCE, information, inverse
from mnar_kernels.logistic.exact import Solution
from mnar_kernels.logistic.mixture import MixedOutcome

CHUNK_ROWS = 2000


def coefficient_covariance(solution: Solution, curvature: Floats | None = None) -> Floats:
    """(terms, terms), zero for the coefficients that are held at zero. `curvature` is H."""
    block = np.ix_(solution.free, solution.free)
    covariance = np.zeros_like(solution.at.curvature)
    covariance[block] = inverse((solution.at.curvature if curvature is None else curvature)[block])
    if solution.problem.has_gaps:
        covariance[block] += _from_gaussian(solution)
    return covariance


def _from_gaussian(solution: Solution) -> Floats:
    """S is an average over rows, and only corrects H⁻¹, so a sample of them will do."""
    problem, free, covariates = solution.problem, solution.free, solution.at.covariates
    with_covariance = len(problem.shifts) <= MAX_COLUMNS_FOR_COVARIANCE
    about_gaussian = information(covariates.given, with_covariance=with_covariance)
    outcome, k = solution.at.at_modes(problem.sample, covariates.sample), int(free.sum())
    by_beta, size = outcome.scores()[:, free], len(outcome.log_z)
    roots, points = outcome.roots() * np.sqrt(problem.n / size), outcome.expected.points
    starts = points.starts if points else np.arange(size)
    ends, total = np.r_[starts[1:], len(outcome.reach)], np.zeros((k + len(about_gaussian),) * 2)
    for own in np.array_split(np.arange(size), min(-(-ends[-1] // CHUNK_ROWS), size)):
        rows = np.arange(starts[own[0]], ends[own[-1]])
        by_gaussian = _gaussian_scores(outcome, rows, with_covariance)
        if points:
            by_gaussian = np.add.reduceat(by_gaussian, starts[own] - rows[0])
        scores = np.hstack([by_beta[own], by_gaussian]) * roots[own, None]
        total += scores.T @ scores
    drift = inverse(total[:k, :k] + np.diag(problem.precision[free] + 1e-9)) @ total[:k, k:]
    net = about_gaussian + total[k:, k:] - total[k:, :k] @ drift
    return drift @ inverse(net) @ drift.T


def _gaussian_scores(outcome: MixedOutcome, rows: Ints, with_covariance: bool) -> Floats:
    """With w = Ku and v = Kd + Γr: ∂μ = d₁w, ∂Γ = d₁urᵀ, ∂Σ = ½(d₁(wvᵀ + vwᵀ) + d₂wwᵀ).

    A point whose share the outcome raises by e adds ev and ½evvᵀ.
    """
    given, weights = outcome.expected.given, outcome.expected.weights
    model, (d0, d1, d2) = given.model, outcome.f[:3, rows, None]
    reach, indicators = outcome.reach[rows], model.indicators(given.rows.missing[rows])
    w, v = reach @ given.precision, given.residual[rows] @ given.precision
    v[:, model.tilted] += indicators * model.slopes
    gained = 0.0 * v if weights is None else (d0 - weights[rows, None]) * v
    parts = [d1 * w + gained, d1 * reach[:, model.tilted] * indicators]
    if with_covariance:
        half = d1 * v + d2 * w / 2
        low, high = np.tril_indices(w.shape[1])
        both = w[:, low] * half[:, high] + half[:, low] * w[:, high]
        if weights is not None:
            both += gained[:, low] * v[:, high]
        parts.append(both * np.where(low == high, 0.5, 1.0))
    return np.hstack(parts)
