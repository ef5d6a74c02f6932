import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mnar_kernels import GaussianImputer
from mnar_kernels.relations import relations_in_units
from tests.helpers import correlated, real

PARTS = ["gcseye", "gcsmotor", "gcsverbal"]


@given(st.integers(0, 999), st.integers(2, 5), st.integers(0, 12))
def test_a_total_is_found_wherever_it_stands(seed, parts, place):
    truth, _ = correlated(seed, 600, 12)
    truth = np.insert(truth, place, truth[:, :parts].sum(axis=1), axis=1)
    X = np.where(np.random.default_rng(seed).random(truth.shape) < 0.25, np.nan, truth)
    (relation,) = relations_in_units(X)
    assert relation.column == place
    assert_allclose(relation.weights, np.ones(parts), atol=1e-6)


@pytest.mark.parametrize("name", ["support", "nhanes", "icu_complete", "jester"])
@pytest.mark.slow
def test_no_relation_is_invented(name):
    assert relations_in_units(real(name).select_dtypes("number").to_numpy(float), 0.8) == []


def test_gcs_is_found_with_and_without_its_zeros():
    X = real("crash2").select_dtypes("number").drop(columns=["entryid", "death"])
    (usual,) = relations_in_units(X.to_numpy(float), 0.8)
    assert usual.note(X.columns).startswith(f"gcs is an exact function of {', '.join(PARTS)} in 9")
    X[PARTS] = X[PARTS].replace(0, np.nan)
    (exact,) = relations_in_units(X.to_numpy(float))
    assert exact.members == usual.members


def test_a_missing_part_follows_from_the_total():
    truth, _ = correlated(0, 500, 4)
    truth[:, 3] = truth[:, :3].sum(axis=1)
    X = np.where(np.random.default_rng(0).random(truth.shape) < 0.2, np.nan, truth)
    filled = GaussianImputer().fit_transform(X)
    determined = np.isnan(X).sum(axis=1) == 1
    assert_allclose(filled[determined], truth[determined], atol=1e-8)
    assert_allclose(filled[:, 3], filled[:, :3].sum(axis=1), atol=1e-8)
