"""What a release says about MNAR: mechanisms, intervals, draws and sensitivity."""

import re

import numpy as np
import pandas as pd
import pytest

from expectations.spec_file import load_spec
from mnar_kernels import pool
from tasks.demo import SELF_MASKED, WRONG_SIZE_ROW, trauma_truth
from tests.helpers import (
    QUICK,
    read,
    real,
    refreshed,
    registry,
    shared,
    warned,
)
from tests.stages import analysed

pytestmark = pytest.mark.slow

# Beyond these, a filled value would make a clinician laugh.
LABS = {
    "wblc": (1, 60),
    "pafi": (40, 650),
    "alb": (1, 5.5),
    "bili": (0.1, 30),
    "crea": (0.3, 10),
    "sod": (115, 165),
    "ph": (7.1, 7.65),
}


def test_the_demos_hidden_values_are_recovered(demo):
    truth, cells = trauma_truth(), read(demo, "cells")
    mechanisms = read(demo, "mechanisms").set_index("column")
    assert set(mechanisms.index) == set(cells["column"])
    assert set(mechanisms.query("used == 'mnar'").index) == set(SELF_MASKED)
    for name, (slope, _) in SELF_MASKED.items():
        part = cells[cells["column"] == name]
        hidden = truth[name][part["row"]].to_numpy()
        assert np.sign(mechanisms["shift_sd"][name]) == np.sign(slope)
        # The demo's columns are clipped and skewed, so the model is only nearly right.
        gap = hidden.mean() - truth[name].drop(part["row"]).mean()
        assert abs(np.mean(part["value"] - hidden)) < 0.15 * abs(gap)
        assert 0.85 < np.mean((part["lower"] <= hidden) & (hidden <= part["upper"])) < 0.96
    numbers = cells[cells["label"].isna()]
    # That row's weight and height give a BMI outside its range, so it stays empty.
    inside = numbers["value"].between(numbers["lower"], numbers["upper"])
    assert numbers[~inside][["row", "column"]].to_numpy().tolist() == [[WRONG_SIZE_ROW, "bmi"]]


def test_draws_differ_only_in_the_gaps_and_remove_most_of_the_bias(demo):
    imputed, cells, truth = read(demo, "imputed"), read(demo, "cells"), trauma_truth()
    draws = [
        d.drop(columns="mnar_draw").reset_index(drop=True)
        for _, d in pd.read_parquet(demo / "draws").groupby("mnar_draw")
    ]
    assert len(draws) == 5
    for draw in draws:
        assert draw.dtypes.equals(imputed.dtypes)
        assert draw.drop(index=WRONG_SIZE_ROW, columns="pregnant").notna().all(axis=None)
        assert draw["pregnant"].notna().equals(draw["sex"] == "female")
        assert draw["glasgow"].between(3, 15).all()
        for name in imputed:
            changed = np.flatnonzero((draw[name] != imputed[name]) & draw[name].notna())
            assert set(changed) <= set(cells["row"][cells["column"] == name])
    values = np.array([draw["haemoglobin"] for draw in draws])
    pooled = pool(values.mean(axis=1), values.var(axis=1) / values.shape[1])
    seen = imputed["haemoglobin"].drop(cells["row"][cells["column"] == "haemoglobin"])
    assert pooled.upper < seen.mean()
    assert abs(pooled.estimate - truth["haemoglobin"].mean()) < 0.15 * (
        seen.mean() - pooled.estimate
    )
    spread = truth["haemoglobin"].std()
    # Each draw has another shift, and so another spread.
    assert seen.std() < values.std(axis=1).min() < spread < values.std(axis=1).max()


def test_draws_carry_the_outcome_and_the_filled_table_does_not(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=2000), "noise": rng.normal(size=2000)})
    table["died"] = 2 * table["x"] + rng.logistic(size=2000) > 0
    table.loc[:999, "x"] = np.nan
    release = analysed(tmp_path, table, QUICK, outcome="died")
    draw = pd.read_parquet(release / "draws/mnar_draw=0")
    assert draw[:1000].corr()["x"]["died"] == pytest.approx(table.corr()["x"]["died"], abs=0.07)
    assert abs(read(release, "imputed")[:1000].corr()["x"]["died"]) < 0.1


def test_the_sensitivity_curves_pass_through_the_release(demo):
    curves = read(demo, "sensitivity").query("column == 'haemoglobin'")
    means = curves.query("quantity == 'mean'")
    assert means["estimate"].is_monotonic_increasing
    assert {-2, 0, 2} <= set(means["shift_sd"])
    used = curves[curves["used"]].set_index("quantity")["estimate"]
    assert used["mean"] == pytest.approx(read(demo, "imputed")["haemoglobin"].mean(), abs=1e-6)
    for row in read(demo, "coefficients")[1:].dropna(subset="odds_ratio").itertuples():
        assert np.log(used[f"odds_ratio:{row.term}"]) == pytest.approx(
            row.estimate, abs=0.3 * row.std_error
        )
    spline, ends = read(demo, "curves"), used.filter(like="heart_rate_max at ")
    at = [float(name.split()[-1]) for name in ends.index]
    assert len(ends) == 2
    assert np.log(ends.to_numpy()) == pytest.approx(
        np.interp(at, spline["value"], spline["estimate"]), abs=0.03
    )
    haemoglobin = curves.query("term == 'haemoglobin'")
    assert np.interp(
        haemoglobin["tipping_shift_sd"].iloc[0], haemoglobin["shift_sd"], haemoglobin["upper"]
    ) == pytest.approx(1, abs=0.01)


def test_support_with_every_lab_declared(tmp_path):
    release = analysed(tmp_path, real("support"), QUICK, outcome="hospdead", mnar=[*LABS])
    cells, mechanisms = read(release, "cells"), read(release, "mechanisms")
    for lab, limits in LABS.items():
        assert cells["value"][cells["column"] == lab].between(*limits).all(), lab
    declared = mechanisms.query("declared == 'mnar' and share_missing > 0").set_index("column")
    assert declared["shift_sd"].between(declared["shift_lower"], declared["shift_upper"]).all()
    assert declared["shift_sd"].abs().max() < 1
    assert {("mnar_refused", "ph"), ("mnar_refused", "wblc")} <= {*warned(release)}
    assert re.search(r"\bph\b", declared["note"]["pafi"])
    assert "log(bili)" in read(release, "coefficients_full")["term"].tolist()


def test_was_missing_terms_find_what_missing_blood_gases_say(tmp_path):
    spec = "[columns.age]\n[columns.pafi]\n[columns.race]\n" + QUICK + "missing_indicators = true"
    release = refreshed(tmp_path, real("support"), spec, outcome="hospdead")
    assert read(release, "coefficients").set_index("term")["odds_ratio"]["pafi was missing"] < 0.3
    assert "race was missing" in read(release, "coefficients_full")["term"].tolist()


def test_a_shift_fixed_in_the_spec_reaches_fills_draws_and_the_model(tmp_path):
    spec = "[columns.lactate]\n[columns.pressure]\n{}\n" + QUICK + "criterion = 'none'"
    mar, fixed = (
        analysed(tmp_path / name, registry(), spec.format(line), outcome="died")
        for name, line in (("mar", ""), ("fixed", "shift_sd = -1.5"))
    )
    gaps, size = registry()["pressure"].isna(), -1.5 * registry()["pressure"].std(ddof=0)
    for name in ("imputed.parquet", "draws/mnar_draw=0"):
        moved = pd.read_parquet(fixed / name)["pressure"] - pd.read_parquet(mar / name)["pressure"]
        assert moved[gaps].to_numpy() == pytest.approx(size, abs=0.1)
    row = read(fixed, "mechanisms").set_index("column").loc["pressure"]
    assert row[["used", "shift_sd"]].tolist() == ["mnar", -1.5]
    risks = [read(release, "predictions")["probability"][gaps].mean() for release in (mar, fixed)]
    assert risks[1] > risks[0]


def test_init_proposes_the_logarithm_for_skewed_labs_only(mnar, tmp_path):
    mnar("init", shared("data/support.parquet"), "--to", tmp_path / "spec.toml")
    columns = load_spec(tmp_path / "spec.toml").columns
    assert {n for n, c in columns.items() if c.transform == "log"} == {"wblc", "bili", "crea"}
