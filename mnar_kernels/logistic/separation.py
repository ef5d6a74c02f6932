"""Separation: covariates that split the outcome perfectly, so that no finite maximum exists."""

from dataclasses import replace

import numpy as np

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.logistic.exact import Solution, newton, rough_fit
from mnar_kernels.logistic.likelihood import Expected, Problem

# Of the log odds ratio across a two-valued covariate, or across two SDs of any other.
PRIOR_SD = 2.5


def finite_fit(problem: Problem, expected: Expected, free: Mask) -> Solution:
    """Fit the coefficients, with a normal prior on just those that would run to infinity."""
    penalised = free & _separates_alone(problem, expected)
    while True:
        if penalised.any():
            precision = (_spans(problem, expected) / PRIOR_SD) ** 2
            problem = replace(problem, penalty=np.where(penalised, precision, 0.0))
        beta = rough_fit(problem, expected, free)
        # With gaps the joint fit comes next, so a rough maximum will do if it is plainly finite.
        for gain in (0.05, 1e-9) if problem.rows.batches else (1e-9,):
            solution, step = newton(problem, expected, beta, free, gain)
            beta = solution.beta
            # On the way to infinity, each Newton step moves some log odds by about one.
            if solution.converged and np.abs(expected.design @ step).max() < 0.3:
                return solution
        drift = np.abs(step) * np.ptp(expected.design, axis=0) * ~penalised
        if not drift.any():
            return solution
        penalised |= drift >= 0.3 * drift.max()


def _observed_terms(problem: Problem, expected: Expected) -> Floats:
    terms = expected.design.copy(order="F")
    terms[:, expected.covariates][problem.rows.missing] = np.nan
    return terms


def _separates_alone(problem: Problem, expected: Expected) -> Mask:
    terms = _observed_terms(problem, expected).T
    events, others = (terms.compress(problem.sign == sign, axis=1) for sign in (1, -1))
    above = np.fmin.reduce(events, axis=1) >= np.fmax.reduce(others, axis=1) - 1e-9
    below = np.fmax.reduce(events, axis=1) <= np.fmin.reduce(others, axis=1) + 1e-9
    separates: Mask = above | below
    separates[0] = False
    return separates


def _spans(problem: Problem, expected: Expected) -> Floats:
    terms = _observed_terms(problem, expected)
    low, high = np.fmin.reduce(terms), np.fmax.reduce(terms)
    between = ((terms > low + 1e-9) & (terms < high - 1e-9)).any(axis=0)
    return np.where(between, 2.0, high - low)
