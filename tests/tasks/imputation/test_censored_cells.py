"""A value beyond a limit is information, and a batch with unlike gaps is a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.helpers import QUICK, kinds, read, refreshed, scored
from tests.stages import analysed

SPEC = "outcome = 'died'\n[columns.pulse]\n[columns.lactate]\n" + QUICK + "criterion = 'none'"


def truth(n=3000):
    rng = np.random.default_rng(0)
    lactate = rng.normal(12, 3, n).round(1)
    pulse = (60 + 3 * lactate + rng.normal(0, 12, n)).round()
    died = 0.5 * (lactate - 13) + rng.logistic(size=n) > 0
    return pd.DataFrame({"pulse": pulse, "lactate": lactate, "died": died.astype(int)})


def reported(table):
    return table.assign(lactate=table["lactate"].astype(str).mask(table["lactate"] > 15, ">15"))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return refreshed(tmp_path_factory.mktemp("censored"), reported(truth()), SPEC)


def test_fills_intervals_and_draws_are_like_the_hidden_values(release):
    hidden = truth()["lactate"][lambda v: v > 15]
    cells, drawn = read(release, "cells"), pd.read_parquet(release / "draws")["lactate"]
    assert cells["value"].mean() == pytest.approx(hidden.mean(), abs=0.2)
    assert (cells["lower"] >= 15).all()
    assert hidden.between(*cells.set_index("row")[["lower", "upper"]].T.to_numpy()).mean() > 0.85
    assert drawn[hidden.index].min() >= 15
    assert drawn[hidden.index].std() == pytest.approx(hidden.std(), rel=0.2)


def test_the_risk_model_is_that_of_the_true_values(release):
    reference = sm.Logit(truth()["died"], sm.add_constant(truth()[["pulse", "lactate"]])).fit(
        disp=0
    )
    found = read(release, "coefficients").set_index("term")["estimate"]
    assert found["lactate"] == pytest.approx(reference.params["lactate"], rel=0.05)
    assert found["pulse"] == pytest.approx(reference.params["pulse"], abs=0.001)


@pytest.mark.parametrize("learnt_from_limits", [True, False])
def test_beyond_the_limit_is_no_safer_than_at_it(release, tmp_path, learnt_from_limits):
    release = release if learnt_from_limits else analysed(tmp_path, truth(), SPEC)
    new = pd.DataFrame({"pulse": 95, "lactate": ["14.9", ">15", "19", "<5", "5"]})
    found, warnings = scored(tmp_path, new, release)
    at, beyond, far, below, low = found["mnar_probability"]
    assert below < low < at < beyond < far
    assert found["mnar_alert"].tolist() == [True, True, True, False, False]
    assert kinds(warnings) == {("above_limit", "lactate"), ("below_limit", "lactate")}


def test_a_batch_with_unlike_gaps_is_warned_of(release, tmp_path):
    batch = truth().head(60)
    assert kinds(scored(tmp_path, batch.assign(pulse=np.nan), release)[1]) == {
        ("unlike_gaps", "pulse")
    }
    assert scored(tmp_path, batch.head(1).assign(pulse=np.nan), release)[1] == []
    assert scored(tmp_path, batch.mask(batch == batch.iloc[0]), release)[1] == []
