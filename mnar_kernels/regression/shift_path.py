"""One model, fitted again at each step of a path of shifts.

On a long table the path is first followed on a sample. That says closely enough how far the
Gaussian moves, so that only the coefficients need a pass over all the rows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.regression.evaluation import Covariates
from mnar_kernels.regression.exact import Solution, fit_jointly, newton
from mnar_kernels.regression.problem import Problem

# A curve need not be closer than this many standard errors to its maximum.
TOLERANCE = 0.03
ROUGH_GAIN = 20.0
# A sample leads where it is at most this share of the rows, and has this many informative ones.
SAMPLE_SHARE, SAMPLE_EVENTS = 0.25, 1000
# A step of one standard error is taken on trust for each this many informative patients.
PATIENTS_PER_GAIN = 5000


def along(start: Solution, moves: Floats, order: Floats) -> Iterator[tuple[int, Solution]]:
    """The number and the fit of each step. `moves` (steps, p) are added to the start's shifts.

    Each fit starts from its neighbour whose `order` is nearer to zero.
    """
    guide = _guide(start)
    for upwards in (False, True):
        solution, guided = start, guide
        for i in (i for i in np.argsort(np.abs(order)).tolist() if (order[i] > 0) == upwards):
            problem = _shifted(start.problem, moves[i])
            if guide and guided:
                guided = _refitted(guided, _shifted(guide.problem, moves[i]))
                guided = guided if guided.converged else None
            if guide and guided:
                covariates = Covariates(problem, _moved(start.model, guide.model, guided.model))
                beta, gain = (
                    start.beta + guided.beta - guide.beta,
                    problem.fewer / PATIENTS_PER_GAIN,
                )
                solution = newton(covariates, beta, start.free, min(gain, ROUGH_GAIN)).finished()
            else:
                solution = _refitted(solution, problem)
            yield i, solution


def _shifted(problem: Problem, move: Floats) -> Problem:
    return replace(problem, shifts=problem.shifts + move)


def _refitted(near: Solution, problem: Problem) -> Solution:
    gain = ROUGH_GAIN if problem.has_gaps else 1e-9
    rough = newton(Covariates(problem, near.model), near.beta, near.free, gain)
    return fit_jointly(rough.solution, TOLERANCE)


def _guide(start: Solution) -> Solution | None:
    """The start's model on the sample, if that is small enough to save time and large enough."""
    problem = start.problem
    if not problem.has_gaps or len(problem.sample.sign) > SAMPLE_SHARE * problem.n:
        return None
    sample = problem.of_sample()
    if sample.fewer < SAMPLE_EVENTS or sample.summary.observed_counts.min() < SAMPLE_EVENTS:
        return None
    guide = _refitted(start, sample)
    return guide if guide.converged else None


def _moved(model: Gaussian, before: Gaussian, after: Gaussian) -> Gaussian:
    """By the linear map that takes `before` to `after`, which keeps the covariance positive."""
    old, new = (np.linalg.cholesky(own.covariance) for own in (before, after))
    turn = np.linalg.solve(old.T, new.T).T
    return replace(
        model,
        mean=after.mean + turn @ (model.mean - before.mean),
        covariance=turn @ model.covariance @ turn.T,
        slopes=model.slopes + after.slopes - before.slopes,
    )
