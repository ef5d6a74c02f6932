"""Measures of prediction, against statsmodels, scikit-learn and resampling."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import mannwhitneyu, norm, rankdata
from sklearn.metrics import roc_auc_score
from statsmodels.stats.proportion import proportion_confint

from mnar_kernels import performance


def predicted(seed=0, n=1200):
    """The true log odds are 0.3 + 0.7 times the predicted ones. Rounding makes ties."""
    rng = np.random.default_rng(seed)
    risk = expit(np.round(rng.normal(-1.5, 1.5, n), 1))
    return rng.random(n) < expit(0.3 + 0.7 * logit(risk)), risk


def test_the_aucs_interval_is_a_bootstraps():
    (event, risk), rng = predicted(), np.random.default_rng(0)
    resamples = rng.integers(1200, size=(400, 1200))
    events, ranks = event[resamples], rankdata(risk[resamples], axis=1)
    cases = events.sum(axis=1)
    areas = (np.mean(ranks, axis=1, where=events) - (cases + 1) / 2) / (1200 - cases)
    found = performance.auc(event, risk)
    assert found.value == pytest.approx(roc_auc_score(event, risk))
    assert_allclose(found[1:], np.quantile(areas, [0.025, 0.975]), atol=0.006)
    assert performance.auc(event, 1.0 * event).lower < 0.995


def test_the_calibration_slope_and_intercept_are_statsmodels():
    event, risk = predicted()
    free = sm.Logit(event, sm.add_constant(logit(risk))).fit(disp=0)
    held = sm.Logit(event, np.ones(len(risk)), offset=logit(risk)).fit(disp=0)
    slope = performance.calibration_slope(event, risk)
    assert_allclose(slope, [free.params[1], *free.conf_int()[1]], atol=2e-3)
    intercept = performance.calibration_intercept(event, risk)
    assert_allclose(intercept, [held.params[0], *held.conf_int()[0]], atol=2e-3)
    assert performance.calibration_slope(event, np.full(1200, 0.2)) is None


def test_the_smooth_curve_follows_the_truth():
    at = np.array([0.05, 0.2, 0.5, 0.7])
    middle, lower, upper = performance.calibration_curve(*predicted(n=40_000), at)
    assert_allclose(middle, expit(0.3 + 0.7 * logit(at)), atol=0.015)
    assert ((lower < middle) & (middle < upper) & (upper - lower < 0.05)).all()


@pytest.mark.parametrize(("count", "n"), [(0, 12), (5, 40), (40, 40)])
def test_a_shares_interval_is_wilsons(count, n):
    assert_allclose(
        performance.share(count, n)[1:], proportion_confint(count, n, method="wilson"), atol=1e-9
    )


def test_net_benefit_by_hand():
    event, risk = np.array([1, 1, 0, 0, 0], bool), np.array([0.9, 0.1, 0.6, 0.3, 0.1])
    assert_allclose(performance.net_benefit(event, risk, np.array([0, 0.2, 0.75])), [0.4, 0.1, 0.2])


@pytest.mark.parametrize("spread", [0.0, 0.06])
def test_the_range_of_centres_aucs_is_that_of_their_true_ones(spread):
    rng = np.random.default_rng(0)
    event, gaps = np.arange(200) < 40, np.sqrt(2) * norm.ppf(rng.normal(0.75, spread, 300))
    values = rng.normal(size=(300, 200)) + gaps[:, None] * event
    areas = mannwhitneyu(values[:, event], values[:, ~event], axis=1).statistic / (40 * 160)
    found = performance.auc_range(areas, np.full(300, 40.0), np.full(300, 160.0))
    assert_allclose(found, 0.75 + 1.96 * spread * np.array([-1, 1]), atol=0.025)


def test_risks_that_differ_by_rounding_alone_are_a_tie():
    event = np.arange(20) < 10
    assert performance.auc(event, 0.3 + 1e-16 * event).value == pytest.approx(0.5)


@pytest.mark.parametrize("weighted", [False, True])
def test_very_many_patients_are_grouped_at_no_cost(weighted, monkeypatch):
    rng = np.random.default_rng(0)
    risk, weights = rng.beta(1, 4, 5000), rng.uniform(1, 3, 5000) if weighted else None
    given = rng.random(5000) < risk**0.8, risk, weights
    measures = performance.calibration_slope, performance.calibration_intercept
    one_by_one = [measure(*given) for measure in measures]
    monkeypatch.setattr(performance, "FOR_TAILS", 10)
    for measure, expected in zip(measures, one_by_one, strict=True):
        assert measure(*given) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e300])
def test_the_auc_of_a_column_with_ties_in_any_units(unit):
    rng = np.random.default_rng(0)
    event, weights = rng.random(300) < 0.3, rng.random(300)
    values = np.round(rng.normal(size=300) + event)
    for given in (None, weights):
        expected = roc_auc_score(event, values, sample_weight=given)
        assert performance.auc_value(event, unit * values, given) == pytest.approx(expected)
    assert np.isnan(performance.auc_value(event[event], values[event]))
