"""One model, fitted again at each step of a path of shifts.

On a long table the path is first followed on a sample. That says about how far the Gaussian moves,
so that only the coefficients need a pass over all the rows. The furthest step is also fitted in
full, and unless the two agree there, so is every other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.gaussian.information import inverse
from mnar_kernels.regression.evaluation import Covariates
from mnar_kernels.regression.exact import Ascent, Solution, fit_jointly, newton
from mnar_kernels.regression.problem import Problem

# A curve need not be closer than this many standard errors to its maximum.
TOLERANCE = 0.03
ROUGH_GAIN = 20.0
# A sample leads where it is at most this share of the rows, and has this many informative ones.
SAMPLE_SHARE, SAMPLE_EVENTS = 0.25, 1000
# A step of one standard error is taken on trust for each this many informative patients.
PATIENTS_PER_GAIN = 5000
# In standard errors, at the furthest step.
AGREEMENT = 0.06


def along(start: Solution, moves: Floats, order: Floats) -> Iterator[tuple[int, Solution]]:
    """The number and the fit of each step. `moves` (steps, p) are added to the start's shifts.

    `order` places each step on a line, on which the start is zero.
    """
    guide = _guide(start)
    on_sample = _stepwise(guide, moves, order) if guide else ()
    led = {i: (own.beta, own.model) for i, own in on_sample if own.converged}
    if not guide or len(led) < len(order) or not order.any():
        yield from _stepwise(start, moves, order)
        return

    def near(i: int, offset: Floats) -> Ascent:
        problem, (beta, model) = _shifted(start.problem, moves[i]), led[i]
        covariates = Covariates(problem, _moved(start.model, guide.model, model))
        gain = min(problem.fewer / PATIENTS_PER_GAIN, ROUGH_GAIN)
        return newton(covariates, beta + offset, start.free, gain)

    far, offset = int(np.abs(order).argmax()), start.beta - guide.beta
    rough = near(far, offset)
    exact = fit_jointly(rough.solution, TOLERANCE)
    trusted = _apart(rough.finished().beta, exact) < AGREEMENT
    drift = (exact.beta - led[far][0] - offset) / order[far]
    yield far, exact
    del rough, exact
    for i in (i for i in range(len(order)) if i != far):
        rough = near(i, offset + drift * order[i])
        yield i, rough.finished() if trusted else fit_jointly(rough.solution, TOLERANCE)


def _stepwise(start: Solution, moves: Floats, order: Floats) -> Iterator[tuple[int, Solution]]:
    """Each fit starts from its neighbour nearer to zero."""
    for upwards in (False, True):
        solution = start
        for i in (i for i in np.argsort(np.abs(order)).tolist() if (order[i] > 0) == upwards):
            yield i, (solution := _refitted(solution, _shifted(start.problem, moves[i])))


def _apart(beta: Floats, solution: Solution) -> float:
    """The largest difference of a coefficient, in standard errors."""
    variances = inverse(solution.at.curvature[np.ix_(solution.free, solution.free)]).diagonal()
    return float(np.max(np.abs(beta - solution.beta)[solution.free] / np.sqrt(variances)))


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
