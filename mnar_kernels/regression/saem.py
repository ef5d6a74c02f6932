"""Stochastic approximation EM, as in Jiang, Josse and Lavielle.

Each iteration draws the gaps given the covariates and the outcome by Metropolis-Hastings, then
moves the parameters a step γₖ towards the maximum on the completed table. γₖ is 1 for `n_burn`
iterations and (k - n_burn)^(-tau) afterwards. Many draws and no decay make it Monte Carlo EM.

The paper's model is MAR. With self-masked columns the Gaussian has no closed-form M-step, so it
stays at the exact solver's estimate and only the coefficients are fitted here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.gaussian.conditioning import Gaussian
from mnar_kernels.regression.evaluation import Covariates, Evaluation
from mnar_kernels.regression.exact import Solution, free_inverse
from mnar_kernels.regression.expected import ExpectedTerms
from mnar_kernels.regression.problem import FitProblem

# The estimate has converged where its last fifth of iterations moved it by fewer standard errors.
SETTLED = 0.25


@dataclass(frozen=True)
class Schedule:
    """SAEM's iterations: `n_burn` of the `n_iter` take whole steps, which then decay by `tau`."""

    n_iter: int = 400
    n_burn: int = 50
    tau: float = 1.0
    n_chains: int = 1  # completed tables in each iteration
    n_steps: int = 10  # of Metropolis-Hastings, between two tables of a chain
    n_final: int = 500  # draws for Louis' formula and for the observed likelihood

    def __post_init__(self) -> None:
        if min(self.n_iter, self.n_chains, self.n_steps) < 1 or self.n_final < 2:
            raise ValueError("A schedule's counts must be positive.")
        if not 0.5 < self.tau <= 1:
            raise ValueError("tau must be above 0.5 and at most 1.")

    @classmethod
    def monte_carlo_em(cls, n_iter: int = 30, n_chains: int = 200) -> "Schedule":
        return cls(n_iter=n_iter, n_burn=n_iter, n_chains=n_chains)

    def step(self, k: int) -> float:
        return float(max(k - self.n_burn, 1) ** -self.tau)


class Sampled(NamedTuple):
    solution: Solution
    information: Floats  # about the coefficients, by Louis' formula
    log_likelihood: float  # of the outcomes given the observed covariates, by Monte Carlo
    trace: Floats  # (n_iter, terms)


def saem(start: Solution, schedule: Schedule, rng: np.random.Generator) -> Sampled:
    """Of `start` it takes only the problem, the free coefficients, and a tilted Gaussian.

    The problem's sample must be all its rows.
    """
    problem, free = start.problem, start.free
    model, beta = _mean_imputation(start)
    sampler, trace = _Sampler(problem, rng, schedule.n_steps), []
    for k in range(1, schedule.n_iter + 1):
        sampler.aim(Covariates(problem, model).sample, beta)
        totals = _Totals(problem, beta)
        for _ in range(schedule.n_chains):
            totals.add(sampler.draw())
        step = schedule.step(k)
        model = totals.gaussian(model, step)
        beta = beta + step * totals.newton(free)
        trace.append(beta)
    covariates = Covariates(problem, model)
    sampler.aim(covariates.sample, beta)
    information = _louis(sampler, schedule.n_final)
    errors = np.sqrt(np.abs(free_inverse(information, free).diagonal()[free]))
    drift = np.abs(trace[-1] - trace[4 * (len(trace) - 1) // 5])[free]
    converged = len(trace) > 5 and bool(np.all(drift < SETTLED * errors))
    solution = Solution(Evaluation(covariates, beta), free, converged, schedule.n_iter)
    return Sampled(solution, information, sampler.log_likelihood(schedule.n_final), np.array(trace))


class _Sampler:
    """Independence Metropolis-Hastings, proposing from the gaps' law given the observed covariates.

    The acceptance ratio depends on a proposal only through its linear predictor, so the chain runs
    on that one number for each row, and the gaps are then drawn given it.
    """

    def __init__(self, problem: FitProblem, rng: np.random.Generator, n_steps: int) -> None:
        self.problem, self.rng, self.n_steps = problem, rng, n_steps
        self.rows = np.flatnonzero(problem.sample.rows.missing.any(axis=1))
        self.state = rng.standard_normal(len(self.rows))  # in SDs of the linear predictor

    def aim(self, expected: ExpectedTerms, beta: Floats) -> None:
        self.expected, self.beta = expected, beta
        self.mean, variance, self.reach = expected.predictor(beta)
        self.sd = np.sqrt(variance)

    def draw(self) -> Floats:
        """One completed design matrix."""
        proposals = self.rng.standard_normal((self.n_steps, len(self.rows)))
        current = self._chance(self.state)
        marks = self.rng.random(proposals.shape)
        for proposal, chance, mark in zip(proposals, self._chance(proposals), marks, strict=True):
            accepted = mark * current < chance
            self.state = np.where(accepted, proposal, self.state)
            current = np.where(accepted, chance, current)
        x, rows = self.expected.covariates, self.rows
        noise, sd = self.expected.given.noise(self.rng)[rows], self.sd[rows]
        surplus = (sd * self.state - noise @ self.beta[x]) / np.maximum(sd**2, 1e-300)
        design = self.expected.design.copy()
        design[rows, x] += noise + self.reach[rows] * surplus[:, None]
        return design

    def log_likelihood(self, n_draws: int) -> float:
        """Section 5.2: the mean of p(y | x) over draws from the proposal."""
        total = np.zeros(len(self.rows))
        for _ in range(n_draws):
            z = self.rng.standard_normal(len(self.rows))
            total += self._chance(np.stack([z, -z])).mean(axis=0) / n_draws
        terms = log_expit(self.problem.sample.sign * self.mean)
        terms[self.rows] = np.log(np.maximum(total, 1e-300))
        return float(terms.sum())

    def _chance(self, z: Floats) -> Floats:
        rows = self.rows
        return expit(self.problem.sample.sign[rows] * (self.mean[rows] + self.sd[rows] * z))


class _Totals:
    """Averages over one iteration's completed tables."""

    def __init__(self, problem: FitProblem, beta: Floats) -> None:
        p, terms = problem.sample.rows.values.shape[1], len(beta)
        self.problem, self.beta, self.count = problem, beta, 0
        self.first, self.second = np.zeros(p), np.zeros((p, p))
        self.score, self.curvature = np.zeros(terms), np.zeros((terms, terms))

    def add(self, design: Floats) -> Floats:
        """Returns each row's score."""
        problem = self.problem
        x = design[:, problem.covariates] - problem.shifts * problem.sample.shifted
        chance = expit(design @ self.beta)
        scores = design * ((problem.sample.sign > 0) - chance)[:, None]
        self.first += x.sum(axis=0)
        self.second += x.T @ x
        self.score += scores.sum(axis=0)
        self.curvature += (design.T * (chance * (1 - chance))) @ design
        self.count += 1
        return scores

    def gaussian(self, model: Gaussian, step: float) -> Gaussian:
        """Stochastic approximation of the sufficient statistics."""
        if model.tilted.size:
            return model
        prior, n = self.problem.prior, len(self.problem.sample.sign)
        drawn = self.first / (n * self.count)
        scatter = self.second / self.count - n * np.outer(drawn, drawn) + prior.scatter
        apart = drawn - model.mean
        covariance = (1 - step) * (model.covariance + step * np.outer(apart, apart))
        covariance += step * scatter / (n + prior.count)
        return Gaussian.plain(model.mean + step * apart, covariance)

    def newton(self, free: Mask) -> Floats:
        penalty = self.problem.penalty
        covariance = free_inverse(self.curvature / self.count + np.diag(penalty), free)
        return covariance @ (self.score / self.count - penalty * self.beta)


def _louis(sampler: _Sampler, n_draws: int) -> Floats:
    """The complete-data information, less the variance of each row's score over its draws."""
    totals, rows = _Totals(sampler.problem, sampler.beta), sampler.rows
    means, squares = np.zeros((len(rows), len(sampler.beta))), np.zeros_like(totals.curvature)
    for _ in range(n_draws):
        scores = totals.add(sampler.draw())[rows]
        means += scores / n_draws
        squares += scores.T @ scores / n_draws
    lost = (squares - means.T @ means) * n_draws / (n_draws - 1)
    return totals.curvature / n_draws - lost + np.diag(sampler.problem.penalty)


def _mean_imputation(start: Solution) -> tuple[Gaussian, Floats]:
    """The paper's starting point. The working columns are centred, so their means are zeros."""
    problem, design = start.problem, start.at.covariates.sample.design.copy()
    design[:, problem.covariates] = problem.sample.rows.values
    beta = np.zeros(len(start.free))
    for _ in range(8):
        totals = _Totals(problem, beta)
        totals.add(design)
        beta = beta + totals.newton(start.free)
    return totals.gaussian(start.model, 1.0), beta
