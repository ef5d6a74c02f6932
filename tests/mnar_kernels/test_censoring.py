import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from mnar_kernels.censoring import CensoredGaussian, Truncated
from tests.helpers import real


def censor_above(X, j, limit):
    hidden = X[:, j] > limit
    ends = np.where(hidden[:, None], [limit, np.inf], np.nan)
    return np.where(hidden[:, None] & (np.arange(X.shape[1]) == j), np.nan, X), {j: ends}, hidden


def tobit_means(design, y, hidden, limit):
    """Each censored cell's mean under a Tobit regression, by direct maximum likelihood."""

    def loss(theta):
        normal = stats.norm(design @ theta[:-1], np.exp(theta[-1]))
        return -np.where(hidden, normal.logsf(limit), normal.logpdf(np.nan_to_num(y))).mean()

    theta = optimize.minimize(loss, np.zeros(design.shape[1] + 1)).x
    centre, sd = design[hidden] @ theta[:-1], np.exp(theta[-1])
    return stats.truncnorm.mean((limit - centre) / sd, np.inf, centre, sd)


def simulated(n=2000):
    covariance = [[1, 0.6, 0.3], [0.6, 1, 0.2], [0.3, 0.2, 1]]
    return np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, n)


def weights():
    table = real("nhanes_complete")[["Weight", "Height", "Age", "BPSysAve"]].to_numpy(float)
    return stats.zscore(table[:3000])


@pytest.mark.parametrize("table", [simulated, weights])
def test_the_means_are_a_tobit_regressions(table):
    X, limits, hidden = censor_above(table(), 0, 0.5)
    model = CensoredGaussian.fit(X, limits)
    expected = tobit_means(np.column_stack([np.ones(len(X)), X[:, 1:]]), X[:, 0], hidden, 0.5)
    assert model.converged
    np.testing.assert_allclose(model.expected(X, limits)[hidden, 0], expected, atol=0.005)


def test_draws_and_quantiles_follow_the_hidden_values():
    truth = simulated(6000)
    X, limits, hidden = censor_above(truth, 0, 0.5)
    X[::5, 1] = np.nan
    model = CensoredGaussian.fit(X, limits)
    drawn = model.draw(X, limits, np.random.default_rng(1))
    low, high = (model.quantile(X, limits, share)[hidden, 0] for share in (0.05, 0.95))
    assert stats.ks_2samp(drawn[hidden, 0], truth[hidden, 0]).statistic < 0.05
    assert np.mean((low < truth[hidden, 0]) & (truth[hidden, 0] < high)) == pytest.approx(0.9, 0.03)
    np.testing.assert_array_equal(drawn[~hidden], X[~hidden])


def test_two_censored_columns_keep_their_correlation():
    truth = simulated(4000)
    X, first, _ = censor_above(truth, 0, 0.3)
    X, second, _ = censor_above(X, 1, 0.3)
    model = CensoredGaussian.fit(X, first | second)
    drawn = model.draw(X, first | second, np.random.default_rng(1))
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(truth.T), atol=0.06)


@given(st.floats(-25, 25), st.floats(0.05, 10) | st.just(np.inf))
def test_truncated_moments_are_scipys(low, width):
    mean, variance = Truncated(*np.array([[2.0], [3.0], [low], [low + width]])).moments()
    expected = stats.truncnorm(low, low + width, 2, 3)
    assert mean[0] == pytest.approx(expected.mean(), abs=1e-6)
    assert variance[0] == pytest.approx(expected.var(), abs=1e-4)
