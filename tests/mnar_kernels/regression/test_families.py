"""The Cox and linear models, against answers that share no code with them."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_hess

import mnar_kernels as mk
from benchmarks import outcome_cases as cases
from benchmarks import outcomes
from benchmarks.outcome_cases import BETA, design
from mnar_kernels.quadrature import poisson_normal
from mnar_kernels.regression import blocks
from mnar_kernels.regression.evaluation import Evaluation
from mnar_kernels.survival import concordance
from tests.helpers import rscript, shared

MODELS = {"cox": mk.IncompleteCoxRegression, "linear": mk.IncompleteLinearRegression}
each_family = pytest.mark.parametrize("family", MODELS)


def complete_rows(name):
    shared(f"data/raw/{name}.csv")
    return cases.complete_rows(name)


@settings(max_examples=25)
@given(st.floats(-8, 4), st.floats(0.01, 6), st.booleans())
def test_the_integral_of_a_hazard(mean, variance, event):
    def moment(factor):
        def density(eta):
            likelihood = np.exp(event * eta - np.exp(eta))
            return factor(np.exp(eta)) * likelihood * stats.norm.pdf(eta, mean, variance**0.5)

        grid = np.linspace(-30, 8, 20_001)
        return integrate.trapezoid(density(grid), grid)

    log_z, d = poisson_normal(np.array([mean]), np.array([variance]), np.array([event]))
    z = moment(np.ones_like)
    slopes = moment(lambda mu: event - mu), moment(lambda mu: (event - mu) ** 2 - mu)
    assert log_z[0] == pytest.approx(np.log(z), abs=1e-6)
    assert_allclose(d[:2, 0], np.array(slopes) / z, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["pbc", "mgus2"])
def test_without_gaps_they_are_statsmodels(name):
    X, y = complete_rows(name)
    X, y[:, 0] = X.to_numpy(), np.ceil(y[:, 0] / y[:, 0].max() * 30)  # many ties
    for data in ((X, y), (X[:40, 1:], X[:40, 0])):
        (beta, errors), (theirs, their_errors) = outcomes.ours(*data), outcomes.statsmodels(*data)
        assert_allclose((beta - theirs) / their_errors, 0, atol=1e-3)
        assert_allclose(errors, their_errors, rtol=1e-3)


def test_a_small_linear_fit_has_t_intervals():
    X, y = design(0, "linear", 15, gaps=False)
    ours, theirs = mk.IncompleteLinearRegression().fit(X, y), sm.OLS(y, sm.add_constant(X)).fit()
    assert_allclose(ours.summary()[["lower", "upper"]], theirs.conf_int(), atol=1e-5)
    assert_allclose(ours.summary()["p_value"], theirs.pvalues, atol=1e-5)
    assert ours.sigma_ == pytest.approx(theirs.scale**0.5)


@each_family
def test_with_gaps_the_maximum_and_its_errors_are_those_of_a_plain_likelihood(family):
    X, y = design(1, family, 400)
    a, b = X[:, 0], X[:, 2]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    if family == "cox":
        y[:, 0] = np.searchsorted(np.quantile(y[:, 0], [0.2, 0.4, 0.6]), y[:, 0]) + 1
    gaps = np.isnan(a)

    def log_likelihood(theta):
        centre, sd = theta[2] + theta[3] * b, np.exp(theta[4])
        values = np.where(gaps, centre + sd * nodes[:, None], a)
        eta, rest = theta[0] * values + theta[1] * b, theta[5:]
        if family == "cox":
            k = y[:, 0].astype(int) - 1
            logs = y[:, 1] * (rest[k] + eta) - np.cumsum(np.exp(rest))[k] * np.exp(eta)
        else:
            logs = stats.norm.logpdf(y, rest[0] + eta, np.exp(rest[1]))
        outcome = np.log(weights @ np.exp(logs) / weights.sum()).sum()
        return outcome + stats.norm.logpdf(a[~gaps], centre[~gaps], sd).sum()

    start = np.r_[np.zeros(5), [-1.5] * 4 if family == "cox" else [0, 0]]
    best = optimize.minimize(lambda theta: -log_likelihood(theta), start).x
    errors = np.sqrt(np.linalg.inv(-approx_hess(best, log_likelihood)).diagonal()[:2])
    model = MODELS[family]().fit(np.column_stack([a, b]), y)
    assert_allclose((model.coef_ - best[:2]) / errors, 0, atol=0.05)
    assert_allclose(model.standard_errors_[1:], errors, rtol=0.015)


def by_centre(family, seed=0, n=1200, sd=0.5):
    X, y = design(seed, family, n)
    rng = np.random.default_rng(seed)
    centres = rng.integers(30, size=n)
    effects = sd * rng.normal(size=30)
    if family == "linear":
        return X, y + effects[centres], centres, effects
    X, _ = design(seed, family, n, gaps=False)
    times = rng.exponential(size=n) / np.exp(X @ BETA + effects[centres])
    X[:, :2][rng.random((n, 2)) < 0.3] = np.nan
    return X, np.column_stack([np.minimum(times, 1.5), times < 1.5]), centres, effects


@each_family
@pytest.mark.parametrize("extras", ["plain", "curves", "centres"])
def test_the_profiles_derivatives_are_its_slopes(family, extras):
    X, y, centres, _ = by_centre(family, n=400)
    model = MODELS[family](curves=[0] if extras == "curves" else ())
    start = model.prepare(X, y, centres=centres if extras == "centres" else None).start.at
    beta = start.beta + 0.05 * (np.arange(len(start.beta)) > 0)
    step = 1e-3 * np.random.default_rng(0).normal(size=len(beta))
    below, at, above = (Evaluation(start.covariates, beta + k * step) for k in (-1, 0, 1))
    assert (above.value - below.value) / 2 == pytest.approx(at.gradient @ step, rel=2e-3)
    change = (below.gradient - above.gradient) / 2
    # With centres, the curvature leaves out that of Laplace's factor.
    slack = 0.02 if extras == "centres" else 0.003
    assert_allclose(at.curvature @ step, change, atol=slack * np.abs(change).max())


@each_family
def test_blocks_of_rows_give_the_same_fit(family, monkeypatch):
    X, y, centres, _ = by_centre(family, n=600)
    whole = MODELS[family]().fit(X, y, centres=centres)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 700)
    parts = MODELS[family]().fit(X, y, centres=centres)
    assert_allclose(parts.coef_, whole.coef_, atol=2e-3)
    assert_allclose(parts.standard_errors_, whole.standard_errors_, rtol=5e-3)


@each_family
def test_centres_are_recovered(family):
    X, y, centres, effects = by_centre(family)
    model = MODELS[family]().fit(X, y, centres=centres)
    found = model.centre_effects_.set_index("centre").sort_index()
    assert model.centre_sd_ == pytest.approx(effects.std(), rel=0.2)
    assert np.corrcoef(found["effect"], effects)[0, 1] > 0.88
    assert np.all(np.abs(model.coef_ - BETA) < 3 * model.standard_errors_[1:])


def test_linear_centres_are_statsmodels_mixed_model():
    X, y, centres, _ = by_centre("linear")
    X, y = X[:, 2:], 10 * y
    ours = mk.IncompleteLinearRegression().fit(X, y, centres=centres)
    theirs = sm.MixedLM(y, sm.add_constant(X), centres).fit(reml=False, method="powell")
    assert_allclose((ours.summary()["estimate"] - theirs.fe_params) / theirs.bse_fe, 0, atol=0.02)
    assert_allclose(ours.standard_errors_, theirs.bse_fe, rtol=0.02)
    assert ours.centre_sd_ == pytest.approx(theirs.cov_re[0, 0] ** 0.5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cox", "linear"])
def test_intervals_cover_where_complete_cases_fail_and_the_draws_agree(kind):
    runs = [outcomes.trial(seed, kind, seed < 4) for seed in range(40)]
    mean = {key: np.mean([run[key] for run in runs if key in run], axis=0) for key in runs[0]}
    assert mean["ours"].mean() > 0.91
    assert mean["complete"].min() < 0.85
    assert np.abs(mean["apart"]).max() < 0.3


@pytest.mark.slow
def test_a_competing_event_informs_the_gaps():
    X, y = design(0, "competing", 30_000)
    whole = outcomes.ours(design(0, "competing", 30_000, gaps=False)[0], y)[0]
    censored = np.column_stack([y[:, 0], y[:, 1] == 1])
    ours, blind = (np.abs(outcomes.ours(X, outcome)[0] - whole)[3] for outcome in (y, censored))
    assert ours < blind / 2


@each_family
def test_a_known_shift_mends_the_bias_of_mar(family):
    rng = np.random.default_rng(0)
    X, gaps = rng.normal(size=(6000, 2)), rng.random(6000) < 0.4
    X[gaps, 0] += 1.5
    eta = X @ [0.7, 0.3]
    y = eta + rng.normal(size=6000)
    if family == "cox":
        y = np.column_stack([rng.exponential(size=6000) / np.exp(eta), np.ones(6000)])
    X[gaps, 0] = np.nan
    table = mk.coefficients_by_shift(MODELS[family]().fit(X, y), X, y, 0, [0.0, 1.5])
    rows = table[table["term"] == "x0"]
    mar, shifted = np.abs(rows["estimate"] - 0.7) / rows["std_error"]
    assert shifted < 3 < 5 < mar


@each_family
def test_selection_finds_the_terms_and_the_curve(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4))
    eta = 0.5 * X[:, 0] ** 2 + 0.5 * X[:, 1]
    y = eta + rng.normal(size=1500)
    if family == "cox":
        y = np.column_stack([rng.exponential(size=1500) / np.exp(eta), rng.random(1500) < 0.5])
    whole = MODELS[family](curves=[0]).fit(X, y).curve(0, [-1.5, 1.5])["estimate"]
    X[rng.random(X.shape) < 0.15] = np.nan
    found = mk.select_covariates(X, y, family=family, curves=range(4))
    assert (found.selected, [*found.model.knots_]) == ([0, 1], [0])
    assert_allclose(found.model.curve(0, [-1.5, 1.5])["estimate"], whole, atol=0.15)
    size = found.model.free_.sum() + (family == "linear")
    n = y[:, 1].sum() if family == "cox" else 1500
    assert found.model.bic_ + 2 * found.model.log_likelihood_ == pytest.approx(size * np.log(n))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_only_the_order_of_times_matters_and_a_numbers_unit_carries_over(seed, unit):
    X, y = design(seed, "cox", 150)
    later = np.column_stack([unit * y[:, 0] ** 2, y[:, 1]])
    assert_allclose(outcomes.ours(X, later), outcomes.ours(X, y), atol=1e-3)
    X, y = design(seed, "linear", 150)
    assert_allclose(np.divide(outcomes.ours(X, 5 + unit * y), unit), outcomes.ours(X, y), atol=1e-3)


def test_a_level_without_events_is_held_and_one_without_survivors_is_not():
    X, y = design(0, "cox", 300)
    rare = np.arange(300) % 10 == 0
    with pytest.warns(mk.SeparationWarning, match="x4.*hazard ratios"):
        model = mk.IncompleteCoxRegression().fit(np.c_[X, rare & (y[:, 1] == 0)], y)
    assert model.separated_ == ["x4"]
    assert mk.IncompleteCoxRegression().fit(np.c_[X, rare & (y[:, 1] == 1)], y).separated_ == []


def test_a_perfect_linear_fit_is_finite():
    X, _ = design(0, "linear", 100, gaps=False)
    assert_allclose(mk.IncompleteLinearRegression().fit(X, X @ BETA).coef_, BETA, atol=1e-6)


def test_a_logged_outcome_is_predicted_by_its_mean():
    X, y = design(0, "linear", 4000, gaps=False)
    X[np.random.default_rng(0).random(4000) < 0.3, 0] = np.nan
    model = mk.IncompleteLinearRegression(log_outcome=True).fit(X, np.exp(y))
    typical = model.predict([[0, 0, 0, 0], [np.nan, 0, 0, 0]])
    # Given the other three, the first column has a variance of 5/8.
    assert_allclose(np.log(typical), [0.8**2 / 2, 0.8**2 / 2 + 0.7**2 * 5 / 16], atol=0.05)


@pytest.mark.slow
def test_incidence_proportionality_and_concordance_are_those_of_r():
    rscript("", "survival")
    X, y = complete_rows("pbc")
    model = mk.IncompleteCoxRegression(horizon=3000).fit(X, y)
    script = f"{cases.PROPORTIONALITY}; ph <- out; {cases.INCIDENCE}; out <- unname(c(out, ph))"
    theirs, tests = np.split(cases.in_r(script, X, y, 3000)[:, 0], [50])
    assert_allclose(model.predict_proba(X[:50])[:, 1], theirs, atol=2e-3)
    assert np.abs(model.predict_risk(X[:50], net=True) - theirs).max() > 0.05
    *statistics, index, error = tests
    assert_allclose(model.proportional_hazards()["statistic"], statistics, rtol=1e-3, atol=1e-3)
    ours = concordance(y[:, 0], y[:, 1] == 1, model.predict(X))
    assert ours.value == model.score(X, y) == pytest.approx(index)
    assert (ours.upper - ours.lower) / 3.92 == pytest.approx(error, rel=0.02)


def test_a_risk_with_gaps_is_the_mean_of_those_without():
    X, y = design(0, "competing", 1500)
    model, rng = mk.IncompleteCoxRegression(horizon=1.5).fit(X, y), np.random.default_rng(0)
    scaling, gaussian = model.scaling_, model.gaussian_
    mean = scaling.centre + scaling.scale * gaussian.mean
    S = gaussian.covariance * np.outer(scaling.scale, scaling.scale)
    lean = S[:2, 2:] @ np.linalg.inv(S[2:, 2:])
    drawn = rng.multivariate_normal(
        mean[:2] + lean @ (1 - mean[2:]), S[:2, :2] - lean @ S[2:, :2], 40_000
    )
    for net in (False, True):
        each = model.predict_risk(np.c_[drawn, np.ones((40_000, 2))], net=net)
        gappy = model.predict_risk([[np.nan, np.nan, 1, 1]], net=net)
        assert gappy[0] == pytest.approx(each.mean(), abs=0.004)


def test_a_stored_cox_model_keeps_few_times_and_the_same_risks():
    X, y = design(0, "competing", 600)
    centres = np.arange(600) % 7
    model = mk.IncompleteCoxRegression(horizon=1.0, curves=[0]).fit(X, y, centres=centres)
    stored = mk.from_data(json.loads(json.dumps(mk.to_data(model.until()), allow_nan=False)))
    assert len(stored.baseline_) < 50 < len(model.baseline_)
    risks = model.predict_risk(X, centres=centres)
    assert_allclose(stored.predict_risk(X, centres=centres), risks, atol=1e-12)
    assert_allclose(stored.predict_risk(X[:3], centres=centres[:3]), risks[:3], atol=1e-9)


@pytest.mark.slow
def test_the_check_of_proportional_hazards_holds_its_level_with_gaps_and_finds_a_change():
    fits = (mk.IncompleteCoxRegression().fit(*design(seed, "cox", 400)) for seed in range(60))
    p_values = np.array([fit.proportional_hazards()["p_value"][:4] for fit in fits])
    assert 0.015 < np.mean(p_values < 0.05) < 0.09
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["fading", "steady"])
    early, late = (rng.exponential(size=1000) / np.exp(X @ [b, 0.5]) for b in (1.0, 0.0))
    y = np.column_stack([np.where(early < 0.5, early, 0.5 + late), np.ones(1000)])
    model = mk.IncompleteCoxRegression().fit(X.mask(rng.random(X.shape) < 0.3), y)
    fading, steady, _ = model.proportional_hazards().itertuples()
    assert (fading.p_value < 1e-6, fading.trend, steady.p_value > 0.01) == (True, -1, True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[:, 0], "two columns"),
        (lambda y: y[:, ::-1], "time, then event"),
        (lambda y: y - [0.2, 0], "negative time"),
        (lambda y: np.where(y > 1, np.nan, y), "no time"),
        (lambda y: y * [1, 0], "None of the 100 rows"),
        (lambda y: y / [100, 1], "horizon must lie within the follow-up"),
    ],
)
def test_a_faulty_follow_up_is_named(change, message):
    X, y = design(0, "cox", 100)
    with pytest.raises(ValueError, match=message):
        mk.IncompleteCoxRegression(horizon=1).fit(X, change(y))
