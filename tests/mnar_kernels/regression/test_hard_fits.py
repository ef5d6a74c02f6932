"""Separation, and more columns than the events can bear."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from mnar_kernels import IncompleteLogisticRegression, select_covariates
from mnar_kernels.gaussian import patterns
from mnar_kernels.interruption import watchdog
from mnar_kernels.regression import search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(n, p, slopes=(1.5, -1.5), gaps=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    y = (X.iloc[:, : len(slopes)] @ slopes + rng.logistic(size=n) > 0).astype(int)
    return X.mask(rng.random(X.shape) < gaps), y


def separation(model):
    (note,) = (note for note in model.notes_ if note.kind == "separation")
    assert model.converged_
    assert np.isfinite(model.standard_errors_).all()
    assert np.abs(model.coef_).max() < 30
    return note


def test_the_column_that_separates_is_named_and_no_other():
    X, y = table(300, 3, gaps=0.1)
    model = IncompleteLogisticRegression().fit(X.assign(cause=y * (X.index % 3 == 0)), y)
    assert "split perfectly, for some patients or all, by cause." in separation(model)
    assert model.separated_ == ["cause"]


def test_gaps_that_equal_the_outcome():
    X, y = table(300, 3)
    model = IncompleteLogisticRegression().fit(X.assign(x2=X["x2"].where(y == 1)), y)
    assert "only patients with one outcome have a value for x2" in separation(model)


def test_columns_that_separate_only_together_are_not_blamed_alone():
    X, _ = table(200, 2)
    model = IncompleteLogisticRegression().fit(X, X["x0"] + X["x1"] > 0)
    assert "no single one of x0, x1 splits the outcome" in separation(model)


@pytest.mark.parametrize(("n", "p", "gaps"), [(100, 60, 0.0), (80, 25, 0.1), (60, 80, 0.0)])
def test_selection_finds_the_signal_where_the_full_model_cannot_be_fitted(n, p, gaps):
    X, y = table(n, p, (2.0, -2.0), gaps)
    found = select_covariates(X, y)
    assert found.from_intercept
    assert found.model.converged_
    assert {"x0", "x1"} <= set(found.selected)
    assert len(found.selected) <= 8


def test_a_prior_that_only_the_full_model_needed_is_lifted():
    X, y = table(100, 45, (1.2, -1.2), seed=2)
    found = select_covariates(X, y)
    reference = sm.Logit(y, sm.add_constant(X[found.selected])).fit(disp=0)
    assert found.full_model.separated_
    assert not found.model.separated_
    np.testing.assert_allclose(found.model.summary()["estimate"], reference.params, atol=1e-3)


def test_dropping_weak_terms_together_ends_where_one_by_one_does(monkeypatch):
    X, y = table(1500, 45, (1.0, -0.6, 0.4, 0.25))
    X.iloc[::7, 1] = X.iloc[::9, 20] = np.nan
    together = select_covariates(X, y, errors=False)
    monkeypatch.setattr(search, "WIDE", 1000)
    singly = select_covariates(X, y, errors=False)
    assert together.selected == singly.selected
    assert together.model.bic_ == pytest.approx(singly.model.bic_, abs=0.05)


def test_a_wide_table_with_few_gappy_columns_takes_a_short_cut_to_the_same_fit(monkeypatch):
    X, y = table(600, 32)
    X.iloc[::3, 0] = X.iloc[::4, 1] = X.iloc[::5, 20] = np.nan
    short = IncompleteLogisticRegression(mnar=["x0"]).fit(X, y).summary()
    monkeypatch.setattr(patterns, "WIDE", 1000)
    long = IncompleteLogisticRegression(mnar=["x0"]).fit(X, y).summary()
    pd.testing.assert_frame_equal(short, long, rtol=1e-4)


def test_a_watchdog_ends_a_fit():
    def stop():
        raise TimeoutError

    token = watchdog.set(stop)
    try:
        with pytest.raises(TimeoutError):
            select_covariates(*table(200, 4, gaps=0.1))
    finally:
        watchdog.reset(token)
