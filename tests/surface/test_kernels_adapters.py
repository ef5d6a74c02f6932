"""Release 0.1's calls of the kernels still do what they did."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mnar_kernels import GaussianImputer
from mnar_kernels.arrays import spread_rows
from mnar_kernels.gaussian.evidence import Evidence
from mnar_kernels.gaussian.fitting import fit_gaussian
from mnar_kernels.gaussian.mechanisms import Verdict
from mnar_kernels.gaussian.patterns import Rows
from tests.helpers import correlated


def test_spread_rows_is_a_slice():
    assert [spread_rows(n, 30).step for n in (0, 30, 100)] == [1, 1, 4]


def test_draw_shifts_the_numbers_and_sets_one_level_of_a_category():
    from mnar_kernels.gaussian.drawing import draw

    rng = np.random.default_rng(0)
    level = rng.choice(3, 4000, p=[0.5, 0.3, 0.2])
    X = np.column_stack([rng.normal(size=4000), level == 1, level == 2])
    X[:2000] = np.nan
    imputer = GaussianImputer(check=False, calibrate=()).fit(X)
    margins = imputer.margins_
    rows = Rows.of(margins.scaling.encode(X[:2000]))
    drawn = draw(imputer.gaussian_, rows, margins, np.array([0.5, 0, 0]), [[1, 2]], rng)
    assert_allclose(drawn.mean(axis=0), [0.5, 0.3, 0.2], atol=0.07)
    assert set(drawn[:, 1:].sum(axis=1)) == {0, 1}


def test_doubt_is_the_stored_class_and_allows_for_a_refused_shift():
    from mnar_kernels.gaussian.doubt import Doubt

    X = correlated(0, 200, 3)[1]
    imputer = GaussianImputer(check=False).fit(X)
    assert type(imputer.doubt_) is Doubt
    Z = imputer.margins_.scaling.encode(X)
    refused = {1: Verdict("no", Evidence(0.0, 0.0, 0.0, 0, 0.6, 0.8, np.zeros(1)))}
    found = Doubt.of(fit_gaussian(Rows.summarising(Z)), Z, {}, refused, np.zeros((0, 0)))
    assert found.added == pytest.approx([0, (0.6**2 + 0.8**2) / 2, 0])
    assert_allclose(found.factor, imputer.doubt_.factor)
