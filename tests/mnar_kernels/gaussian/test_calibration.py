"""Filled levels' probabilities and cells' intervals, where the columns are not Gaussian."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from mnar_kernels import GaussianImputer, from_data, to_data
from tests.helpers import real


def rare(seed=0, n=20_000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    chance = expit(-4.5 + 2 * x)
    return np.column_stack(
        [x, np.where(rng.random(n) < 0.4, np.nan, rng.random(n) < chance)]
    ), chance


def test_a_rare_levels_probability_is_the_true_one():
    X, chance = rare()
    gaps = np.isnan(X[:, 1])
    errors = [
        np.abs(GaussianImputer(calibrate=which).fit(X).transform(X)[:, 1] - chance)[gaps].mean()
        for which in (None, ())
    ]
    assert errors[0] < 0.008 < 0.025 < errors[1]


def test_gaps_that_come_in_blocks_are_calibrated_as_such():
    rng = np.random.default_rng(0)
    z = rng.normal(size=30_000)
    truth = np.column_stack(
        [z + 0.2 * rng.normal(size=30_000), z > 0.8, z + rng.normal(size=30_000)]
    )
    X = truth.copy()
    X[:12_000, :2] = np.nan
    chance = GaussianImputer().fit(X).transform(X)[:12_000, 1]
    by_sixth = (
        pd.DataFrame({"said": chance, "was": truth[:12_000, 1]}).groupby(pd.qcut(chance, 6)).mean()
    )
    assert_allclose(by_sixth["said"], by_sixth["was"], atol=0.04)


def test_noise_in_a_wide_table_is_not_taken_for_knowledge():
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.random(400) < 0.5, rng.normal(size=(400, 25))])
    X[:200, 0] = np.nan
    spreads = [GaussianImputer(calibrate=c).fit(X).transform(X)[:200, 0].std() for c in (None, ())]
    assert spreads[0] < 0.6 * spreads[1]


@pytest.mark.parametrize(
    ("table", "name"), [("nhanes", "Poverty"), ("support", "crea"), ("nhanes", "UrineVol1")]
)
def test_an_interval_misses_as_often_as_it_should_on_either_side(table, name):
    truth = real(table).select_dtypes("number").iloc[:, 1:].dropna()
    gaps = np.random.default_rng(0).random(len(truth)) < 0.4
    X, j = truth.assign(**{name: truth[name].mask(gaps)}), truth.columns.get_loc(name)
    lower, upper = (end[gaps, j] for end in GaussianImputer().fit(X).interval(X, 0.8))
    values, slack = truth[name][gaps], 0.02 * truth[name].std()
    assert np.mean(values < lower) == pytest.approx(0.1, abs=0.04)
    assert np.mean(values > upper + slack) < 0.14
    assert np.mean(values >= upper - slack) > 0.06


def test_the_calibration_is_stored():
    X = rare(n=3000)[0]
    X[:, 0] = np.where(np.arange(3000) < 500, np.nan, np.exp(X[:, 0]))
    imputer = GaussianImputer().fit(X)
    assert imputer.level_calibrations_
    assert imputer.error_quantiles_
    stored = from_data(json.loads(json.dumps(to_data(imputer))))
    assert_array_equal(stored.transform(X), imputer.transform(X))
    assert_array_equal(stored.interval(X), imputer.interval(X))
