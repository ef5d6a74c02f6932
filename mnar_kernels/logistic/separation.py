"""Separation: covariates that split the outcome perfectly, so that no finite maximum exists."""

from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.logistic.exact import Solution, newton, rough_fit
from mnar_kernels.logistic.problem import Block, Covariates, Problem

# Of the log odds ratio across a two-valued covariate, or across two SDs of any other.
PRIOR_SD = 2.5


def finite_fit(problem: Problem, model: Gaussian, free: Mask) -> Solution:
    """Fit the coefficients, with a normal prior on just those that would run to infinity."""
    (low, high), (other_low, other_high) = (_extremes(problem, sign) for sign in (1, -1))
    penalised = free & ((low >= other_high - 1e-9) | (high <= other_low + 1e-9))
    penalised[0] = False
    low, high = np.fmin(low, other_low), np.fmax(high, other_high)
    while True:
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
        drift = np.abs(step) * (high - low) * ~penalised
        if not drift.any():
            return solution
        penalised |= drift >= 0.3 * drift.max()


def _observed_terms(problem: Problem, block: Block) -> Floats:
    """(terms, n), with NaN in the gaps."""
    missing = block.rows.missing.T
    values = np.where(missing, np.nan, block.rows.values.T)
    return np.vstack([np.ones(len(block.sign)), values, missing[problem.was_missing]])


def _extremes(problem: Problem, sign: int) -> tuple[Floats, Floats]:
    """Each term's least and greatest observed value, among the events or among the others."""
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
