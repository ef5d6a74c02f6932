from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import mnar_kernels as mk
from benchmarks.designs import factor_design, low_rank_design, self_masking
from mnar_kernels.lowrank.pca import noise_variance
from mnar_kernels.lowrank.self_masking import SelfMasking
from mnar_kernels.lowrank.soft import soft_impute
from tests.helpers import correlated, real, reference
from tests.mnar_kernels.test_estimators import IMPUTERS

RAW = {"center": False, "scale": False}


@pytest.mark.parametrize(
    ("imputer", "answer"),
    [
        (mk.SoftImputer(8, "fista", **RAW), "softimpute"),
        (mk.SoftImputer(8, "ista", **RAW), "softimpute"),
        (mk.IterativePCAImputer(3), "imputepca"),
    ],
)
def test_agrees_with_r(imputer, answer):
    assert_allclose(imputer.fit_transform(reference("lowrank")), reference(answer), atol=1e-6)


def test_fista_reaches_istas_minimum_sooner():
    X = low_rank_design(0).X
    fista, ista = (mk.SoftImputer(3, solver).fit(X) for solver in ("fista", "ista"))
    assert_allclose(fista.reconstruct(X), ista.reconstruct(X), atol=1e-5)
    assert fista.n_iter_ < ista.n_iter_ / 2


def test_a_row_is_placed_where_the_fit_put_it():
    X = low_rank_design(1).X
    fitted = soft_impute(X, 5.0, center=True, tol=1e-11, max_iter=9999).theta
    assert_allclose(mk.SoftImputer(5, scale=False).fit(X).reconstruct(X), fitted, atol=1e-5)


def assert_optimal(theta, gradient, penalty):
    """Minus the loss's gradient must be the penalty times a subgradient of the nuclear norm."""
    assert np.linalg.norm(gradient, 2) == pytest.approx(penalty, rel=2e-3)
    assert -np.vdot(gradient, theta) == pytest.approx(
        penalty * np.linalg.norm(theta, "nuc"), rel=2e-3
    )


def test_the_bernoulli_mask_minimises_equation_11():
    X = low_rank_design(2, moved=False).X
    imputer = mk.MaskImputer("bernoulli", 4, **RAW).fit(X)
    loadings, signal = imputer.factors_.loadings, imputer.reconstruct(X)
    both = np.hstack([X, ~np.isnan(X[:, :10])])
    minimum = imputer._minimise(both, 4, None, 1e-9, 9999).theta
    assert_allclose(minimum[:, :20], signal, atol=1e-3)
    assert loadings.shape[1] == 30
    fitted = np.hstack([minimum[:, :20], special.expit(minimum[:, 20:])])
    assert_optimal(minimum, np.nan_to_num(fitted - both), 4)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_em_minimises_the_penalised_observed_likelihood(link):
    X = low_rank_design(3, moved=False).X
    imputer = mk.LowRankMNARImputer(range(10), 4, 0.5, link=link, tol=1e-7, **RAW).fit(X)
    theta, masking = imputer.reconstruct(X), imputer.masking_
    chance, z = special.expit if link == "logit" else special.ndtr, np.linspace(-9, 9, 2001)
    gradient = np.nan_to_num(theta - X)
    for i, j in zip(*np.nonzero(np.isnan(X)), strict=True):
        y = theta[i, j] + np.sqrt(0.5) * z
        eta = masking.offsets[j] + masking.slopes[j] * (y - masking.centres[j]) / masking.scales[j]
        gradient[i, j] = theta[i, j] - np.average(y, weights=stats.norm.pdf(z) * chance(eta))
    assert_optimal(theta, gradient, 4)
    assert_allclose(imputer.transform(X)[np.isnan(X)], (theta - gradient)[np.isnan(X)], atol=1e-5)
    assert min(imputer.slopes_.values()) > 0.5


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("slope", [-4.0, 0.0, 2.0])
def test_both_e_steps_give_the_conditional_mean(link, slope):
    one, theta = np.ones(1), np.array([-1.0, 0.3, 1.2])
    masking = SelfMasking(
        np.zeros(1, int), 0 * one, one, 0.5 * one, one, link, 0.7, np.zeros((2, 1))
    )
    masking, a = replace(masking, slopes=slope * one), np.zeros(3, int)
    chance = special.expit if link == "logit" else special.ndtr

    def moment(centre, k):
        density = stats.norm(centre, np.sqrt(0.7)).pdf
        return integrate.quad(lambda y: y**k * density(y) * chance(0.5 + slope * y), -12, 12)[0]

    exact = [moment(centre, 1) / moment(centre, 0) for centre in theta]
    assert_allclose(masking.expected(theta, a), exact, atol=1e-6)
    for nodes, tolerance in (
        (masking.by_quadrature(theta, a), 1e-5),
        (masking.by_resampling(theta, a, 200_000, 0), 0.01),
    ):
        found = {i: m for w, y, p in nodes for i, m in zip(w, (y * p).sum(axis=1), strict=True)}
        assert_allclose([found[i] for i in range(3)], exact, atol=tolerance)


@pytest.mark.slow
def test_sir_agrees_with_quadrature():
    data = low_rank_design(4)
    exact, sir = (
        mk.LowRankMNARImputer(range(10), 3, 0.5, e_step, scale=False).fit(data.X)
        for e_step in ("quadrature", "sir")
    )
    assert sir.converged_
    assert np.sqrt(np.mean((sir.transform(data.X) - exact.transform(data.X)) ** 2)) < 0.05


@pytest.mark.slow
def test_the_self_tuned_em_halves_softimputes_error():
    tables = [low_rank_design(seed) for seed in range(6)]
    model, soft = (
        np.mean([data.error(imputer.fit_transform(data.X)) for data in tables])
        for imputer in (mk.LowRankMNARImputer(range(10)), mk.SoftImputer())
    )
    assert model <= 0.45
    assert model < soft / 2


def test_with_no_mnar_column_the_em_is_softimpute():
    X = low_rank_design(5).X
    em = mk.LowRankMNARImputer(penalty=3, tol=1e-9).fit_transform(X)
    assert_allclose(em, mk.SoftImputer(3).fit_transform(X), atol=1e-5)


def test_rank_noise_and_penalty_are_found_from_the_data():
    data = factor_design(6, 400, 20, 4, 0.5, lambda truth: np.full(truth.shape, 0.2))
    assert mk.IterativePCAImputer(scale=False).fit(data.X).rank_ == 4
    assert noise_variance(data.X, 4) == pytest.approx(0.5, rel=0.1)
    best = min(data.error(mk.SoftImputer(p).fit_transform(data.X)) for p in (1, 2, 4, 8, 16))
    assert data.error(mk.SoftImputer().fit_transform(data.X)) < 1.1 * best


def test_the_mask_helps_pca():
    data = low_rank_design(7)
    plain, masked = (
        data.error(mk.IterativePCAImputer(4, m).fit_transform(data.X)) for m in (False, True)
    )
    assert masked < 0.9 * plain


@pytest.mark.slow
@pytest.mark.parametrize("imputer", IMPUTERS, ids=repr)
def test_shifting_or_rescaling_a_column_does_the_same_to_its_fills(imputer):
    X = factor_design(8, 150, 6, 2, 0.3, self_masking(2), moved=False).X
    scale, shift = np.array([1e-6, 1e9, 3, 1, 0.5, 7]), np.array([0, 1e12, -40, 1000, 0, 0])
    moved = clone(imputer).fit_transform(X * scale + shift)
    assert_allclose((moved - shift) / scale, clone(imputer).fit_transform(X), atol=1e-4)


@pytest.mark.parametrize("imputer", [i for i in IMPUTERS if "max_iter" in i.get_params()], ids=repr)
def test_stopping_early_is_reported(imputer):
    with pytest.warns(ConvergenceWarning):
        fitted = clone(imputer).set_params(max_iter=1).fit(correlated(0, 80)[1])
    assert not fitted.converged_
    assert "had not converged" in fitted.notes_[-1]


@pytest.mark.parametrize(("mechanism", "most"), [("mcar", 1.1), ("logistic", 0.7)])
@pytest.mark.slow
def test_the_self_tuned_em_does_not_run_away_on_a_real_table(mechanism, most):
    truth = real("icu_complete").to_numpy(float)[:1200]
    X = mk.ampute(truth, [2, 8, 14], 0.35, mechanism, random_state=0)
    model, soft = (
        np.mean(((imputer.fit_transform(X) - truth) / truth.std(axis=0)) ** 2)
        for imputer in (mk.LowRankMNARImputer([2, 8, 14]), mk.SoftImputer())
    )
    assert model < most * soft
