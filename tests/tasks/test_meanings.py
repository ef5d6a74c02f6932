"""What a spec says of a column holds in the fills, draws, risk model, scores and report."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import roc_auc_score

from expectations.errors import SpecError
from tests.helpers import (
    QUICK,
    kinds,
    manifest,
    read,
    refreshed,
    registry,
    scored,
    shared,
)
from tests.stages import analysed, stored_warnings

pytestmark = pytest.mark.slow

SPEC = """
outcome = "died"
[columns.sex]
[columns.age]
[columns.pregnant]
applies_if = "sex == 'f' and age < 50"
[columns.smoker]
[columns.cigarettes]
applies_if = "smoker == 'yes'"
otherwise = 0
[columns.diabetes]
blank_means = "no"
[columns.weight]
[columns.height]
[columns.bmi]
formula = "weight / (height / 100) ** 2"
[columns.stage]
type = "ordinal"
levels = ["I", "II", "III", "IV"]
[columns.lactate]
label = "Lactate on arrival"
[columns.base_deficit]
role = "auxiliary"
[columns.stay]
role = "later"
[columns.bed]
role = "carried"
[imputation]
draws = 3
[model]
folds = 2
criterion = "none"
"""
PREGNANT_MAN, WRONG_BMI = 0, 1


def truth(n=1500):
    rng = np.random.default_rng(0)
    severity, smoker = rng.normal(size=n), rng.random(n) < 0.4
    sex, age = rng.choice(["f", "m"], n), rng.integers(18, 80, n)
    weight, height = rng.normal(78, 12, n).round(1), rng.normal(171, 9, n).round(1)
    cigarettes = np.where(smoker, rng.integers(5, 30, n), np.nan)
    died = severity + 0.04 * np.nan_to_num(cigarettes) + rng.logistic(size=n) > 1
    pregnant = pd.Series(rng.choice(["no", "yes"], n, p=[0.3, 0.7]))
    stage = np.digitize(severity + 0.6 * rng.normal(size=n), [-0.8, 0, 0.8])
    return pd.DataFrame(
        {
            "sex": sex,
            "age": age,
            "pregnant": pregnant.where((sex == "f") & (age < 50)),
            "smoker": np.where(smoker, "yes", "no"),
            "cigarettes": cigarettes,
            "diabetes": pd.Series(["yes"] * n).where(rng.random(n) < 0.2),
            "weight": weight,
            "height": height,
            "bmi": (weight / (height / 100) ** 2).round(2),
            "stage": np.array(["I", "II", "III", "IV"])[stage],
            "lactate": (6 + severity + 0.4 * rng.normal(size=n)).round(2),
            "base_deficit": (severity + 0.3 * rng.normal(size=n)).round(2),
            "stay": (20 - 14 * died + rng.normal(size=n)).round(1),
            "bed": pd.Series(rng.integers(1, 40, n)).mask(rng.random(n) < 0.2),
            "died": died.astype(int),
        }
    )


def extract():
    table = truth()
    gappy = table.columns.difference(["age", "diabetes", "base_deficit", "bed", "died"])
    hidden = np.random.default_rng(1).random((len(table), len(gappy))) < 0.15
    hidden[:2] = False
    table[gappy] = table[gappy].mask(hidden)
    table.loc[PREGNANT_MAN, ["sex", "pregnant"]] = "m", "yes"
    table.loc[WRONG_BMI, "bmi"] += 5
    return table


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return refreshed(tmp_path_factory.mktemp("meanings"), extract(), SPEC)


@pytest.fixture(scope="module")
def tables(release, tmp_path_factory):
    """The filled table, the scored one, and each draw."""
    draws = [pd.read_parquet(part) for part in sorted(release.glob("draws/*/*.parquet"))]
    found, _ = scored(tmp_path_factory.mktemp("scored"), extract(), release)
    return [read(release, "imputed"), found, *draws]


def test_a_column_has_a_value_exactly_where_its_condition_holds(tables):
    for table in tables:
        applies = (table["sex"] == "f") & (table["age"] < 50)
        assert table.index[table["pregnant"].notna() != applies].tolist() == [PREGNANT_MAN]
        assert (table["cigarettes"].notna() == (table["smoker"] == "yes")).all()
    unsure = extract()[["smoker", "cigarettes"]].isna().all(axis=1)
    assert (tables[2]["cigarettes"].notna() != tables[3]["cigarettes"].notna())[unsure].any()


def test_it_is_learnt_from_the_patients_to_whom_it_applies(tables):
    gaps = extract().eval("smoker == 'yes' and cigarettes != cigarettes")
    for table in tables:
        assert table["cigarettes"][gaps].mean() == pytest.approx(17, abs=2.5)


def test_a_cell_that_does_not_apply_is_no_gap(release, tables):
    table, cells = extract(), read(release, "cells")
    filled = table["cigarettes"].isna() & tables[0]["cigarettes"].notna()
    assert cells.query("column == 'cigarettes'")["row"].tolist() == table.index[filled].tolist()
    shares = read(release, "mechanisms").set_index("column")["share_missing"]
    assert shares[["cigarettes", "pregnant"]].between(0.1, 0.2).all()
    assert "diabetes" not in shares
    assert manifest(release)["metrics"]["filled_cells"] == len(cells)


def test_a_value_that_breaks_its_condition_or_formula_is_reported_and_kept(release, tables):
    failed = read(release, "quality").query("not passed and severity == 'warning'")
    assert {(r.check, r.column, *r.first_rows) for r in failed.itertuples()} >= {
        ("applies", "pregnant", PREGNANT_MAN),
        ("follows", "bmi", WRONG_BMI),
    }
    for table in tables:
        assert table["pregnant"][PREGNANT_MAN] == "yes"
        assert table["bmi"][WRONG_BMI] == extract()["bmi"][WRONG_BMI]


def test_a_formula_holds_whichever_of_its_columns_was_missing(tables):
    for table in tables:
        error = table["bmi"] - table["weight"] / (table["height"] / 100) ** 2
        assert error.drop(WRONG_BMI).abs().max() < 0.006
    alone = extract().eval("weight != weight and bmi == bmi and height == height")
    np.testing.assert_allclose(tables[0]["weight"][alone], truth()["weight"][alone], atol=0.03)


def test_a_blank_is_the_value_that_it_means(tables):
    for table in tables:
        assert table["diabetes"].tolist() == truth()["diabetes"].fillna("no").tolist()


def test_an_ordinal_fill_is_near_its_level(tables):
    def place(levels):
        return levels[extract()["stage"].isna()].map({"I": 0, "II": 1, "III": 2, "IV": 3})

    steps = (place(tables[0]["stage"]) - place(truth()["stage"])).abs()
    assert steps.mean() < 0.55
    assert place(tables[0]["stage"]).nunique() == 4


def test_only_predictors_get_a_coefficient_and_otherwise_is_what_the_model_takes(release):
    terms = read(release, "coefficients").set_index("term")
    assert not {"base_deficit", "stay", "bed"} & set(terms["column"])
    X = truth().assign(smoker=lambda t: t["smoker"] == "yes")[["smoker", "cigarettes", "lactate"]]
    reference = sm.Logit(truth()["died"], sm.add_constant(X.fillna(0).astype(float))).fit(disp=0)
    for term in ("smoker", "cigarettes"):
        assert abs(terms["estimate"][term] - reference.params[term]) < terms["std_error"][term]


def test_an_auxiliary_column_informs_fills_and_scores(release, tables, tmp_path):
    gaps = extract()["lactate"].isna()
    assert (tables[0]["lactate"] - truth()["lactate"])[gaps].std() < 0.55  # 0.75 without it
    worse, _ = scored(tmp_path, extract().eval("base_deficit = base_deficit + 1"), release)
    assert (worse["mnar_probability"] > tables[1]["mnar_probability"])[gaps].mean() > 0.95


def test_a_carried_column_is_untouched(tables):
    for table in tables:
        pd.testing.assert_series_equal(table["bed"], extract()["bed"])


def test_a_later_column_is_filled_and_its_draws_know_the_outcome(tables):
    gaps = extract()["stay"].isna()
    assert tables[0]["stay"].notna().all()
    assert roc_auc_score(truth()["died"][gaps], -tables[0]["stay"][gaps]) < 0.85
    assert roc_auc_score(truth()["died"][gaps], -tables[2]["stay"][gaps]) > 0.99


def test_a_score_needs_no_later_column(release, tables, tmp_path):
    found, warnings = scored(tmp_path, extract().drop(columns=["stay", "bed", "died"]), release)
    pd.testing.assert_frame_equal(found, tables[1][found.columns])
    assert kinds(warnings) == {("breaks_condition", "pregnant"), ("breaks_formula", "bmi")}


def test_the_report_uses_labels_and_says_what_each_column_means(release):
    page = (release / "report.html").read_text("utf-8")
    assert re.search(r"strongest \w+ Lactate on arrival", page)
    assert re.search(r"afterwards\W+stay\b", page)
    assert "weight / (height / 100) ** 2" in page


@pytest.mark.parametrize(
    ("method", "line"), [("gaussian", "predictor = false"), ("soft", "role = 'later'")]
)
def test_nothing_else_changes_with_a_later_columns_values(tmp_path, method, line):
    table = registry().drop(columns="patient")
    spec = "".join(f"[columns.{name}]\n" for name in table) + f"[columns.stay]\n{line}\n"
    spec += "[imputation]\ndraws = 0\noutliers = 'exclude'\n[model]\nfolds = 2"
    noise = np.random.default_rng(0).normal(size=len(table))
    told, blind = (
        analysed(tmp_path / name, table.assign(stay=stay), spec, outcome="died", method=method)
        for name, stay in (("told", 20 - 14 * table["died"] + noise), ("blind", noise**3))
    )
    for name in ("imputed", "predictions", "coefficients"):
        a, b = (read(r, name).drop(columns="stay", errors="ignore") for r in (told, blind))
        pd.testing.assert_frame_equal(a, b, rtol=1e-6)


def test_a_release_whose_fills_used_a_later_column_says_so(tmp_path):
    stored = json.loads((analysed(tmp_path, registry(), QUICK) / "model.json").read_text())
    stored["spec"]["columns"]["pulse"]["predictor"] = False
    assert [w.kind for w in stored_warnings(stored)] == ["fills_use_later"]


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("applies_if = 'wrad == 1'", "'wrad'"),
        ("applies_if = \"ward == 'west'\"", "'west'.*ward"),
        ("applies_if = 'died == 1'\nrole = 'predictor'", "pulse.*died"),
        ("otherwise = 'none'", "pulse.*otherwise"),
    ],
)
def test_a_meaning_that_the_extract_cannot_have_is_refused(tmp_path, lines, reason):
    with pytest.raises(SpecError, match=reason):
        refreshed(tmp_path, registry(), f"[columns.pulse]\n{lines}", outcome="died")


def test_nested_categories_of_a_real_table_stay_nested_in_every_draw(tmp_path):
    table = pd.read_csv(shared("data/raw/Gestation.csv"))[["wt", "age", "smoke", "time", "number"]]
    nested = "applies_if = \"smoke != 'never'\"\n"
    table.loc[table["smoke"] == "never", ["time", "number"]] = None
    spec = f"[columns.wt]\n[columns.age]\n[columns.smoke]\n[columns.time]\n{nested}"
    release = analysed(tmp_path, table, f"{spec}[columns.number]\n{nested}")
    draws = pd.read_parquet(release / "draws")
    for name in ("time", "number"):
        assert (draws[name].isna() == (draws["smoke"] == "never")).all()


def test_with_no_spec_they_make_no_impossible_pair(tmp_path):
    table = pd.read_csv(shared("data/raw/Gestation.csv"))[["wt", "age", "smoke", "time", "number"]]
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.2)
    release = analysed(tmp_path, table, QUICK)
    tables = read(release, "imputed"), pd.read_parquet(release / "draws")
    for found in (*tables, scored(tmp_path, table, release)[0]):
        never = found["smoke"] == "never"
        assert never.equals(found["number"] == "never")
        assert never.equals(found["time"] == "never smoked")
        assert never.mean() == pytest.approx(544 / 1226, abs=0.02)
