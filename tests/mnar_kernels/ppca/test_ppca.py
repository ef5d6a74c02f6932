import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

import mnar_kernels as mk
from benchmarks.designs import factor_design, ppca_design, rv_coefficient, self_masking
from mnar_kernels.ppca.moments import pivot_sets

MASKED = range(7)


def true_covariance(data, noise_variance):
    return data.loadings.T @ data.loadings + noise_variance * np.eye(data.X.shape[1])


@pytest.mark.parametrize("estimator", ["algebraic", "graphical"])
@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.slow
def test_the_papers_main_setting_off_zero(rank, estimator):
    found, errors = [], []
    for seed in range(20):
        data = ppca_design(seed, rank=rank)
        # The search for the rank is the same for both estimators, so one of them is told it.
        given = rank if estimator == "graphical" else None
        imputer = mk.PPCAMNARImputer(MASKED, rank=given, estimator=estimator).fit(data.X)
        errors.append(data.error(imputer.transform(data.X)))
        assert rv_coefficient(imputer.loadings_, data.loadings) > 0.98
        variances = true_covariance(data, 0.01).diagonal()
        found.append(
            [
                (imputer.mean_ - data.offsets) / np.sqrt(variances),
                imputer.covariance_.diagonal() / variances - 1,
            ]
        )
    assert np.mean(errors) <= 0.05
    means, variances = np.abs(np.mean(found, axis=0))
    assert means.max() < 0.02  # in SDs; the observed values are off by 0.7
    assert variances.max() < 0.06  # and their variances by half


def test_the_algebraic_estimator_is_equations_9_and_10_as_printed():
    X = factor_design(0, 500, 3, 2, 0.05, self_masking(1)).X
    seen, alpha, S = X[~np.isnan(X[:, 0])], X.mean(axis=0), np.cov(X.T, ddof=0)
    fits = {}
    for j, other in ((1, 2), (2, 1)):
        design = np.column_stack([np.ones(len(seen)), seen[:, [0, other]]])
        coefficients, squares, *_ = np.linalg.lstsq(design, seen[:, j])
        fits[j] = (*coefficients, squares[0] / len(seen), other)
    means, variances = [], []
    for j, (b0, on_m, on_other, Q, other) in fits.items():
        means.append((alpha[j] - b0 - on_other * alpha[other]) / on_m)
        M = np.array(
            [[on_m**2, 0, 0], [-fits[1][1], 1, -fits[1][2]], [-fits[2][1], -fits[2][2], 1]]
        )
        M[0, other] = 2 * on_m * on_other
        variances.append(np.linalg.solve(M, [S[j, j] - Q - on_other**2 * S[other, other], 0, 0]))
    imputer = mk.PPCAMNARImputer([0], [1, 2], 2, 0.05, scale=False).fit(X)
    assert imputer.mean_[0] == pytest.approx(np.median(means))
    assert_allclose(imputer.covariance_[0], np.median(variances, axis=0), rtol=1e-6)


def with_incomplete_pivots(seed, noise_variance, also):
    def chance(truth):
        masked = 1 / (1 + np.exp(-truth[:, :3] - also * truth[:, [1, 2, 3]]))
        return np.hstack([masked, np.zeros((len(truth), 1)), np.full((len(truth), 5), 0.2)])

    return factor_design(seed, 30_000, 9, 3, noise_variance, chance)


@pytest.mark.parametrize("estimator", ["algebraic", "graphical"])
def test_every_covariance_under_self_masking_with_incomplete_pivots(estimator):
    data = with_incomplete_pivots(1, 0.05, also=0)
    imputer = mk.PPCAMNARImputer([0, 1, 2], range(4, 9), 3, estimator=estimator).fit(data.X)
    expected = true_covariance(data, 0.05)
    size = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(imputer.covariance_ / size, expected / size, atol=0.08)
    assert_allclose(imputer.mean_, data.offsets, atol=0.06)


def test_under_general_mnar_the_means_and_graphical_covariances_with_pivots_hold():
    # The variances do not: they rest on a regression on m alone, which needs self-masking.
    data = with_incomplete_pivots(1, 0.001, also=1)
    imputer = mk.PPCAMNARImputer([0, 1, 2], range(4, 9), 3, estimator="graphical").fit(data.X)
    assert_allclose(imputer.mean_, data.offsets, atol=0.06)
    assert_allclose(imputer.covariance_[:3, 4:], true_covariance(data, 0.001)[:3, 4:], atol=0.1)


def test_the_mar_variant_is_right_under_mar():
    data = factor_design(2, 30_000, 7, 2, 0.01, lambda t: 1 / (1 + np.exp(-2 * t[:, [5, 6, 5]])))
    imputer = mk.PPCAMNARImputer([0, 1, 2], [4, 5, 6], 2, estimator="mar").fit(data.X)
    assert_allclose(imputer.mean_, data.offsets, atol=0.05)
    assert_allclose(imputer.covariance_, true_covariance(data, 0.01), rtol=0.06, atol=0.06)


def test_em_on_complete_data_is_scikit_learns_ppca():
    X = factor_design(3, 500, 6, 2, 0.3, self_masking(0)).X
    imputer, peer = mk.PPCAImputer(2, scale=False).fit(X), PCA(2).fit(X)
    assert_allclose(imputer.covariance_, peer.get_covariance() * 499 / 500, rtol=1e-6)


def test_em_recovers_the_model_under_mar():
    data = factor_design(4, 5000, 8, 2, 0.3, lambda t: 1 / (1 + np.exp(-2 * t[:, [6, 7, 6, 7]])))
    imputer = mk.PPCAImputer(scale=False).fit(data.X)
    assert (imputer.rank_, imputer.converged_) == (2, True)
    assert imputer.noise_variance_ == pytest.approx(0.3, rel=0.05)
    assert_allclose(imputer.mean_, data.offsets, atol=0.08)


def test_sampled_pivot_sets_are_sets_and_use_every_pivot():
    sets = pivot_sets(30, 5, 12, np.random.default_rng(0))
    assert sets.shape == (12, 5)
    assert all(len(set(row)) == 5 for row in sets)
    assert set(sets.ravel()) == set(range(30))
    assert len(pivot_sets(10, 5, 252, None)) == 252


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mnar": MASKED, "pivots": [0, 8]}, "both a pivot and MNAR"),
        ({"mnar": MASKED, "rank": 5}, "Rank 5 needs as many pivots"),
    ],
)
def test_impossible_pivots_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        mk.PPCAMNARImputer(**settings).fit(ppca_design(0).X)
