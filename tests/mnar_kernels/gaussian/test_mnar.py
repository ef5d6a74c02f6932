"""Self-masking, intervals, draws and sensitivity."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from benchmarks import inference
from benchmarks.gap_causes import simulated, transplanted
from benchmarks.mnar import TABLES, trial
from mnar_kernels import (
    GaussianImputer,
    IncompleteLogisticRegression,
    ampute,
    coefficients_by_shift,
    mean_by_shift,
)
from mnar_kernels.gaussian.evidence import compare_mechanisms
from mnar_kernels.sensitivity import tipping_shift
from tests.helpers import correlated, real


def one_factor(seed, n=3000, p=6):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 1)) + rng.normal(size=(n, p))


def masked(truth, mechanism="logistic", **options):
    return ampute(truth, [0], 0.35, mechanism, random_state=0, **options)


@pytest.mark.slow
def test_the_closed_form_bics_match_brute_force():
    X = masked(one_factor(0, 300, 3))
    gaps, (low, high) = np.isnan(X[:, 0]), np.tril_indices(3)

    def bic(free):
        def cost(theta):
            root, tilt = np.zeros((3, 3)), np.zeros(3)
            root[low, high], tilt[free] = theta[3:9], theta[9:]
            S = root @ root.T
            seen = stats.multivariate_normal(theta[:3], S).logpdf(X[~gaps]).sum()
            moved = stats.multivariate_normal((theta[:3] + S @ tilt)[1:], S[1:, 1:])
            return -2 * (seen + moved.logpdf(X[gaps, 1:]).sum())

        start = np.r_[np.zeros(3), np.eye(3)[low, high], np.zeros(len(free))]
        return optimize.minimize(cost, start).fun + len(free) * np.log(300)

    found = compare_mechanisms(X[:, 0], gaps, X[:, 1:])
    candidates = np.array([bic([]), bic([1 + found.driver]), bic([1, 2])]) - bic([0])
    assert_allclose([found.over_none, found.over_single, found.over_all], candidates, atol=0.01)


def trials(name, cause):
    return pd.DataFrame(trial(simulated(name, cause, seed), draws=5) for seed in range(100, 108))


@pytest.mark.parametrize(
    ("name", "cause"),
    [*zip(TABLES, ["own value ±2.5", "own value ±2 and another column ±1.5"], strict=True)],
)
@pytest.mark.slow
def test_self_masked_real_columns_are_filled_far_better_than_under_mar(name, cause):
    real(name)
    found = trials(name, cause).mean()
    assert found["limit"] < found["right"] <= 0.55
    assert found["error"] <= 0.65
    assert found["cells"] >= 0.75
    assert found["covers"] >= 0.65  # of only 24 intervals; the benchmark has the rate
    assert found["right warned"] < 0.1 < 0.5 < found["wrong warned"]


@pytest.mark.parametrize(
    ("name", "cause"), [*zip(cycle(TABLES), ["chance", "three other columns", "the outcome"])]
)
@pytest.mark.slow
def test_a_wrong_declaration_does_no_harm(name, cause):
    real(name)
    found = trials(name, cause)
    assert found["error"].mean() <= 1.03
    assert found["covers"].mean() >= 0.85
    assert 0.87 <= found["cells"].mean() <= 0.95


@pytest.mark.parametrize(
    "case", [("support", "pafi", "temp"), ("support", "edu", "sod"), ("crash2", "cc", "injurytime")]
)
@pytest.mark.slow
def test_real_gaps_that_look_self_masked_do_little_harm(case):
    real(case[0])
    found = trial(transplanted(*case), draws=5)
    assert found["error"] <= 1.5
    assert found["covers"]


@pytest.mark.parametrize(("mechanism", "drivers"), [("mcar", None), ("mar", [3]), ("mar", [2, 3])])
def test_with_no_clear_shift_the_fills_are_mars_and_the_uncertainty_stays(mechanism, drivers):
    X = masked(one_factor(1), mechanism, drivers=drivers)
    imputer, mar = GaussianImputer(mnar=[0]).fit(X), GaussianImputer().fit(X)
    (row,) = imputer.mechanisms_.itertuples()
    assert (row.declared, row.used, row.shift_sd, imputer.accepted(X)) == ("mnar", "mar", 0, [])
    assert "no clear shift" in row.note
    assert row.shift_lower <= 0 <= row.shift_upper
    assert_array_equal(imputer.transform(X), mar.transform(X))
    assert np.diff(imputer.interval(X), axis=0).sum() > np.diff(mar.interval(X), axis=0).sum()


def test_the_shift_is_the_true_one_and_an_undeclared_column_is_only_reported():
    truth = one_factor(2, 20_000)
    X = masked(truth)
    mar = GaussianImputer().fit(X)
    gaps = np.isnan(X[:, 0])
    true_shift = np.mean((truth - mar.transform(X))[gaps, 0]) / np.nanstd(X[:, 0])
    found = GaussianImputer(mnar=[0]).fit(X).mechanisms_.iloc[0]
    assert found["shift_lower"] < true_shift < found["shift_upper"]
    # The allowance for the long tails of real columns is too much for a Gaussian one.
    assert found["shift_sd"] == pytest.approx(true_shift, rel=0.3)
    assert mar.mechanisms_.iloc[0][["used", "supports_mnar"]].tolist() == ["mar", True]
    assert_array_equal(mar.transform(X), GaussianImputer(check=False).fit_transform(X))


@pytest.mark.slow
def test_the_shifts_standard_error_is_its_spread():
    fits = pd.concat(
        GaussianImputer([0], check=False).fit(masked(one_factor(s, 800, 3))).mechanisms_
        for s in range(150)
    )
    assert fits["shift_std_error"].mean() == pytest.approx(fits["shift_sd"].std(), rel=0.25)


def test_with_every_column_declared_they_are_each_others_drivers():
    truth = one_factor(3, 6000)
    X = ampute(truth, [0, 1, 2, 3], 0.25, "logistic", random_state=0)
    X[:, 5] = ampute(truth, [5], 0.25, "mar", drivers=[4], random_state=1)[:, 5]
    used = GaussianImputer(mnar=range(6)).fit(X).mechanisms_["used"]
    assert used.tolist() == ["mnar"] * 4 + ["mar"] * 2


def test_a_long_table_is_not_refused_for_a_slight_misfit():
    truth = one_factor(10, 100_000)
    truth[:, 1:3] = np.maximum(truth[:, 1:3], 0.5)
    assert GaussianImputer(mnar=[0]).accepted(masked(truth)) == [0]


def test_a_declared_column_can_be_the_true_driver():
    truth = one_factor(4)
    X = masked(truth, "mar", drivers=[1])
    X[::20, 1] = np.nan
    row = GaussianImputer(mnar=[0, 1]).fit(X).mechanisms_.iloc[0]
    assert row["driver"] == "x1"
    assert abs(row["shift_sd"]) < 0.2


def test_a_fixed_shift_is_mar_plus_that_shift():
    X = masked(one_factor(6))
    moved = GaussianImputer(shifts={0: -0.7}).fit_transform(X) - GaussianImputer().fit_transform(X)
    assert_allclose(moved, np.isnan(X) * -0.7 * np.nanstd(X[:, 0]), atol=1e-9)


def test_a_bound_gives_the_truncated_mean_without_a_pile():
    rng = np.random.default_rng(7)
    driver = rng.normal(size=4000)
    truth = np.column_stack([np.abs(10 + 3 * driver + rng.normal(size=4000)), driver])
    imputer = GaussianImputer().fit(ampute(truth, [0], random_state=0))
    far = np.column_stack([np.full(5, np.nan), np.linspace(-5, -3, 5)])
    filled = imputer.transform(far)[:, 0]
    centre = 10 + 3 * far[:, 1]
    assert_allclose(filled, stats.truncnorm(-centre, np.inf, loc=centre).mean(), rtol=0.1)
    assert np.all(np.diff(filled) > 0)


@pytest.mark.parametrize("log", [[0], []])
def test_a_skewed_column_keeps_its_mean_its_sign_and_its_coverage(log):
    truth = one_factor(8, 8000, 4)
    truth[:, 0] = np.exp(0.6 * truth[:, 0])
    X = masked(truth, "mcar")
    gaps, imputer = np.isnan(X[:, 0]), GaussianImputer(log=log, random_state=0).fit(X)
    (lower, upper), draws = imputer.interval(X), imputer.sample(X, 5)[:, gaps, 0]
    assert imputer.transform(X)[gaps, 0].mean() == pytest.approx(truth[gaps, 0].mean(), rel=0.08)
    assert draws.mean() == pytest.approx(truth[gaps, 0].mean(), rel=0.08)
    assert draws.min() > 0
    assert lower[gaps, 0].min() > 0
    assert 0.87 < np.mean(((lower <= truth) & (truth <= upper))[gaps, 0]) < (0.93 if log else 0.98)


@pytest.mark.slow
@given(st.integers(0, 999), st.floats(0.05, 0.5))
def test_intervals_nest_round_the_fill_and_draws_keep_observed_cells(seed, missing):
    _, X = correlated(seed, 120, 4, missing)
    X[:, 1], X[:, 2] = np.abs(X[:, 1]), np.clip(X[:, 2], -2, 2)
    imputer = GaussianImputer([0], check=False, log=[1], random_state=0).fit(X)
    (low, high), (lower, upper) = imputer.interval(X, 0.5), imputer.interval(X)
    assert np.all(np.diff([lower, low, imputer.transform(X), high, upper], axis=0) >= -1e-9)
    for table in (lower, upper, *imputer.sample(X, 2)):
        assert_array_equal(np.where(np.isnan(X), np.nan, table), X)
        assert np.isfinite(table).all()
        assert table[:, 1].min() >= 0


def test_categories_are_drawn_whole_and_keep_their_association():
    rng = np.random.default_rng(9)
    level = rng.choice(3, 6000, p=[0.5, 0.3, 0.2])
    echo = (level == 1) ^ (rng.random(6000) < 0.1)
    truth = np.column_stack([level == 1, level == 2, echo, rng.normal(size=6000)])
    X, gaps = truth.copy(), np.arange(6000) < 3000
    X[gaps, :3] = np.nan
    drawn = GaussianImputer(groups=[[0, 1]], random_state=0).fit(X).sample(X, 1)[0, gaps, :3]
    assert set(drawn.ravel()) == {0, 1}
    assert drawn[:, :2].sum(axis=1).max() == 1
    assert_allclose(np.cov(drawn.T), np.cov(truth[:, :3].T), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("check", [True, False])
def test_pooled_intervals_cover_under_self_masking(check):
    ours = [inference.pooled_cover(seed, inference.MASKED, check, draws=4) for seed in range(40)]
    assert np.mean([means for means, _ in ours]) >= 0.9
    assert np.mean([betas for _, betas in ours]) >= 0.9


@pytest.mark.slow
def test_pooled_intervals_under_mar_miss_self_masked_means():
    assert np.mean([inference.pooled_cover(seed, [], False, 4)[0] for seed in range(10)]) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("check", [True, False])
def test_the_risk_models_intervals_cover_under_self_masking(check):
    covered = [inference.model_covers(seed, inference.MASKED, check) for seed in range(60)]
    assert np.mean(covered) >= 0.9


def test_sensitivity_agrees_with_fixing_the_shift():
    X, y = inference.self_masked_design(0, 3000)
    model = IncompleteLogisticRegression(mnar=[0, 2]).fit(X, y)
    curves = coefficients_by_shift(model, X, y, 2, [0.0, 1.0])
    means = mean_by_shift(GaussianImputer([2]).fit(X), X, 2, [0.0, 1.0]).set_index("shift_sd")
    for shift, curve in curves.groupby("shift_sd"):
        fixed = IncompleteLogisticRegression(mnar=[0], shifts={2: shift}).fit(X, y).summary()
        assert np.all(
            np.abs(curve["estimate"].to_numpy() - fixed["estimate"]) < 0.3 * fixed["std_error"]
        )
        assert_allclose(curve["std_error"], fixed["std_error"], rtol=0.05)
        filled = GaussianImputer(shifts={2: shift}).fit_transform(X)
        assert means["estimate"][shift] == pytest.approx(filled[:, 2].mean(), abs=0.02)


@pytest.mark.slow
def test_the_means_interval_covers_at_the_true_shift():
    tables = [masked(one_factor(seed, 400, 4), "mar", drivers=[1]) for seed in range(200)]
    found = pd.concat(
        mean_by_shift(GaussianImputer(check=False).fit(X), X, 0, [0.0]) for X in tables
    )
    assert 0.91 <= np.mean((found["lower"] < 0) & (found["upper"] > 0)) <= 0.985


def test_the_tipping_shift_is_the_nearest_crossing():
    shifts = np.arange(-2.0, 3)
    assert tipping_shift(shifts, 2 * shifts, used=2) == pytest.approx(0.98, abs=1e-3)
    assert tipping_shift(shifts, 2 * shifts, used=-0.1) == pytest.approx(-0.98, abs=1e-3)
    assert tipping_shift(shifts, shifts + 9, used=0) is None
