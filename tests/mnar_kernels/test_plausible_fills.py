"""No method publishes fills that are far worse than the mean, or far outside the data."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.base import clone

import mnar_kernels as mk
from benchmarks.small_tables import METHODS, MOST, REAL, SYNTHETIC, scores, small_table
from tests.helpers import correlated, shared


def assert_plausible(found):
    assert max(found.training, found.new) <= MOST
    assert found.beyond <= 1


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=8)
@given(
    st.sampled_from(SYNTHETIC),
    st.integers(80, 200),
    st.integers(3, 7),
    st.sampled_from([0.15, 0.3]),
    st.integers(0, 2**16),
)
def test_under_mcar_on_training_rows_and_new_rows(method, kind, n, p, share, seed):
    assert_plausible(scores(method, kind, n, p, share, seed))


@pytest.mark.parametrize("method", ["mask-pca", "lowrank-mnar", "ppca-mnar"])
def test_a_column_that_is_the_sum_of_two_others(method):
    assert_plausible(scores(method, "sum", 100, 4, 0.3, 0))


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize("method", METHODS)
def test_small_samples_of_real_tables(method, name):
    shared(f"data/{name}.parquet")
    assert_plausible(scores(method, name, 150, 6, 0.2, 0))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fit_that_runs_away_falls_back_says_so_and_is_stored():
    X = mk.ampute(small_table("sum", 150, 5, np.random.default_rng(0)), share=0.2, random_state=0)
    imputer = mk.IterativePCAImputer(7, add_mask=True).fit(X)
    assert np.abs(imputer.reconstruct(X) - 100).max() > 1000
    assert ("fell_back", "warning") in [(note.kind, note.severity) for note in imputer.notes_]
    assert np.abs(imputer.transform(X) - 100).max() < 120
    again = mk.from_data(json.loads(json.dumps(mk.to_data(imputer), allow_nan=False)))
    assert_array_equal(again.transform(X), imputer.transform(X))
    assert [vars(note) for note in again.notes_] == [vars(note) for note in imputer.notes_]


@pytest.mark.parametrize("method", METHODS)
def test_a_sound_fit_is_left_alone(method):
    truth, _ = correlated(0, 400)
    X = mk.ampute(truth, [0], 0.3, "logistic", random_state=0)
    assert "fell_back" not in [note.kind for note in clone(METHODS[method]).fit(X).notes_]


def test_a_typing_error_in_one_cell_cannot_send_a_fill_far_out():
    rng = np.random.default_rng(0)
    severity = rng.normal(size=500)
    X = np.column_stack([np.exp(severity / 2), 90 + 15 * severity + 5 * rng.normal(size=500)])
    ((lactate, _),) = mk.GaussianImputer(log=[0]).fit(X).transform([[np.nan, 900]])
    assert np.quantile(X[:, 0], 0.99) < lactate < 1.5 * X[:, 0].max()


def test_many_fills_beyond_the_observed_values_are_not_held_back():
    driver = np.random.default_rng(0).normal(size=1000)
    truth = driver + 0.05 * np.sin(np.arange(1000))
    X = np.column_stack([np.where(driver > -0.5, np.nan, truth), driver])
    assert np.abs(mk.GaussianImputer().fit_transform(X)[:, 0] - truth).max() < 0.15


def test_nearly_identical_columns_converge():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = mk.ampute(small_table("twin", 150, 4, rng), share=0.1, random_state=rng)
        assert mk.GaussianImputer().fit(X).converged_
