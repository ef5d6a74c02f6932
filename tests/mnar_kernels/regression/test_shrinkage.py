"""Shrinkage, against scikit-learn's ridge and in small samples of a real registry."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from mnar_kernels import IncompleteLogisticRegression, select_covariates
from mnar_kernels.performance import calibration_slope
from tests.helpers import real


def sample(seed, sd, n=600, p=40):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X, 1 * (X @ rng.normal(0, sd, p) + rng.logistic(size=n) > 0.5)


def test_a_given_precision_is_ridge_regression():
    X, y = sample(0, 0.3)
    ours = IncompleteLogisticRegression(shrinkage=12.0).fit(X, y)
    theirs = LogisticRegression(tol=1e-9).fit(X, y, sample_weight=np.full(len(y), 1 / 12))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert not ours.separated_
    with pytest.raises(ValueError, match="shrinkage"):
        IncompleteLogisticRegression(shrinkage=-1).fit(X, y)


@pytest.mark.parametrize("sd", [0.15, 0.4])
def test_the_data_choose_the_spread_of_the_true_coefficients(sd):
    found = [
        select_covariates(*sample(seed, sd), "none", shrinkage=True).model for seed in range(6)
    ]
    assert np.mean([model.shrinkage**-0.5 for model in found]) == pytest.approx(sd, rel=0.15)
    assert_allclose(clone(found[0]).fit(*sample(0, sd)).coef_, found[0].coef_, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_mends_the_calibration_of_small_samples():
    support = real("support")
    X, y = support.drop(columns=["id", "hospdead"]).select_dtypes("number"), support["hospdead"]
    slopes = []
    for seed in range(8):
        rows = np.random.default_rng(seed).choice(len(X), 200, replace=False)
        models = (IncompleteLogisticRegression(shrinkage=s) for s in (False, True))
        risks = (m.fit(X.iloc[rows], y.iloc[rows]).predict_proba(X)[:, 1] for m in models)
        slopes.append([calibration_slope(y.to_numpy() == 1, risk).value for risk in risks])
    plain, shrunk = np.median(slopes, axis=0)
    assert plain < 0.7
    assert shrunk == pytest.approx(1, abs=0.25)
