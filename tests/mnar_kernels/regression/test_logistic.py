import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess, approx_hess2

from benchmarks.designs import SAEM_SPARSE_BETA, saem_design
from benchmarks.independent import logistic_maximum
from benchmarks.risk_model import covers
from mnar_kernels import IncompleteLogisticRegression, SeparationWarning, select_covariates
from mnar_kernels.gaussian.coordinates import Coordinates
from mnar_kernels.quadrature import logistic_normal
from mnar_kernels.regression import blocks
from mnar_kernels.regression.evaluation import Covariates, Evaluation
from tests.helpers import real, reference


def estimates(model):
    return np.concatenate([model.intercept_, model.coef_[0]])


def test_agrees_with_r_misaem():
    data, answer = reference("logistic"), reference("misaem")
    model = IncompleteLogisticRegression().fit(data.drop(columns="y"), data["y"])
    assert model.summary()["term"].tolist() == answer["term"].tolist()
    assert (np.abs(estimates(model) - answer["estimate"]) < 0.2 * answer["std_error"]).all()
    assert_allclose(model.standard_errors_, answer["std_error"], rtol=0.02)
    assert model.log_likelihood_ == pytest.approx(-10217.550, abs=1e-3)


def test_agrees_with_statsmodels_on_complete_real_data():
    data = real("support")[["age", "meanbp", "hrt", "scoma", "crea", "hospdead"]].dropna()
    X, y = data.drop(columns="hospdead"), data["hospdead"]
    model, peer = (
        IncompleteLogisticRegression().fit(X, y),
        sm.Logit(y, sm.add_constant(X)).fit(disp=0),
    )
    summary = model.summary()
    assert_allclose(estimates(model), peer.params, rtol=1e-5)
    assert_allclose(summary["std_error"], peer.bse, rtol=1e-5)
    assert_allclose(summary[["lower", "upper"]], peer.conf_int(), rtol=1e-4)
    assert_allclose(summary["p_value"], peer.pvalues, rtol=1e-2)
    assert_allclose(model.predict_proba(X)[:, 1], peer.predict(), atol=1e-6)
    covariates = stats.multivariate_normal(X.mean(), X.cov(ddof=0)).logpdf(X).sum()
    assert model.log_likelihood_ == pytest.approx(peer.llf + covariates, abs=1e-4)
    assert model.bic_ == pytest.approx(peer.bic - 2 * covariates, abs=1e-3)
    assert model.aic_ == pytest.approx(peer.aic - 2 * covariates, abs=1e-3)


@given(st.floats(-40, 40), st.floats(0.01, 30))
def test_quadrature_matches_adaptive_integration(mean, sd):
    def integrand(z):
        return expit(mean + sd * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    edge = np.clip(-mean / sd, -39, 39)
    exact = integrate.quad(integrand, -40, 40, points=[0, edge], epsabs=0, limit=200)[0]
    log_z, _ = logistic_normal(np.array([mean]), np.array([sd**2]), order=1)
    assert log_z[0] == pytest.approx(np.log(exact), abs=1e-6)


def test_derivatives_match_finite_differences():
    X, y = saem_design(0, 200, missing=0.3)
    settings = {"mnar": [2], "was_missing": [0], "shifts": {4: 0.5}}
    start = IncompleteLogisticRegression(**settings).prepare(X, y).start.at
    problem, beta = start.problem, start.beta + 0.2

    def at(beta):
        return Evaluation(start.covariates, beta)

    assert_allclose(
        at(beta).gradient, approx_fprime(beta, lambda b: at(b).value, centered=True), atol=1e-4
    )
    assert_allclose(-at(beta).curvature, approx_hess(beta, lambda b: at(b).value), atol=2e-3)

    chart = Coordinates(start.covariates.given, problem.prior)

    def moved(point):
        return Evaluation(Covariates(problem, chart.model(point)), beta)

    point = np.random.default_rng(0).normal(size=chart.size)
    found = chart.gradient(point, moved(point).covariates.given, moved(point).moments)
    expected = optimize.approx_fprime(point, lambda point: moved(point).joint_value, 1e-6)
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("mnar", [[], [2, 4]])
@pytest.mark.slow
def test_standard_errors_match_the_whole_numerical_hessian(mnar):
    X, y = saem_design(1, 1500, missing=0.35)
    model = IncompleteLogisticRegression(mnar=mnar).fit(X, y)
    problem = IncompleteLogisticRegression(mnar=mnar).prepare(X, y).start.problem
    chart = Coordinates(Covariates(problem, model.gaussian_).given, problem.prior)

    def value(point):
        covariates = Covariates(problem, chart.model(point[6:]))
        return Evaluation(covariates, model.beta_ + point[:6] / 10).joint_value

    hessian = approx_hess2(np.zeros(6 + chart.size), value, epsilon=0.02)
    errors = np.sqrt(np.linalg.inv(-hessian).diagonal()[1:6]) / 10 / model.scaling_.scale
    assert_allclose(model.standard_errors_[1:], errors, rtol=0.02)


def test_a_table_in_many_blocks_gives_the_same_fit(monkeypatch):
    X, y = saem_design(7, 3000, missing=0.2)
    X = np.column_stack([X, X[:, 0] + X[:, 3], (np.arange(3000) % 300 == 0) * y])
    settings = {"mnar": [2], "was_missing": [1]}
    with pytest.warns(SeparationWarning):
        whole = select_covariates(X, y, **settings)
    monkeypatch.setattr("mnar_kernels.regression.evaluation.KEPT_CELLS", 0)
    for name, value in (("BLOCK_CELLS", 2000), ("FOR_SUBGROUPS", 1000)):
        monkeypatch.setattr(blocks, name, value)
    with pytest.warns(SeparationWarning):
        pieces = select_covariates(X, y, **settings)
    assert pieces.selected == whole.selected
    assert pieces.model.bic_ == pytest.approx(whole.model.bic_, abs=0.05)
    assert_allclose(estimates(pieces.full_model), estimates(whole.full_model), atol=0.01)
    # The sample has only one or two of the few rows on which the separating term rests.
    errors = pieces.full_model.standard_errors_, whole.full_model.standard_errors_
    assert_allclose(*(np.delete(error, 7) for error in errors), rtol=0.01)
    assert_allclose(*errors, rtol=0.05)


def test_prediction_averages_over_the_gaps():
    X, y = saem_design(2)
    model = IncompleteLogisticRegression().fit(X, y)
    scaling, gaussian = model.scaling_, model.gaussian_
    draws = np.random.default_rng(0).multivariate_normal(
        gaussian.mean, gaussian.covariance, 400_000
    )
    average = model.predict_proba(draws * scaling.scale + scaling.centre)[:, 1].mean()
    assert model.predict_proba(np.full((1, 5), np.nan))[0, 1] == pytest.approx(average, abs=0.003)


@pytest.mark.slow
def test_intervals_cover():
    assert 0.93 <= np.mean([covers(seed) for seed in range(120)]) <= 0.97


@pytest.mark.slow
def test_bic_finds_the_true_model():
    tables = (saem_design(seed, beta=SAEM_SPARSE_BETA) for seed in range(400))
    found = [select_covariates(X, y, errors=False).selected == [0, 2, 4] for X, y in tables]
    assert np.mean(found) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "criterion"), [(0, "bic"), (1, "aic"), (2, "bic")])
def test_stepwise_reaches_the_exhaustive_minimum(seed, criterion):
    X, y = saem_design(seed, missing=0.2)
    subsets = [list(s) for k in range(6) for s in itertools.combinations(range(5), k)]
    scores = [
        getattr(IncompleteLogisticRegression(covariates=s).fit(X, y), f"{criterion}_")
        for s in subsets
    ]
    found = select_covariates(X, y, criterion)
    assert found.selected == subsets[np.argmin(scores)]
    assert found.path[criterion].iloc[-1] == pytest.approx(min(scores), abs=1e-3)
    assert found.path[criterion].is_monotonic_decreasing


def test_selection_can_end_empty_and_still_takes_every_column():
    X, _ = saem_design(3)
    y = np.random.default_rng(0).random(len(X)) < 0.3
    found = select_covariates(X, y)
    assert found.selected == []
    assert_allclose(found.model.predict_proba(X)[:, 1], y.mean(), atol=1e-4)
    assert len(found.full_model.summary()) == 6


def test_a_group_comes_and_goes_as_one_term():
    rng = np.random.default_rng(4)
    level = rng.integers(3, size=2000)
    X = pd.DataFrame(
        {"b": level == 1, "c": level == 2, "noise": rng.normal(size=2000)}, dtype=float
    )
    y = rng.random(2000) < expit(1.0 * X["c"])
    assert select_covariates(X, y).selected == ["c"]
    assert select_covariates(X, y, groups={"level": ["b", "c"]}).selected == ["b", "c"]


@pytest.mark.parametrize("kind", ["complete", "rare level", "two together"])
def test_separation_is_finite_and_named(kind):
    rng = np.random.default_rng(5)
    X = pd.DataFrame(rng.normal(size=(300, 3)), columns=["culprit", "other", "third"])
    y = X["culprit"] > 0
    if kind == "rare level":
        y = pd.Series(rng.random(300) < expit(X["other"]))
        X["culprit"] = (y & (rng.random(300) < 0.05)).astype(float)
    elif kind == "two together":
        y = X["culprit"] + X["other"] > 0
    X = X.mask(rng.random(X.shape) < [0.1 * (kind != "two together"), 0, 0.1])
    with pytest.warns(SeparationWarning, match="culprit"):
        model = IncompleteLogisticRegression().fit(X, y)
    assert "third" not in model.separated_
    assert 0 < model.coef_[0, 0] < 30
    assert model.standard_errors_.max() < 5


def test_an_exact_sum_changes_no_estimate_and_no_likelihood():
    X, y = saem_design(6, missing=0)
    plain = IncompleteLogisticRegression().fit(X, y)
    with_sum = IncompleteLogisticRegression().fit(np.column_stack([X, X[:, :3].sum(axis=1)]), y)
    assert_allclose(estimates(with_sum), [*estimates(plain), 0], atol=1e-5)
    assert with_sum.bic_ == pytest.approx(plain.bic_, abs=0.01)
    assert "x5 is an exact function of x0, x1, x2" in with_sum.notes_[0]


def test_one_class_is_refused_with_the_count():
    with pytest.raises(ValueError, match="one class only, in all 50 rows"):
        IncompleteLogisticRegression().fit(saem_design(0, 50)[0], np.ones(50))


@pytest.mark.slow
def test_an_independent_optimiser_finds_the_same_maximum():
    X, y = saem_design(1, 400)
    model = IncompleteLogisticRegression().fit(X[:, :3], y)
    apart = (estimates(model) - logistic_maximum(X[:, :3], y)) / model.standard_errors_
    assert np.abs(apart).max() < 0.02
