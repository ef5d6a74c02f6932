"""Release 0.1's calls of the logistic regression's parts still do what they did."""

import numpy as np
import pytest
from mnar_kernels.logistic.exact import maximise
from mnar_kernels.logistic.likelihood import Expected, Outcome, expect
from mnar_kernels.logistic.problem import Problem, split
from mnar_kernels.logistic.separation import finite_fit
from mnar_kernels.logistic.study import Study
from numpy.testing import assert_allclose
from scipy.special import expit

from mnar_kernels import IncompleteLogisticRegression


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1)) + rng.normal(size=(300, 3))
    event = rng.random(300) < expit(X[:, 0] - X[:, 1])
    X[rng.random(X.shape) < 0.2] = np.nan
    settings = {"covariates": [0, 1, 2], "was_missing": [1], "shifts": {0: 0.5}, "log": []}
    study = Study.prepare(X, event, names=[*"abc"], mnar=[], whole=False, **settings)
    return X, event, settings, study


def test_a_study_gives_the_estimators_fit(fit):
    X, event, settings, study = fit
    model, solution = IncompleteLogisticRegression(**settings).fit(X, event), maximise(study.start)
    assert_allclose(solution.beta, model.beta_)
    assert study.log_likelihood(solution) == pytest.approx(model.log_likelihood_)


def test_a_problem_can_be_put_together_from_blocks(fit):
    X, event, _, study = fit
    start, made = study.start, study.start.problem
    blocks, sample = split(study.scaling.encode(X), event, whole=False)
    rest = made.summary, made.shifts, made.was_missing, made.prior, made.penalty
    problem = Problem(blocks, sample, *rest)
    assert (problem.n, problem.has_gaps, problem.covariates) == (300, True, slice(1, 4))
    assert_allclose(finite_fit(problem, start.model, start.free).beta, start.beta)


def test_an_outcome_has_the_derivatives_of_an_evaluation(fit):
    start = fit[-1].start
    problem, (block,) = start.problem, start.problem.blocks
    expected = expect(start.model, block.rows, problem.shifts, problem.was_missing)
    outcome = Outcome(Expected(expected.given, expected.design), block.sign, start.beta)
    assert_allclose(outcome.gradient(), start.at.gradient)
    assert_allclose(outcome.curvature(), start.at.curvature)
    assert_allclose(outcome.moments().scatter, start.at.moments.scatter)
