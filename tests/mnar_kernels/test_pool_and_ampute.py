import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mnar_kernels import ampute, pool
from mnar_kernels.amputation import MECHANISMS
from tests.helpers import correlated


def test_pool_matches_a_worked_example():
    # W = 0.5, B = 1, T = 11/6, λ = 8/11; ν_old = 2/λ², ν_obs = 11/13 × 10 × 3/11.
    found = pool([1, 2, 3], [0.4, 0.5, 0.6], df_complete=10)
    old, observed = 2 * (11 / 8) ** 2, 30 / 13
    df = old * observed / (old + observed)
    assert (found.estimate, found.variance, found.df) == pytest.approx((2, 11 / 6, df))
    assert found.upper == pytest.approx(2 + stats.t.ppf(0.975, df) * np.sqrt(11 / 6))
    assert pool([1, 2, 3], [0.4, 0.5, 0.6]).df == pytest.approx(old)


def test_pool_of_equal_draws_is_the_complete_data_answer():
    found = pool([[1.0, 5.0]] * 4, [[4.0, 9.0]] * 4)
    assert found.lower == pytest.approx([1 - 2 * 1.959964, 5 - 3 * 1.959964])
    assert found.fraction_missing == pytest.approx([0, 0])


@pytest.mark.parametrize("arguments", [([1], [1]), ([1, 2], [1]), ([1, 2], [1, -1])])
def test_pool_refuses_nonsense(arguments):
    with pytest.raises(ValueError, match=r"draws|shape|negative"):
        pool(*arguments)


@given(st.sampled_from(MECHANISMS), st.floats(0.05, 0.8), st.integers(0, 999))
def test_ampute_hides_the_share_asked_for_and_changes_nothing_else(mechanism, share, seed):
    table = pd.DataFrame(correlated(seed, 4000)[0], columns=list("abcde")).assign(text="x")
    hidden = ampute(table, ["a", "c"], share, mechanism, random_state=seed)
    assert hidden.isna().mean().tolist() == pytest.approx([share, 0, share, 0, 0, 0], abs=0.035)
    assert hidden.fillna(table).equals(table)


@pytest.mark.parametrize(
    ("mechanism", "regression", "slopes"),
    [
        ("logistic", sm.Logit, [-1.5, 0]),
        ("probit", sm.Probit, [-1.5, 0]),
        ("mar", sm.Logit, [0, -1.5]),
    ],
)
def test_ampute_has_the_slope_asked_for(mechanism, regression, slopes):
    truth = correlated(0, 40_000, 2)[0]
    gaps = np.isnan(ampute(truth, [0], 0.3, mechanism, slope=-1.5, random_state=0)[:, 0])
    fit = regression(gaps, sm.add_constant(stats.zscore(truth))).fit(disp=0)
    assert fit.params[1:] == pytest.approx(slopes, abs=0.07)
