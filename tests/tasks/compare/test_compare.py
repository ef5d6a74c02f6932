import numpy as np
import pandas as pd
import pytest

import flows
from mnar_kernels import MeanImputer, PPCAImputer
from tasks.compare import trials
from tasks.compare.design import design_comparison
from tasks.compare.recommendation import judge, rank
from tasks.ingest.loading import ingest
from tasks.ingest.resolution import Request
from tests.browser import assert_reads_well, chromium
from tests.helpers import backdate, registry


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
def compared(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PPCAImputer, "_fit", broken)
        result = flows.compare(extract(folder), folder, outcome="died", repeats=3, max_rows=600)
    return result, pd.read_parquet(folder / "comparison.parquet")


def test_self_masking_separates_the_methods(compared):
    result, table = compared
    hiding = table.query("study == 'hiding'").pivot_table("mean", "method", ["metric", "scenario"])
    assert result.recommended in ("gaussian", "lowrank-mnar")
    assert set(table.query("recommended")["method"]) == {result.recommended}
    assert hiding["error", "mcar"]["mean"] == pytest.approx(1, abs=0.2)
    assert hiding["error", "high"]["gaussian"] < 0.7 * hiding["error", "high"]["soft"]
    assert hiding["bias", "high"]["mean"] < -0.3 < 0.3 < hiding["bias", "low"]["mean"]
    assert hiding["bias"].loc["gaussian"].abs().max() < hiding["bias"].loc["mean"].abs().max() / 3


def test_transplanted_gaps_are_the_registrys_own_and_do_little_harm(compared, tmp_path):
    design = design_comparison(ingest(extract(tmp_path), Request(outcome="died")).extract, 4, 900)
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


def test_prediction_has_every_metric_and_baseline(compared):
    rows = compared[1].query("study == 'prediction' and reason.isna()")
    assert rows.groupby("metric").size().to_dict() == dict.fromkeys(trials.METRICS, 9 * 2 + 3)
    assert rows.query("metric == 'auc'")["mean"].between(0.62, 0.9).all()
    assert (rows["sd"] >= 0).all()


def test_a_failure_is_a_row_with_a_reason_that_quotes_nothing(compared):
    result, table = compared
    assert (
        table.query("method == 'ppca'")["reason"].tolist() == ["It failed with RuntimeError."] * 6
    )
    failures = [warning for warning in result.warnings if warning.kind == "method_failed"]
    assert failures == ["ppca: It failed with RuntimeError."]


def test_the_page(compared):
    page = compared[0].page
    text = page.read_text("utf-8")
    assert "ZQX" not in text
    for words in (
        "We recommend",
        "within noise",
        "cannot prove why",
        "subsample of 600 of the extract's 900",
    ):
        assert words in text
    with chromium() as browser:
        assert_reads_well(browser, page)


def test_imputers_never_see_a_test_row(tmp_path, monkeypatch):
    design = design_comparison(
        ingest(extract(tmp_path, 300), Request(outcome="died")).extract, 2, 1000
    )
    sizes, fit = [], MeanImputer.fit
    monkeypatch.setattr(MeanImputer, "fit", lambda self, X: sizes.append(len(X)) or fit(self, X))
    trials.run_trials(design, "mean")
    assert sizes == [300] * 8 + [240] * 2


@pytest.mark.slow
def test_without_an_outcome_and_on_dask(mnar, tmp_path):
    registry(n=150)[["pulse", "pressure", "lactate"]].to_parquet(tmp_path / "extract.parquet")
    found = []
    for name, flags in (("here", []), ("there", ["--dask", "local"])):
        ran = mnar(
            "compare",
            backdate(tmp_path / "extract.parquet"),
            "--out",
            tmp_path / name,
            "--repeats",
            2,
            *flags,
        )
        assert (ran.code, "Try mask-pca" in ran.text) == (0, True), ran.text
        found.append(
            pd.read_parquet(tmp_path / name / "comparison.parquet").query("metric != 'seconds'")
        )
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
