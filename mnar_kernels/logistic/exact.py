"""Maximises the observed likelihood of outcome and covariates, with no sampling."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.gaussian.coordinates import Coordinates, climb, inverse_root
from mnar_kernels.gaussian.fitting import MAX_ITER
from mnar_kernels.logistic.likelihood import Expected, Outcome, Problem

# In standard errors.
TOLERANCE = 1e-2
NEWTON_STEPS = 40
ROUGH_STEPS = 6
# E sigmoid(η) is close to sigmoid(mean / √(1 + this × variance)).
FLATTENING = 0.346


@dataclass(frozen=True)
class Solution:
    outcome: Outcome
    free: Mask  # (terms,) the other coefficients are held at zero
    converged: bool = True
    n_iter: int = 0

    @property
    def beta(self) -> Floats:
        return self.outcome.beta

    @property
    def model(self) -> Gaussian:
        return self.outcome.expected.given.model


class Ascent(NamedTuple):
    solution: Solution
    next_step: Floats  # stays large where the maximum is at infinity


def rough_fit(problem: Problem, expected: Expected, free: Mask) -> Floats:
    """Coefficients near the maximum with no quadrature: uncertainty only flattens a row's risk."""
    beta, event, penalty = np.zeros(len(free)), problem.sign > 0, problem.penalty[free] + 1e-3
    beta[0] = np.log(event.sum() / (~event).sum())
    design = expected.design[:, free]
    for n_iter in range(ROUGH_STEPS):
        if n_iter == ROUGH_STEPS // 2:
            design /= np.sqrt(1 + FLATTENING * expected.predictor(beta)[1])[:, None]
        chance = 0.5 + 0.5 * np.tanh(design @ beta[free] / 2)
        curvature = (design.T * (chance * (1 - chance) + 1e-4)) @ design + np.diag(penalty)
        step = np.linalg.solve(curvature, (event - chance) @ design - penalty * beta[free])
        beta[free] += step / max(1.0, np.abs(step).max() / 2)
    return beta


def newton(
    problem: Problem, expected: Expected, beta: Floats, free: Mask, gain: float = 1e-9
) -> Ascent:
    """The coefficients alone, with the Gaussian held still, until a step would add under `gain`."""
    outcome = Outcome(problem, expected, np.where(free, beta, 0.0))
    step = np.zeros(len(beta))
    for n_iter in range(NEWTON_STEPS):
        root = inverse_root(outcome.curvature[np.ix_(free, free)])
        pull = outcome.gradient()[free] @ root
        step[free] = root @ pull
        if pull @ pull < 2 * gain:
            return Ascent(Solution(outcome, free, True, n_iter), step)
        for length in 0.5 ** np.arange(20):
            trial = Outcome(problem, expected, outcome.beta + length * step)
            if trial.value >= outcome.value - 1e-12 * abs(outcome.value):
                outcome = trial
                break
        else:
            break
    return Ascent(Solution(outcome, free, False, NEWTON_STEPS), step)


def maximise(start: Solution) -> Solution:
    """The coefficients and the Gaussian together, from the coefficients' own maximum."""
    problem, free = start.outcome.problem, start.free
    if not problem.rows.batches:
        return start
    chart = Coordinates(start.outcome.expected.given, problem.prior)
    steps = inverse_root(start.outcome.curvature[np.ix_(free, free)])

    last = {np.zeros(chart.size + len(steps)).tobytes(): start.outcome}

    def outcome_at(point: Floats) -> Outcome:
        if point.tobytes() not in last:
            last.clear()
            beta = start.beta.copy()
            beta[free] += steps @ point[chart.size :]
            expected = problem.expect(chart.model(point[: chart.size]))
            last[point.tobytes()] = Outcome(problem, expected, beta)
        return last[point.tobytes()]

    def objective(point: Floats) -> tuple[float, Floats]:
        outcome = outcome_at(point)
        given = outcome.expected.given
        by_gaussian = chart.gradient(point[: chart.size], given, *outcome.covariate_moments())
        return joint_value(outcome), np.concatenate([by_gaussian, outcome.gradient()[free] @ steps])

    summit = climb(objective, chart.size + len(steps), TOLERANCE, MAX_ITER)
    return Solution(outcome_at(summit.point), free, summit.converged, summit.n_iter)


def joint_value(outcome: Outcome) -> float:
    """The quantity that `maximise` maximises."""
    given = outcome.expected.given
    return outcome.value + given.log_likelihood() + outcome.problem.prior.log_density(given)
