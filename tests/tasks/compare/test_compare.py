import html
import re

import numpy as np
import pandas as pd
import pytest

from mnar_kernels import MeanImputer, PPCAImputer
from tasks.compare import trials
from tasks.compare.recommendation import judge, rank
from tests.browser import assert_reads_well, chromium
from tests.direct import run
from tests.helpers import backdate, read, registry
from tests.stages import comparison_design


def extract(folder, n=900):
    table, rng = registry(n=n), np.random.default_rng(1)
    severity = table["lactate"].fillna(5) - 5
    table = table.drop(columns=["age", "ward"]).assign(
        **{f"sign{k}": severity + 0.8 * rng.normal(size=n) for k in range(3)}
    )
    table.to_parquet(folder / "extract.parquet")
    return backdate(folder / "extract.parquet")


def broken(*_):
    raise RuntimeError("ZQX, a patient's value")


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PPCAImputer, "_fit", broken)
        result = run("compare", extract(folder), folder, outcome="died", repeats=2, max_rows=600)
    return result, pd.read_parquet(folder / "comparison.parquet")


@pytest.mark.slow
def test_self_masking_separates_the_methods(compared):
    result, table = compared
    hiding = table.query("study == 'hiding'").pivot_table("mean", "method", ["metric", "scenario"])
    assert result.recommended in ("gaussian", "lowrank-mnar")
    assert set(table.query("recommended")["method"]) == {result.recommended}
    assert hiding["error", "mcar"]["mean"] == pytest.approx(1, abs=0.2)
    assert hiding["error", "high"]["gaussian"] < 0.7 * hiding["error", "high"]["soft"]
    assert hiding["bias", "high"]["mean"] < -0.3 < 0.3 < hiding["bias", "low"]["mean"]
    assert hiding["bias"].loc["gaussian"].abs().max() < hiding["bias"].loc["mean"].abs().max() / 3


@pytest.mark.slow
def test_transplanted_gaps_are_the_registrys_own_and_do_little_harm(compared, tmp_path):
    design = comparison_design(extract(tmp_path), 4, 900, outcome="died")
    real = np.isnan(design.patients.values)
    for spec, hidden, (j,) in design.hidings("transplanted"):
        gaps = np.isnan(hidden.values)
        (donor,) = np.flatnonzero(gaps.all(axis=0))
        assert (gaps[:, j] == real[:, j] | real[:, donor]).all()
        assert list(spec.modelled.values())[j].missing == "mnar"
    errors = compared[1].query("scenario == 'transplanted' and metric == 'error'")
    errors = errors.set_index("method")["mean"]
    assert errors["gaussian"] < 1.1 * errors.min()
    assert "Hidden where real gaps are" in compared[0].page.read_text("utf-8")


@pytest.mark.slow
def test_prediction_has_every_metric_and_baseline(compared):
    rows = compared[1].query("study == 'prediction' and reason.isna()")
    assert rows.groupby("metric").size().to_dict() == dict.fromkeys(trials.METRICS, 9 * 2 + 3)
    assert rows.query("metric == 'auc'")["mean"].between(0.62, 0.9).all()
    assert (rows["sd"] >= 0).all()


@pytest.mark.slow
def test_a_failure_is_a_row_with_a_reason_that_quotes_nothing(compared):
    result, table = compared
    reasons = table.query("method == 'ppca'")["reason"]
    assert [("RuntimeError" in r, "ZQX" in r) for r in reasons] == [(True, False)] * 6
    (failure,) = (warning for warning in result.warnings if warning.kind == "method_failed")
    assert ("ppca" in failure, reasons.iloc[0] in failure, "ZQX" in failure) == (True, True, False)


@pytest.mark.slow
def test_the_page(compared):
    page = compared[0].page
    text = page.read_text("utf-8")
    assert "ZQX" not in text
    assert all(line in html.unescape(text) for line in compared[0].headlines)
    said = " ".join(compared[0].headlines)
    assert all(word in said for word in (compared[0].recommended, "noise", "cannot prove"))
    assert re.search(r"subsample\D+600\D+900", text)
    with chromium() as browser:
        assert_reads_well(browser, page)


def test_imputers_never_see_a_test_row(tmp_path, monkeypatch):
    design = comparison_design(extract(tmp_path, 300), 2, 1000, outcome="died")
    sizes, fit = [], MeanImputer.fit
    monkeypatch.setattr(MeanImputer, "fit", lambda self, X: sizes.append(len(X)) or fit(self, X))
    trials.run_trials(design, "mean")
    assert sizes == [300] * 8 + [240] * 2


@pytest.mark.slow
def test_without_an_outcome_and_on_dask(mnar, tmp_path):
    registry(n=150)[["pulse", "pressure", "lactate"]].to_parquet(tmp_path / "extract.parquet")
    path = backdate(tmp_path / "extract.parquet")
    run("compare", path, tmp_path / "here", repeats=2)
    ran = mnar("compare", path, "--out", tmp_path / "there", "--repeats", 2, "--dask", "local")
    assert (ran.code, "Try mask-pca" in ran.text) == (0, True), ran.text
    found = [
        read(tmp_path / name, "comparison").query("metric != 'seconds'")
        for name in ("here", "there")
    ]
    assert set(found[0]["study"]) == {"hiding"}
    pd.testing.assert_frame_equal(*found)


def test_noise_is_judged_in_pairs_and_a_tie_goes_to_the_default():
    luck, jitter = np.array([0.0, 5, 10, 15, 20, 25]), np.array([0.1, -0.1] * 3)
    scores = pd.DataFrame(
        {"soft": luck, "gaussian": luck + 0.01 + jitter, "mean": luck + 0.5 + jitter}
    )
    assert rank(scores).tied == ["soft", "gaussian"]
    found = [
        trials.Trial("hiding", "mcar", m, "error", k, v)
        for m in scores
        for k, v in enumerate(scores[m])
    ]
    assert judge(found).recommended == "gaussian"
    assert judge([t for t in found if t.method != "gaussian"]).recommended == "soft"
