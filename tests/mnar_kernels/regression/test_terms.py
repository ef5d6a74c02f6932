"""Each coefficient is found by its term, also where a constant column shifts the others along."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mnar_kernels import IncompleteLinearRegression
from mnar_kernels.regression.terms import INTERCEPT, Slope, Terms, WasMissing
from mnar_kernels.splines import plain_terms


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"same": 1.0, "a": rng.lognormal(size=400), "b": rng.normal(50, 9, 400)})
    y = np.log(X["a"]) + np.sin(X["b"] / 9) + rng.normal(0, 0.3, 400)
    X.loc[:60, "a"] = np.nan
    return X, IncompleteLinearRegression(log=["a"], was_missing=["a"], curves=["b"]).fit(X, y)


def test_terms_find_their_names(fit):
    terms, names = fit[1].published_terms(), fit[1].terms_
    wanted = INTERCEPT, Slope((1,)), WasMissing((1,)), *terms.spline_bases
    found = [names[terms[term]] for term in wanted]
    assert found == [["intercept"], ["log(a)"], ["a was missing"], ["b'", "b''"]]
    assert fit[1].curve_places() == {"b": [3, 5, 6]}


def test_the_published_coefficients_give_the_predictions(fit):
    X, model = fit[0].dropna(), fit[1]
    lines = model.intercept_ + X.assign(a=np.log(X["a"])) @ model.coef_
    curve = plain_terms(X["b"].to_numpy(), model.knots_["b"]) @ model.curve_coef_["b"]
    assert_allclose(lines + curve, model.predict(X), atol=1e-9)


def test_a_smaller_models_coefficients_go_to_their_terms():
    wide, narrow = pickle.loads(pickle.dumps(Terms.of(2, [0, 1]))), Terms.of(2, [1])
    assert wide.widened(np.array([1, 2, 3, 4]), narrow, 0).tolist() == [1, 2, 3, 0, 4]
