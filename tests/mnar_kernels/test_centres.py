"""Centres in the risk model, the fills, the draws and the funnel."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

from benchmarks import centres as benchmark
from mnar_kernels import GaussianImputer, IncompleteLogisticRegression, from_data, to_data
from mnar_kernels.funnel import Funnel
from tests.helpers import reference, shared


def registry(seed=0, size=30, rows=60, sd=0.6):
    """Centres differ in their risk, and in the level of the first two columns."""
    rng = np.random.default_rng(seed)
    at = np.repeat(np.arange(size), rows)
    X = (rng.normal(size=(len(at), 1)) + rng.normal(size=(len(at), 3))) / np.sqrt(2)
    X[:, :2] += 0.7 * rng.normal(size=(size, 2))[at]
    X[:, 1] = X[:, 1] > 0.3
    odds = X @ [0.8, 0.5, 0.4] - 1 + sd * rng.normal(size=size)[at]
    return X, 1 * (rng.random(len(at)) < expit(odds)), at


def hidden(X, at, never=3):
    gaps = (np.random.default_rng(1).random(X.shape) < 0.4) | (at < never)[:, None]
    return np.where(gaps & [True, True, False], np.nan, X)


def test_it_agrees_with_lme4_on_the_stroke_trial():
    shared("data/raw")
    X, y, hospitals = benchmark.ist_design()
    model = IncompleteLogisticRegression().fit(X, y, centres=hospitals)
    errors, sd, modes = benchmark.distances(model)
    assert (errors < 0.1, sd < 0.02, modes < 0.01) == (True, True, True)
    assert_allclose(model.standard_errors_, reference("glmer")["std_error"][:-1], rtol=0.04)


def test_its_likelihood_is_the_integral_over_each_intercept():
    X, y, at = registry()
    model, plain = (IncompleteLogisticRegression().fit(X, y, centres=c) for c in (at, None))
    grid, sign = np.linspace(-4, 4, 801), 2 * y - 1
    logs = log_expit(sign[:, None] * ((X @ model.coef_[0] + model.intercept_)[:, None] + grid))
    prior = stats.norm.logpdf(grid, 0, model.centre_sd_) + np.log(0.01)
    exact = logsumexp(logs.reshape(30, 60, -1).sum(axis=1) + prior, axis=1).sum()
    without = sm.Logit(y, sm.add_constant(X)).fit(disp=0).llf
    assert model.log_likelihood_ - plain.log_likelihood_ == pytest.approx(exact - without, abs=0.15)


def test_equal_centres_leave_the_plain_model():
    X, y, at = registry(2, sd=0)
    model, plain = (IncompleteLogisticRegression().fit(X, y, centres=c) for c in (at, None))
    assert model.converged_
    assert model.centre_sd_ < 0.15
    assert_allclose(model.coef_, plain.coef_, atol=0.02)


@pytest.mark.slow
def test_with_gaps_the_coefficients_and_the_sd_are_recovered():
    found = []
    for seed in range(12):
        X, y, at = registry(seed)
        model = IncompleteLogisticRegression().fit(hidden(X, at), y, centres=at)
        found.append([*model.coef_[0], model.centre_sd_])
    assert_allclose(np.mean(found, axis=0), [0.8, 0.5, 0.4, 0.6], atol=0.1)


def test_a_new_centre_is_averaged_over_and_a_forgotten_one_is_new():
    X, y, at = registry(sd=1.0)
    labels = pd.Series(at).map("site {}".format).mask(np.arange(len(at)) % 50 == 0)
    model = from_data(to_data(IncompleteLogisticRegression().fit(X, y, centres=labels)))
    offsets = model.centre_sd_ * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    typical = expit((X[:4] @ model.coef_[0] + model.intercept_)[:, None] + offsets).mean(axis=1)
    for centres in (None, ["new", None, np.nan, 0]):
        assert_allclose(model.predict_proba(X[:4], centres=centres)[:, 1], typical, atol=1e-3)
    worst = model.centre_effects_.sort_values("effect")["centre"].iloc[-1]
    assert (model.predict_proba(X[:4], centres=[worst] * 4)[:, 1] > typical + 0.05).all()
    fewer = model.only_centres(["site 99"])
    assert_allclose(fewer.predict_proba(X[:4], centres=[worst] * 4)[:, 1], typical, atol=1e-3)
    assert worst not in str(to_data(fewer))
    with pytest.raises(ValueError, match="one label for each"):
        model.predict_proba(X, centres=labels[:5])


def test_fills_are_those_of_a_mixed_model_and_their_intervals_cover():
    X, _, at = registry(size=60)
    X = X[:, [0, 2]]
    gaps = np.isnan(hidden(X[:, [0, 0, 1]], at, never=20)[:, 0])
    gappy = np.where(gaps[:, None] & [True, False], np.nan, X)
    imputer = GaussianImputer().fit(gappy, centres=at)
    theirs = sm.MixedLM(X[~gaps, 0], sm.add_constant(X[~gaps, 1]), at[~gaps]).fit()
    effects = np.array([np.sum(theirs.random_effects.get(c, 0.0)) for c in range(60)])
    expected = theirs.predict(sm.add_constant(X[:, 1])) + effects[at]
    assert np.std((imputer.transform(gappy, centres=at)[:, 0] - expected)[gaps]) < 0.04
    lower, upper = (end[:, 0] for end in imputer.interval(gappy, centres=at))
    inside, never = (lower < X[:, 0]) & (X[:, 0] < upper), at < 20
    assert_allclose([inside[never].mean(), inside[gaps & ~never].mean()], 0.9, atol=0.07)
    assert np.mean((upper - lower)[never]) > 1.15 * np.mean((upper - lower)[gaps & ~never])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["normal", "donors"])
def test_draws_keep_the_centres_apart_and_are_uncertain_of_one_that_never_measures(method):
    X, y, at = registry(size=40)
    table = np.column_stack([hidden(X, at, never=8), y])
    imputer = GaussianImputer(random_state=0).fit(table)
    truth = X[:, :2].reshape(40, 60, 2).mean(axis=1)
    scores = []
    for centres in (at, None):
        draws = imputer.sample(table, 12, centres=centres, methods={0: method})
        means = draws[..., :2].reshape(12, 40, 60, 2).mean(axis=2)
        scores.append((means.mean(axis=0) - truth) / means.std(axis=0, ddof=1))
        if centres is not None:
            assert_allclose(means[:, 8:].std(axis=1).mean(axis=0), truth[8:].std(axis=0), rtol=0.1)
    ours, blind = (np.sqrt(np.mean(np.square(errors[:8]))) for errors in scores)
    assert 0.5 < ours < 1.6
    assert blind > 2.5
    assert np.sqrt(np.mean(np.square(scores[0][8:]))) < 1.4


@settings(max_examples=25)
@given(st.integers(0, 999), st.floats(0, 0.3))
def test_an_interval_leaves_out_one_just_where_the_ratio_passes_a_limit(seed, spread):
    rng, funnel = np.random.default_rng(seed), Funnel(spread)
    events = np.exp(rng.uniform(0, 6, 50))
    ratios = rng.poisson(events * np.exp(rng.normal(0, 0.4, 50))) / events
    z = funnel.z(ratios, events)
    assert_array_equal(z > 1.96, ratios > funnel.limit(events, 1.96))
    assert_array_equal(z > 1.96, funnel.end(ratios, events, -1.96) > 1)
    assert_array_equal(z < -1.96, funnel.end(ratios, events, 1.96) < 1)


@pytest.mark.parametrize("spread", [0.0, 0.2])
def test_the_limits_hold_95_percent_with_or_without_overdispersion(spread):
    rng = np.random.default_rng(0)
    events = np.exp(rng.uniform(1, 6, 4000))
    ratios = rng.poisson(events * np.exp(rng.normal(0, spread, 4000))) / events
    outside = np.abs(Funnel.fit(ratios, events).z(ratios, events)) > 1.96
    assert outside.mean() == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_equal_hospitals_are_seldom_flagged_and_a_bad_one_is():
    equal = pd.concat(benchmark.flags(seed, planted=False) for seed in range(15))
    assert 0.01 < equal["flag"].notna().mean() <= 0.07
    assert (
        np.mean([benchmark.flags(seed, True)["flag"]["0"] == "high" for seed in range(10)]) >= 0.7
    )
