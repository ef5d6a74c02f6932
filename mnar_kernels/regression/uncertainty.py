"""Covariance of the coefficients, with the uncertainty of μ, Σ, MNAR slopes and shifts.

Write η for the Gaussian's parameters, I for the covariates' information about them, S for the
outcome's information about (β, η), and H for the observed curvature in β. The β block of the
inverse of the whole information is

    H⁻¹ + J (I + S_ηη - S_ηβ J)⁻¹ Jᵀ,     J = S_ββ⁻¹ S_βη.

S is estimated from the scores' outer products. Where the outcome causes gaps, those misjudge J for
a number or a time, so there J is H⁻¹ times the observed cross derivatives.
"""

from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.gaussian.information import MAX_COLUMNS_FOR_COVARIANCE, information, inverse
from mnar_kernels.regression.evaluation import Covariates
from mnar_kernels.regression.exact import Solution, free_inverse, newton
from mnar_kernels.regression.mixture import MixedLikelihood

CHUNK_ROWS = 2000
QUANTILES = (0.01, 0.2, 0.8, 0.99)
# In SDs: shifts that are closer than this share one fit.
CLOSE = 0.05
# Newton's last step is taken on trust: up to one standard error, where this many patients count.
LAST_GAIN, ENOUGH = 0.5, 1000


def coefficient_covariance(solution: Solution, curvature: Floats | None = None) -> Floats:
    """(terms, terms), zero for the coefficients that are held at zero. `curvature` is H."""
    curvature = solution.at.curvature if curvature is None else curvature
    covariance, block = free_inverse(curvature, solution.free), np.ix_(solution.free, solution.free)
    if solution.problem.has_gaps:
        covariance[block] += _from_gaussian(solution, covariance[block])
    return covariance


def _from_gaussian(solution: Solution, held: Floats) -> Floats:
    """S is an average over rows, and only corrects `held`, H⁻¹, so a sample of them will do."""
    problem, free, covariates = solution.problem, solution.free, solution.at.covariates
    with_covariance = len(problem.shifts) <= MAX_COLUMNS_FOR_COVARIANCE
    about_gaussian = information(covariates.given, with_covariance=with_covariance)
    outcome = solution.at.fitted.at_modes(problem.sample, covariates.sample)
    by_beta, size = outcome.scores()[:, free], len(outcome.log_z)
    if problem.family.has_variance:
        by_beta = np.column_stack([by_beta, outcome.ratios[1] / 2])
    k = by_beta.shape[1]
    roots, points = outcome.roots() * np.sqrt(problem.n / size), outcome.expected.points
    starts = points.starts if points else np.arange(size)
    ends, total = np.r_[starts[1:], len(outcome.reach)], np.zeros((k + len(about_gaussian),) * 2)
    for chunk in np.array_split(np.arange(size), min(-(-ends[-1] // CHUNK_ROWS), size)):
        rows = np.arange(starts[chunk[0]], ends[chunk[-1]])
        by_gaussian = _gaussian_scores(outcome, rows, with_covariance)
        if points:
            by_gaussian = np.add.reduceat(by_gaussian, starts[chunk] - rows[0])
        scores = np.hstack([by_beta[chunk], by_gaussian]) * roots[chunk, None]
        total += scores.T @ scores
    precision = np.pad(problem.precision[free], (0, k - free.sum())) + 1e-9
    drift = inverse(total[:k, :k] + np.diag(precision)) @ total[:k, k:]
    net = about_gaussian + total[k:, k:] - total[k:, :k] @ drift
    if problem.family.order:
        drift = held @ _cross_derivatives(solution, outcome, with_covariance) * problem.n / size
    return drift @ inverse(net) @ drift.T


def _cross_derivatives(
    solution: Solution, outcome: MixedLikelihood, with_covariance: bool
) -> Floats:
    """(free terms, η) how the sum of `_gaussian_scores` moves with each coefficient."""
    expected, f, (size, p) = outcome.expected, outcome.f, outcome.reach.shape
    given, owner = expected.given, expected.owner
    model, indicators = given.model, given.model.indicators(given.rows.missing)
    w, v = outcome.reach @ given.precision, given.residual @ given.precision
    v[:, model.tilted] += indicators * model.slopes
    offsets, of_family = solution.at.responses(solution.problem.sample)
    is_offset, (low, high), rows = solution.problem.family.order == 1, np.tril_indices(p), []
    for j in np.flatnonzero(solution.free).tolist():
        unit = 1.0 * (np.arange(expected.terms.size) == j)[expected.covariates]
        mean = expected.design[:, j] + offsets[owner, j] + is_offset * of_family[owner, j]
        half_variance = outcome.reach @ unit + (not is_offset) * of_family[owner, j] / 2
        moved = f[1:4] * mean + f[2:] * half_variance
        e0, e1, e2 = moved - f[:3] * outcome.totals(np.ones(size), moved[0][:, None])[owner, 0]
        reach = given.times(unit)
        dw = reach @ given.precision if reach.any() else reach
        tilts = (e1[:, None] * outcome.reach + f[1, :, None] * reach)[:, model.tilted] * indicators
        parts = [e0 @ v + e1 @ w + f[1] @ dw, tilts.sum(axis=0)]
        if with_covariance:
            half = (v.T * e0 / 2 + w.T * e1 + dw.T * f[1]) @ v + (w.T * e2 / 2 + dw.T * f[2]) @ w
            parts.append((half + half.T)[low, high] * np.where(low == high, 0.5, 1.0))
        rows.append(np.concatenate(parts))
    return np.array(rows)


def _gaussian_scores(outcome: MixedLikelihood, rows: Ints, with_covariance: bool) -> Floats:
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


def shift_covariance(solution: Solution, deviations: Floats) -> Floats:
    """What the shifts add, where each row of `deviations` (m, p) is an equally likely move of them.

    The coefficients are fitted at the shifts that fills use. Each column's shift is then moved to a
    few of its quantiles, and the coefficients' moves are interpolated and added over columns.
    """
    moves = np.zeros((len(deviations), len(solution.beta)))
    varied = np.flatnonzero(deviations.any(axis=0) & solution.problem.summary.missing.any(axis=0))
    if not varied.size:
        return moves.T @ moves
    # A move is an average over rows, so a sample of them will do.
    problem = solution.problem.sampled()
    gain = LAST_GAIN * min(problem.fewer / ENOUGH, 1.0) + 1e-8

    def fit(j: int, deviation: float, start: Floats) -> Floats:
        shifts = problem.shifts + deviation * (np.arange(len(problem.shifts)) == j)
        covariates = Covariates(replace(problem, shifts=shifts), solution.model)
        return newton(covariates, start, solution.free, gain).final_beta

    centre = fit(0, 0.0, solution.beta)
    for j in varied.tolist():
        nodes = np.unique(np.round(np.quantile(deviations[:, j], QUANTILES) / CLOSE)) * CLOSE
        nodes = np.union1d(nodes, 0.0)
        fitted, slope = np.zeros((len(nodes), len(centre))), 0 * centre
        for k in np.argsort(np.abs(nodes))[1:]:  # outwards, each from the line through the last
            fitted[k] = fit(j, nodes[k], centre + slope * nodes[k]) - centre
            slope = fitted[k] / nodes[k]
        moves += np.column_stack([np.interp(deviations[:, j], nodes, term) for term in fitted.T])
    covariance: Floats = moves.T @ moves / len(moves)
    return covariance
