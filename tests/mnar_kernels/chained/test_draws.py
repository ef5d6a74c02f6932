"""Whole draws: possible values, shapes, agreement with the risk model, and coverage."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks import draws as benchmark
from benchmarks.designs import SAEM_BETA, saem_design
from benchmarks.draw_cases import CAUSES, POPULATIONS
from benchmarks.inference import plain_logistic
from mnar_kernels import GaussianImputer, IncompleteLogisticRegression, pool
from mnar_kernels.chained.diagnostics import fractions_missing, still_moving
from mnar_kernels.chained.planning import Roles
from mnar_kernels.chained.sampler import Table
from tests.helpers import real, shared


def shapes(seed, n):
    rng = np.random.default_rng(seed)
    z = 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, 7))
    return pd.DataFrame(
        {
            "normal": (130 + 5 * z[:, 0]).round(1),
            "zeros": np.maximum(5 * z[:, 1] - 2, 0).round(),
            "lab": np.exp(6 + 1.5 * z[:, 2]).round(),
            "apgar": np.clip(9 + 1.5 * z[:, 3], 0, 10).round(),
            "tens": np.where(
                rng.random(n) < 0.7, (12 + 2 * z[:, 4]).round() * 10, (120 + 20 * z[:, 4]).round()
            ),
            "rare": 1.0 * (z[:, 5] > 1.7),
            "died": 1.0 * (z[:, 6] > 0.5),
        }
    )


def hidden(table, seed=0, share=0.3):
    gaps = np.random.default_rng(seed + 1).random(table.shape) < share
    gaps[:, -1] = False
    return table.mask(gaps)


def chains(X, n_draws=4, sweeps=5, roles=None, log=()):
    X, rng = np.asarray(X), np.random.default_rng(0)
    imputer = GaussianImputer(check=False, log=log).fit(X)
    table = Table(X, np.ones(len(X), bool), np.zeros(X.shape, bool))
    sampler = imputer.chained(table, roles or Roles())
    starts = (imputer.start(X, rng) for _ in range(n_draws))
    return sampler, [sampler.draw(table, start, rng, sweeps) for start in starts]


@pytest.mark.slow
def test_each_column_gets_a_fitting_method_and_keeps_its_shape():
    truth = shapes(0, 6000)
    X = hidden(truth)
    sampler, draws = chains(X, roles=Roles(6))
    methods = {X.columns[e.columns[0]]: e.method for e in sampler.equations}
    assert methods.pop("rare") == "logistic"
    assert {methods[name] for name in ("zeros", "lab", "apgar", "tens")} == {"donors"}
    for j, name in enumerate(X.columns[:-1]):
        drawn = np.concatenate([draw.values[X[name].isna(), j] for draw in draws])
        assert stats.ks_2samp(drawn, X[name].dropna()).statistic < 0.03, name
        assert name == "normal" or np.isin(drawn, X[name]).all()
        assert_allclose(drawn, drawn.round(1), atol=1e-9)
        assert np.mean(drawn % 10 == 0) == pytest.approx(np.mean(truth[name] % 10 == 0), abs=0.03)


def test_draws_keep_the_columns_rank_correlations():
    truth = shapes(0, 6000)
    truth["lab"] += 1
    (draw,) = chains(hidden(truth), 1, roles=Roles(6), log=[2])[1]
    assert_allclose(pd.DataFrame(draw.values).corr("spearman"), truth.corr("spearman"), atol=0.05)


def test_normal_columns_are_drawn_by_regression_unless_told_otherwise():
    X = np.column_stack(saem_design(0, 2000))
    assert {equation.method for equation in chains(X, 1)[0].equations} == {"normal"}
    imputer, gaps = GaussianImputer(random_state=0).fit(X), np.isnan(X[:, 0])
    assert not np.isin(imputer.sample(X, 1)[0, gaps, 0], X[:, 0]).any()
    assert np.isin(imputer.sample(X, 1, methods={0: "donors"})[0, gaps, 0], X[:, 0]).all()
    for wrong in ({"methods": {0: "magic"}}, {"outcome": 1}, {"sweeps": 0}):
        with pytest.raises(ValueError, match=r"method is one of|two values|one sweep"):
            imputer.sample(X, 1, **wrong)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(12, 300), st.floats(0.05, 0.7), st.floats(-2, 2))
def test_every_draw_could_occur_whatever_the_shift(seed, n, share, shift):
    X = hidden(shapes(seed, n), seed, share).dropna(axis=1, how="all")
    shifts = {name: shift for name in ("zeros", "lab", "apgar") if name in X}
    bounds = {"apgar": (0, 10)} if "apgar" in X else None
    imputer = GaussianImputer(shifts=shifts, bounds=bounds, random_state=seed).fit(X)
    drawn = pd.DataFrame(imputer.sample(X, 1)[0], columns=X.columns)
    assert_array_equal(drawn.where(X.notna()), X)
    counts = drawn.drop(columns="normal", errors="ignore")
    assert ((counts >= 0) & (counts % 1 == 0)).all(axis=None)
    assert (drawn.filter(["apgar"]) <= 10).all(axis=None)
    assert drawn.filter(["rare"]).isin([0, 1]).all(axis=None)


def test_new_rows_are_drawn_but_teach_nothing():
    X = hidden(shapes(1, 1500))
    new = X[:200].assign(zeros=np.where(np.arange(200) < 100, 777.0, np.nan))
    drawn = GaussianImputer(random_state=0).fit(X).sample(new, 2)
    assert drawn.shape == (2, 200, 7)
    assert np.isin(drawn[:, 100:, 1], X["zeros"]).all()


def test_a_score_and_its_parts_keep_their_shape_where_all_are_missing():
    table = real("crash2")[["gcseye", "gcsmotor", "gcsverbal", "age", "sbp"]].dropna()[:6000]
    table = table[(table > 0).all(axis=1)]
    table.insert(3, "total", table.iloc[:, :3].sum(axis=1))
    X, gaps = table.to_numpy(copy=True), np.random.default_rng(0).random(len(table)) < 0.4
    X[gaps, :4] = np.nan
    drawn = GaussianImputer(random_state=0).fit(X).sample(X, 3)[:, gaps]
    assert_allclose(drawn[..., 3], drawn[..., :3].sum(axis=2), atol=1e-6)
    assert np.mean(drawn[..., 3] > 14.5) == pytest.approx(np.mean(table["total"] == 15), abs=0.03)


@pytest.fixture(scope="module")
def strong_effects():
    X, y = saem_design(3, 10_000, missing=0.3)
    table = np.column_stack([X, y])
    return table, IncompleteLogisticRegression().fit(X, y), GaussianImputer().fit(table)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "errors"), [("normal", 0.4), ("donors", 0.9)])
def test_pooled_coefficients_are_the_risk_models_where_effects_are_strong(
    strong_effects, method, errors
):
    table, model, imputer = strong_effects
    # With 50 draws, the ratio of the errors varies by about 0.04 from seed to seed.
    draws = imputer.sample(table, 50, 0, methods=dict.fromkeys(range(5), method))
    y = table[:, 5]
    pooled = pool(*zip(*(plain_logistic(draw[:, :5], y) for draw in draws), strict=True))
    apart = (pooled.estimate - np.r_[model.intercept_, model.coef_[0]]) / model.standard_errors_
    assert np.abs(apart).max() < errors
    assert np.mean(pooled.std_error / model.standard_errors_) == pytest.approx(1.03, abs=0.1)


def test_the_fraction_missing_is_the_share_of_gaps_where_nothing_predicts_them():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4))
    X[:, 3] = X[:, 0] + 0.1 * X[:, 3]
    X[rng.random(X.shape) < [0, 0.2, 0.6, 0.5]] = np.nan
    sampler, draws = chains(X, 80, 2)
    found = fractions_missing(sampler.equations, [draw.record for draw in draws])
    by_column = dict(zip((e.columns[0] for e in sampler.equations), found, strict=True))
    assert_allclose([by_column[j] for j in (1, 2, 3)], [0.2, 0.6, 0.04], atol=0.08)


def test_chains_that_still_move_are_told_from_those_that_have_settled():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 1)) + 0.4 * rng.normal(size=(4000, 2))
    X[:2000] = np.nan

    def moving(sweeps, offset):
        imputer = GaussianImputer(check=False).fit(X)
        table = Table(X, np.ones(4000, bool), np.zeros(X.shape, bool))
        sampler, start = imputer.chained(table, Roles()), imputer.start(X, rng)
        start.table[:2000] += offset
        return still_moving([sampler.draw(table, start, rng, sweeps).record for _ in range(4)])

    assert not moving(5, 0).any()
    assert moving(5, 2).all()
    assert not moving(40, 2).any()
    assert moving(2, 0) is None


@pytest.mark.slow
def test_a_rare_category_is_unbiased_and_covered():
    found = [benchmark.rare_category(seed, n_draws=3) for seed in range(100)]
    assert np.mean([p.estimate[1] for p in found]) == pytest.approx(2, abs=0.05)
    assert np.mean([p.lower[1] < 2 < p.upper[1] for p in found]) >= 0.9


@pytest.mark.slow
def test_the_saem_design_is_covered_at_ten_thousand_rows():
    found = [benchmark.saem(seed, 0.1, n_draws=2) for seed in range(50)]
    covers = np.mean([(p.lower < SAEM_BETA) & (p.upper > SAEM_BETA) for p in found], axis=0)
    assert covers.mean() >= 0.92
    bias = np.mean([(p.estimate - SAEM_BETA) / p.std_error for p in found], axis=0)
    assert np.abs(bias).max() < 0.4  # three errors of this simulation


@pytest.mark.slow
@pytest.mark.parametrize(("table", "name"), [(3, "nodes"), (5, "drugrisk")])
def test_a_real_counts_share_of_zeros_is_kept(table, name):
    shared("data/raw")
    observed, drawn = benchmark.zero_shares(POPULATIONS[table], name, 0)
    assert abs(observed - drawn) < 0.03


@pytest.mark.slow
def test_intervals_cover_on_real_tables_and_are_as_narrow_as_mices():
    shared("data/raw")
    # Of mice 3.15.0 on these very samples. `with_mice=True` gives its columns again.
    mice_covers, mice_log_width, complete_log_width = 0.92805, -0.64888, -0.87627
    cases = zip(POPULATIONS, cycle(CAUSES))
    found = pd.concat(benchmark.trials(*case, 3, with_mice=False) for case in cases)
    # A sample that lacks a rare level has no interval for it.
    widths = found.loc[found["complete width"] > 0, ["ours width", "complete width"]]
    ours, complete = np.log(widths).mean()
    assert complete == pytest.approx(complete_log_width, abs=1e-4), "mice saw other samples"
    assert 0.91 < found["ours covers"].mean() < 0.98
    assert found["ours covers"].mean() > mice_covers - 0.03
    assert np.exp(ours - mice_log_width) < 1.07
