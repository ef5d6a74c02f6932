import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mnar_kernels import LikelihoodOutlierDetector
from tests.helpers import correlated, real


@pytest.mark.parametrize("seed", range(3))
def test_errors_planted_in_nhanes_rank_first(seed):
    X = real("nhanes").select_dtypes("number").drop(columns="ID").astype(float)
    rows = np.random.default_rng(seed).choice(np.flatnonzero(X.notna().all(axis=1)), 4)
    X.loc[rows[0], ["Weight", "Height"]] = 200, 100
    X.loc[rows[1], "Weight"] *= 2.2046
    X.loc[rows[2], "BMI"] *= X.loc[rows[2], "Height"] / 100
    X.loc[rows[3], ["BPSysAve", "BPDiaAve"]] = X.loc[rows[3], ["BPDiaAve", "BPSysAve"]].to_numpy()
    detector = LikelihoodOutlierDetector().fit(X)
    found = detector.explain(X)
    assert set(rows) <= set(np.argsort(found.log_p_value)[:25])
    assert np.mean(detector.predict(X) == -1) < 0.01
    suspects = X.columns[found.suspect[rows]]
    assert set(suspects[:3]) <= {"Weight", "Height", "BMI"}
    assert suspects[3] in ("BPSysAve", "BPDiaAve")


def test_p_values_are_uniform_whatever_the_gaps():
    _, X = correlated(0, 4000, 6, 0.3)
    p = np.exp(LikelihoodOutlierDetector().fit(X).score_samples(X))
    gaps = np.isnan(X).sum(axis=1)
    assert stats.kstest(p[gaps <= 1], "uniform").pvalue > 0.01
    assert stats.kstest(p[(gaps >= 3) & (gaps < 6)], "uniform").pvalue > 0.01


def test_a_rare_category_never_flags_a_row():
    _, X = correlated(1, 3000)
    rare = np.arange(3000) < 2
    with_rare = LikelihoodOutlierDetector().fit(np.column_stack([X, rare]))
    scores = with_rare.score_samples(np.column_stack([X, rare]))
    assert_allclose(scores, LikelihoodOutlierDetector().fit(X).score_samples(X))


def test_extreme_rows_do_not_tie_and_the_cell_is_named():
    truth, X = correlated(2, 2000)
    detector = LikelihoodOutlierDetector().fit(X)
    wrong = np.tile(truth[0], (3, 1))
    wrong[:, 3] += [500, 1000, 2000]
    found = detector.explain(wrong)
    assert np.all(np.diff(found.log_p_value) < 0)
    assert found.log_p_value[0] < -1000
    assert found.suspect.tolist() == [3, 3, 3]
    assert detector.predict(wrong).tolist() == [-1, -1, -1]
    assert_allclose(detector.score_samples(wrong[:1]), found.log_p_value[:1])


def test_the_unit_does_not_matter():
    X = np.exp(correlated(3, 1000, 3)[1] / 8)
    units = np.array([1e-6, 1, 1e9])
    scores = [LikelihoodOutlierDetector().fit(X * u).score_samples(X * u) for u in (1, units)]
    assert_allclose(*scores, atol=1e-4)
