"""The Gaussian's algebra against slow, obvious versions and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from mnar_kernels.gaussian import patterns
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.coordinates import Coordinates, Prior
from mnar_kernels.gaussian.fitting import fit_gaussian
from mnar_kernels.gaussian.information import SLOPE_PRIOR_SD, information
from mnar_kernels.gaussian.patterns import Rows
from tests.helpers import correlated


def tilted(seed, p):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(p, p))
    model = Gaussian.plain(rng.normal(size=p), root @ root.T + np.eye(p))
    columns = np.unique([0, p - 1])
    model = model.with_tilt(columns, np.full(len(columns), 0.3))
    return replace(model, slopes=rng.normal(size=len(columns)) / 3)


@given(st.integers(0, 999), st.integers(1, 7), st.floats(0, 0.9))
def test_conditioning_matches_the_textbook_row_by_row(seed, p, missing):
    _, X = correlated(seed, 25, p, missing)
    model = tilted(seed, p)
    found = condition(model, Rows.of(X))
    S = model.covariance
    for i, row in enumerate(X):
        m, o = np.isnan(row), ~np.isnan(row)
        mean = model.mean + S[:, model.tilted] @ (model.slopes * (m[model.tilted] - model.rates))
        weights = S[np.ix_(m, o)] @ np.linalg.inv(S[np.ix_(o, o)])
        assert_allclose(found.means()[i, m], mean[m] + weights @ (row - mean)[o], atol=1e-9)
        left = S[np.ix_(m, m)] - weights @ S[np.ix_(o, m)]
        assert_allclose(found.variances()[i, m], left.diagonal(), atol=1e-9)
        density = (
            stats.multivariate_normal(mean[o], S[np.ix_(o, o)]).logpdf(row[o]) if o.any() else 0
        )
        assert found.log_densities()[i] == pytest.approx(density, abs=1e-8)


def test_summaries_small_batches_and_weights_keep_the_likelihood(monkeypatch):
    _, X = correlated(1, 3000, 4)
    model, weights = tilted(1, 4), np.random.default_rng(0).exponential(size=3000)
    densities = condition(model, Rows.of(X)).log_densities()
    monkeypatch.setattr(patterns, "BATCH_SIZE", 20)
    rows = Rows.summarising(X, weights)
    assert len(rows.values) < 300
    assert condition(model, rows).log_likelihood == pytest.approx(weights @ densities, rel=1e-11)


def test_sums_alone_refuse_to_give_a_rows_variance():
    given = condition(tilted(1, 4), Rows.of(correlated(1, 30, 4)[1]), sums_only=True)
    with pytest.raises(ValueError, match="sums_only"):
        given.variances()


def test_gradient_matches_finite_differences():
    _, X = correlated(2, 300, 4)
    rows, prior = Rows.summarising(X), Prior(2.0, np.eye(4))
    chart = Coordinates(condition(tilted(2, 4), rows), prior)

    def value(point):
        found = condition(chart.model(point), rows)
        return found.log_likelihood + prior.log_density(found)

    point = np.random.default_rng(0).normal(size=chart.size)
    found = condition(chart.model(point), rows)
    expected = optimize.approx_fprime(point, value, 1e-6)
    assert_allclose(chart.gradient(point, found, found.moments), expected, atol=2e-4)


def test_information_is_the_variance_of_the_score():
    rng, model, n = np.random.default_rng(3), tilted(3, 3), 200_000
    missing = rng.random((n, 3)) < 0.3
    X = model.row_means(missing) + rng.multivariate_normal(np.zeros(3), model.covariance, n)
    rows, (low, high) = Rows.of(np.where(missing, np.nan, X)), np.tril_indices(3)

    def densities(step):
        change = np.zeros((3, 3))
        change[low, high] = change[high, low] = step[5:]
        moved = replace(
            model,
            mean=model.mean + step[:3],
            slopes=model.slopes + step[3:5],
            covariance=model.covariance + change,
        )
        return condition(moved, rows).log_densities()

    scores = np.array([(densities(h) - densities(-h)) / 2e-5 for h in 1e-5 * np.eye(11)])
    found = information(condition(model, rows), with_covariance=True)
    found[3:5, 3:5] -= np.eye(2) / SLOPE_PRIOR_SD**2
    size = np.sqrt(np.outer(found.diagonal(), found.diagonal()))
    assert_allclose(found / size, scores @ scores.T / size, atol=0.03)


def test_monotone_gaps_give_andersons_closed_form():
    truth, _ = correlated(4, 500, 2)
    seen = truth[:, 0] < np.quantile(truth[:, 0], 0.6)
    X = np.column_stack([truth[:, 0], np.where(seen, truth[:, 1], np.nan)])
    slope, intercept = np.polyfit(*truth[seen].T, 1)
    fit = fit_gaussian(Rows.summarising(X), tol=1e-5)
    assert fit.converged
    assert not fit.notes
    assert fit.model.mean[1] == pytest.approx(intercept + slope * X[:, 0].mean(), abs=1e-5)
    assert fit.model.covariance[0, 1] == pytest.approx(slope * X[:, 0].var(), rel=1e-5)


def test_a_ridge_is_recorded():
    _, X = correlated(5, 8, 12)
    assert "ridge" in fit_gaussian(Rows.of(X)).notes[0]
