"""Each part of a chain against an independent answer."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.special import log_expit, logsumexp, softmax

from mnar_kernels.chained.choosing import DONORS, choose_by_logs, match
from mnar_kernels.chained.linear import COARSE, FINE, Normal, OutcomeLogs, fit_normal
from mnar_kernels.chained.multinomial import fit_multinomial, prior_precision
from mnar_kernels.chained.support import Support
from mnar_kernels.scaling import Scaling

GRID = np.linspace(-12, 12, 1201)[:, None]


def design(rng, n, p):
    return np.vstack([np.ones(n), rng.normal(size=(p, n))])


@pytest.mark.parametrize("size", [2, 4])
def test_the_multinomial_fit_is_statsmodels_with_weights_as_repeats(size):
    rng = np.random.default_rng(size)
    U, weights = design(rng, 1500, 3), rng.integers(1, 4, 1500)
    classes = choose_by_logs(rng.normal(size=(size, 4)) / 2 @ U, rng)
    flat = 1e-9 * np.eye(4 * (size - 1))
    ours = fit_multinomial(U.astype(np.float32), classes, weights.astype(np.float32), flat)
    theirs = sm.MNLogit(classes.repeat(weights), U.T.repeat(weights, axis=0)).fit(disp=0)
    assert ours.converged
    assert np.abs((ours.coefficients.T - theirs.params) / theirs.bse).max() < 0.1


def test_an_offset_is_statsmodels_offset():
    rng = np.random.default_rng(0)
    U, offset = design(rng, 3000, 2), rng.normal(size=3000)
    y = 1 * (U[1] + offset + rng.logistic(size=3000) > 0)
    ours = fit_multinomial(U, y, np.ones(3000), 1e-9 * np.eye(3), None, np.array([0 * y, offset]))
    theirs = sm.Logit(y, U.T, offset=offset).fit(disp=0)
    assert np.abs((ours.coefficients[0] - theirs.params) / theirs.bse).max() < 0.1


def test_a_predictor_that_splits_the_classes_gets_a_finite_slope():
    x = np.repeat([0.0, 1.0], 200)
    fit = fit_multinomial(
        np.array([x * 0 + 1, x]), x.astype(int), np.ones(400), prior_precision(np.ones(1), 2)
    )
    assert fit.converged
    assert 6 < fit.coefficients[0, 1] < 12


def test_ordered_levels_are_learnt_better_for_their_order():
    errors, truth = [], np.arange(1, 6)[:, None] * np.array([0, 0.3, -0.2, 0.1, 0])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        U = design(rng, 150, 4)
        classes = choose_by_logs(np.vstack([np.zeros(150), truth @ U]), rng)
        priors = (prior_precision(np.ones(4), 6, ordered=ordered) for ordered in (True, False))
        fits = (fit_multinomial(U, classes, np.ones(150), prior) for prior in priors)
        errors.append([np.mean((fit.coefficients - truth)[:, 1:] ** 2) for fit in fits])
    ordered, unordered = np.mean(errors, axis=0)
    assert ordered < 0.7 * unordered


@pytest.mark.slow
def test_a_tilted_normal_is_fitted_by_maximum_likelihood():
    rng = np.random.default_rng(1)
    U = design(rng, 1500, 1)
    x = 0.3 + 0.5 * U[1] + 0.8 * rng.normal(size=1500)
    sign = np.where(2 * x - U[1] + rng.logistic(size=1500) > 1, 1, -1)
    kept = (sign < 0) | (rng.random(1500) < 0.3)  # the outcome causes the gaps
    U, x, sign = U[:, kept], x[kept], sign[kept]

    def likelihood(values, rows=slice(None)):
        return log_expit(sign[rows] * (2 * values - U[1, rows] - 1))

    def cost(theta):
        density = stats.norm(theta[:2] @ U, theta[2])
        return np.sum(
            logsumexp(density.logpdf(GRID[::5]) + likelihood(GRID[::5]), axis=0) - density.logpdf(x)
        )

    best = optimize.minimize(cost, [0, 0, 1], bounds=[(-2, 2), (-2, 2), (0.3, 2)]).x
    model = fit_normal(U, x, np.ones(len(x)), OutcomeLogs(likelihood))[0]
    assert_allclose([*model.coefficients, model.sd], best, atol=0.015)
    assert_allclose(best, [0.3, 0.5, 0.8], atol=0.06)
    assert fit_normal(U, x, np.ones(len(x)))[0].coefficients[0] < 0.15


@pytest.mark.parametrize(
    "likelihood",
    [lambda x: log_expit(2.5 * x - 6), lambda x: log_expit(x**2 - 3)],
    ids=["line", "U"],
)
@pytest.mark.parametrize("rule", [COARSE, FINE], ids=["coarse", "fine"])
def test_a_tilted_normal_is_drawn_from_its_density(likelihood, rule):
    drawn = Normal(np.array([0.2]), 1.1).draw(
        np.ones((1, 20_000)),
        OutcomeLogs(lambda x, _: likelihood(x), rule),
        np.random.default_rng(0),
    )
    cdf = softmax(stats.norm.logpdf(GRID, 0.2, 1.1) + likelihood(GRID)).cumsum()
    assert stats.kstest(drawn, lambda x: np.interp(x, GRID[:, 0] + 0.01, cdf)).statistic < 0.015


@given(st.integers(0, 999), st.integers(1, 60))
def test_a_donor_is_one_of_the_nearest(seed, n):
    rng = np.random.default_rng(seed)
    donors, wanted = 10 * rng.normal(size=n), 15 * rng.normal(size=30)
    chosen = match(donors, wanted, rng.exponential(size=n), rng)
    allowed = np.sort(np.abs(donors - wanted[:, None]), axis=1)[:, min(DONORS, n) - 1]
    assert np.all(np.abs(donors[chosen] - wanted) <= allowed + 1e-3)


def test_donors_that_tie_all_serve_and_weights_count():
    rng = np.random.default_rng(0)
    assert len(set(match(np.zeros(100), np.zeros(3000), np.ones(100), rng))) > 90
    chosen = match(np.arange(3.0), np.ones(6000), np.array([1.0, 2.0, 3.0]), rng)
    assert_allclose(np.bincount(chosen) / 6000, [1 / 6, 2 / 6, 3 / 6], atol=0.02)


def support(values, limits=(0, np.inf)):
    return Support.of(values, Scaling.fit(values[:, None]), 0, np.array(limits))


SHAPES = {
    "zeros": lambda rng: np.maximum(rng.normal(-2, 6, 4000), 0).round(),
    "a long tail": lambda rng: (0.1 + rng.lognormal(0, 0.7, 4000)).round(1),
    "even pulses": lambda rng: 2 * rng.normal(40, 6, 4000).round(),
    "a score": lambda rng: 1.0 * rng.binomial(10, 0.6, 4000),
}


@pytest.mark.parametrize("shift", [-0.3, 0.05, 1.5])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shift_moves_the_mean_and_keeps_to_possible_values(shape, shift):
    rng = np.random.default_rng(0)
    values = SHAPES[shape](rng)
    moved = support(values).shifted(values, np.full(4000, shift), rng)
    assert (moved.mean() - values.mean()) / values.std() == pytest.approx(shift, abs=0.02)
    step = {"even pulses": 2, "a long tail": 0.1}.get(shape, 1)
    assert_allclose(moved / step, np.round(moved / step), atol=1e-9)
    assert moved.min() >= values.min() / 2
    assert shape != "a score" or moved.max() <= 10
    assert shape != "zeros" or np.mean(moved == 0) > 0.1


def test_a_shift_beyond_a_floor_stops_there():
    values = SHAPES["zeros"](rng := np.random.default_rng(0))
    assert_array_equal(support(values).shifted(values, np.full(4000, -3.0), rng), 0)


@pytest.mark.parametrize("mean", [-0.02, 0.0, 0.02])
def test_small_moves_of_both_signs_move_a_skewed_column_as_little(mean):
    rng = np.random.default_rng(0)
    values = rng.lognormal(size=3000)
    support = Support.of(values, Scaling.fit(values[:, None]), 0, np.array([0.0, np.inf]))
    moves = mean + np.tile([-0.1, 0.1], 500)
    moved = (support.shifted(values[:1000], moves, rng) - values[:1000]) / values.std()
    assert moved.mean() == pytest.approx(mean, abs=0.01)
    assert np.abs(moved).mean() == pytest.approx(0.1, abs=0.01)
