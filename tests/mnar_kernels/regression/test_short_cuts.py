"""Each short cut that a long table takes, beside the long way round."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import mnar_kernels as mk
from benchmarks.registries import long_table
from mnar_kernels.gaussian import conditioning
from mnar_kernels.performance import alert_shares
from mnar_kernels.quadrature import logistic_normal
from mnar_kernels.regression import blocks, search, shift_path, uncertainty
from mnar_kernels.sensitivity import models_along
from tests.helpers import real


@given(st.integers(0, 10**6))
def test_each_rule_of_quadrature_gives_the_same_derivatives(seed):
    rng, z = np.random.default_rng(seed), np.linspace(-12, 12, 2001)[:, None]
    mean, sd = 4 * rng.normal(size=60), rng.random(60) * rng.choice([0, 0.3, 1.2, 3], 60)
    p, weights = expit(mean + sd * z), np.exp(-(z[:, 0] ** 2) / 2)
    slope = p * expit(-mean - sd * z)
    factors = 1, 1 - 2 * p, 1 - 6 * slope, (1 - 2 * p) * (1 - 12 * slope)
    log_z, ratios = logistic_normal(mean, sd**2, order=4)
    assert_allclose(log_z, np.log(weights @ p / weights.sum()), atol=1e-7)
    assert_allclose(ratios, [weights @ (slope * f) / (weights @ p) for f in factors], atol=1e-4)


@given(st.integers(1, 26), st.sampled_from([1, 3, 60]))
def test_blocks_of_any_size_are_inverted(k, count):
    roots = np.random.default_rng(k).normal(size=(count, k, k + 3))
    blocks = roots @ roots.mT
    inverses, log_dets = conditioning._invert(blocks)
    assert_allclose(inverses @ blocks, np.broadcast_to(np.eye(k), blocks.shape), atol=1e-9)
    assert_allclose(log_dets, np.linalg.slogdet(blocks)[1], atol=1e-9)
    blocks[-1, -1, -1] = -1
    with pytest.raises(np.linalg.LinAlgError):
        conditioning._invert(blocks)


@given(st.integers(0, 10**6))
def test_alerts_are_counted_at_every_threshold_at_once(seed):
    rng = np.random.default_rng(seed)
    risk, event, weights = rng.random(40).round(1), rng.random(40) < 0.3, rng.random(40)
    cuts = rng.random(7).round(1)
    slow = [[np.average(e & (risk > c), weights=weights) for c in cuts] for e in (event, ~event)]
    assert_allclose(alert_shares(event, risk, cuts, weights), slow, atol=1e-12)


def apart(model, other):
    """The largest difference of two models' coefficients, in standard errors."""
    ours, theirs = model.summary(), other.summary()
    assert ours["term"].tolist() == theirs["term"].tolist()
    assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.02)
    return ((ours["estimate"] - theirs["estimate"]) / theirs["std_error"]).abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logistic", "centres and a curve", "linear", "cox"])
def test_a_path_that_a_sample_leads_is_that_of_all_the_rows(family, monkeypatch):
    X, truth, event = long_table(24_000)
    rng, X, given = np.random.default_rng(0), X[:, :4], {}
    number = truth[:, :3] @ [0.05, -0.03, 0.04] + rng.normal(size=len(X))
    model, y = mk.IncompleteLogisticRegression(), event
    if family == "linear":
        model, y = mk.IncompleteLinearRegression(), number
    elif family == "cox":
        times = (rng.exponential(size=len(X)) * np.exp(6 - number)).round(1)
        model, y = mk.IncompleteCoxRegression(), np.column_stack([times, times < 2])
    elif family != "logistic":
        model, given = model.set_params(curves=[3]), {"centres": rng.integers(30, size=len(X))}
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 50_000)
    monkeypatch.setattr(blocks, "FOR_SUBGROUPS", 6000)
    guides, guide, path = [], shift_path._guide, {0: [-1.0, 0.7, 2.0]}
    monkeypatch.setattr(shift_path, "_guide", lambda s: guides.append(guide(s)) or guides[-1])
    led = models_along(model.fit(X[:500], y[:500]), X, y, path, **given)
    monkeypatch.setattr(shift_path, "_guide", lambda _: None)
    assert guides[0]
    assert max(map(apart, led, models_along(model, X, y, path, **given))) < 0.1


@pytest.fixture(scope="module")
def support():
    table = real("support")
    return table.select_dtypes("number").drop(columns=["id", "hospdead"]), table["hospdead"]


@pytest.fixture(scope="module")
def selected(support):
    """With no short cut."""
    return mk.select_covariates(*support).model


def test_dropping_weak_terms_together_selects_the_same(support, selected, monkeypatch):
    monkeypatch.setattr(search, "LONG", 0)
    assert apart(mk.select_covariates(*support).model, selected) < 0.02


def test_a_rough_fit_is_within_a_tenth_of_a_standard_error(support, selected):
    assert apart(mk.select_covariates(*support, rough=True).model, selected) < 0.1


def test_the_shifts_spread_needs_no_last_pass(support, monkeypatch):
    (X, y), errors = support, []
    shifts = mk.GaussianImputer(directions={"alb": "low", "pafi": "high"}).estimate_shifts(X, y)
    for gain in (uncertainty.LAST_GAIN, 0.0):
        monkeypatch.setattr(uncertainty, "LAST_GAIN", gain)
        errors.append(mk.IncompleteLogisticRegression(shifts=shifts).fit(X, y).standard_errors_)
    assert_allclose(*errors, rtol=0.005)


def test_an_earlier_fit_is_a_start_on_its_own_scale_alone():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    X[0, 0] = 30  # a row without which the columns' scales are quite different
    X = np.column_stack([X, X[:, 0] + X[:, 1]])
    y = rng.random(300) < expit(X[:, 1] + X[:, 2])
    X[1:, 1:3][rng.random((299, 2)) < 0.2] = np.nan
    earlier, fresh = mk.IncompleteLogisticRegression().fit(X, y), mk.IncompleteLogisticRegression()
    assert fresh.prepare(X, y, near=earlier).start.model is earlier.gaussian_
    warm, cold = (fresh.prepare(X[1:], y[1:], near=near).start for near in (earlier, None))
    assert warm.at.joint_value == pytest.approx(cold.at.joint_value, abs=1)
