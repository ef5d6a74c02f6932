"""Separation: covariates that split the outcome perfectly, so that no finite maximum exists."""

from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.notes import Note
from mnar_kernels.regression.evaluation import Covariates
from mnar_kernels.regression.exact import Solution, fit_jointly, newton, rough_fit, with_centre_sd
from mnar_kernels.regression.families import Extremes
from mnar_kernels.regression.problem import Block, Problem

# Of the log odds ratio across a two-valued covariate, or across two SDs of any other.
PRIOR_SD = 2.5
ROUNDS = 3
MAX_NAMED = 8


def finite_fit(
    problem: Problem, model: Gaussian, free: Mask, *, all_terms: bool = False
) -> Solution:
    """Fit the coefficients, with a normal prior on just those that would run to infinity.

    Every term gets it with `all_terms`, and where a few rounds do not find those that need it.
    """
    extremes, terms = _extremes(problem), free & (np.arange(len(free)) > 0)
    penalised = terms & problem.family.splits(extremes)
    low = np.fmin(extremes.low, extremes.other_low)
    high = np.fmax(extremes.high, extremes.other_high)
    problem = replace(problem, penalty=np.zeros(len(free)))
    for attempt in range(ROUNDS + 1):
        if all_terms or attempt == ROUNDS or terms.sum() >= problem.fewer > 1:
            penalised = terms.copy()
        if penalised.any():
            precision = (_spans(problem, low, high) / PRIOR_SD) ** 2
            problem = replace(problem, penalty=np.where(penalised, precision, 0.0))
        covariates = Covariates(problem, model)
        beta = rough_fit(covariates, free)
        # With gaps the joint fit comes next, so a rough maximum will do if it is plainly finite.
        for gain in (0.05, 1e-9) if problem.has_gaps else (1e-9,):
            solution, step = newton(covariates, beta, free, gain)
            beta = solution.beta
            # On the way to infinity, each Newton step moves some log odds by about one.
            if solution.converged and all(
                np.abs(e.design @ step).max() < 0.3 for e, _ in covariates
            ):
                return solution
        drift = np.abs(step) * (high - low) * (terms & ~penalised)
        if not drift.any():
            break
        penalised |= drift >= 0.3 * drift.max()
    return solution


def stable_fit(start: Solution) -> Solution:
    """The joint fit. With gaps it can run away although its start is finite, and is then held."""
    start = with_centre_sd(start)
    solution, problem = fit_jointly(start), start.problem
    if solution.converged or np.all(problem.penalty[start.free][1:] > 0):
        return solution
    return fit_jointly(finite_fit(problem, start.model, start.free, all_terms=True))


def separation_note(
    solution: Solution, terms: list[str], effects: str = "odds ratios"
) -> Note | None:
    """Why the penalised terms needed it. `terms` names the working coefficients."""
    problem, free = solution.problem, solution.free
    held = free & (problem.penalty > 0)
    if not held.any():
        return None
    extremes = _extremes(problem)
    unseen = held & problem.family.splits(extremes) & np.isnan(extremes.low + extremes.other_low)
    alone = held & problem.family.splits(extremes) & ~unseen
    rest = held & ~unseen & ~alone
    everything = rest.any() and held.sum() == free.sum() - 1 > MAX_NAMED
    causes = [
        (alone, "the outcome is split perfectly, for some patients or all, by {}"),
        (unseen, "only patients with one outcome have a value for {}"),
        (
            rest & ~everything,
            "no single one of {} splits the outcome, but together they do for some patients",
        ),
    ]
    said = [text.format(_listed(terms, which)) for which, text in causes if which.any()]
    if everything:
        said.append(f"the data cannot bear all {held.sum()} coefficients at once")
    advice = f"A weak penalty keeps the fit finite; do not trust the size of those {effects}."
    return Note(f"Separation: {'; '.join(said)}. {advice}", "separation", "warning")


def _listed(terms: list[str], which: Mask) -> str:
    named = [terms[k] for k in np.flatnonzero(which)]
    more = f" and {len(named) - MAX_NAMED} more" if named[MAX_NAMED:] else ""
    return ", ".join(named[:MAX_NAMED]) + more


def _observed_terms(problem: Problem, block: Block) -> Floats:
    """(terms, n), with NaN in the gaps."""
    missing = block.rows.missing.T
    values = np.where(missing, np.nan, block.rows.values.T)
    bends = [spline.terms(values[spline.column]).T for spline in problem.splines]
    return np.vstack([np.ones(len(block.sign)), values, missing[problem.was_missing], *bends])


def _extremes(problem: Problem) -> Extremes:
    return Extremes(*_range(problem, 1), *_range(problem, -1))


def _range(problem: Problem, sign: int) -> tuple[Floats, Floats]:
    low = high = np.full(len(problem.penalty), np.nan)
    for block in problem.blocks:
        terms = _observed_terms(problem, block).compress(block.sign == sign, axis=1)
        low = np.fmin(low, np.fmin.reduce(terms, axis=1, initial=np.nan))
        high = np.fmax(high, np.fmax.reduce(terms, axis=1, initial=np.nan))
    return low, high


def _spans(problem: Problem, low: Floats, high: Floats) -> Floats:
    terms = _observed_terms(problem, problem.sample).T
    between = ((terms > low + 1e-9) & (terms < high - 1e-9)).any(axis=0)
    return np.where(between, 2.0, high - low)
