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
from mnar_kernels.logistic.likelihood import Outcome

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
    outcome = Outcome(covariates.sample, problem.sample.sign, solution.beta)
    size, k = len(outcome.log_z), int(free.sum())
    total = np.zeros((k + len(about_gaussian),) * 2)
    for rows in np.array_split(np.arange(size), -(-size // CHUNK_ROWS)):
        by_beta = outcome.d[0, rows, None] * outcome.expected.design[rows]
        by_beta[:, problem.covariates] += outcome.d[1, rows, None] * outcome.reach[rows]
        scores = np.hstack([by_beta[:, free], _gaussian_scores(outcome, rows, with_covariance)])
        # Scaled so, a Bernoulli score's square is its expectation over both outcomes.
        log_z = np.minimum(outcome.log_z[rows], -1e-12)
        scores *= np.sqrt(np.exp(log_z) / -np.expm1(log_z) * problem.n / size)[:, None]
        total += scores.T @ scores
    drift = inverse(total[:k, :k] + np.diag(problem.penalty[free] + 1e-9)) @ total[:k, k:]
    net = about_gaussian + total[k:, k:] - total[k:, :k] @ drift
    return drift @ inverse(net) @ drift.T


def _gaussian_scores(outcome: Outcome, rows: Ints, with_covariance: bool) -> Floats:
    """With w = Ku and v = Kd + Γr: ∂μ = d₁w, ∂Γ = d₁urᵀ, ∂Σ = ½(d₁(wvᵀ + vwᵀ) + d₂wwᵀ)."""
    given = outcome.expected.given
    model, d1, d2 = given.model, outcome.d[0, rows, None], outcome.d[1, rows, None]
    reach, indicators = outcome.reach[rows], model.indicators(given.rows.missing[rows])
    w = reach @ given.precision
    parts = [d1 * w, d1 * reach[:, model.tilted] * indicators]
    if with_covariance:
        v = given.residual[rows] @ given.precision
        v[:, model.tilted] += indicators * model.slopes
        half = d1 * v + d2 * w / 2
        low, high = np.tril_indices(w.shape[1])
        both = w[:, low] * half[:, high] + half[:, low] * w[:, high]
        parts.append(both * np.where(low == high, 0.5, 1.0))
    return np.hstack(parts)
