"""Follow-up and numeric outcomes, from an extract to a release."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.outcome_cases import TABLES
from expectations.errors import ExtractError, SpecError
from expectations.spec_file import load_spec
from mnar_kernels.survival import concordance
from tasks.compare.recommendation import judge
from tasks.compare.trials import BASELINES, run_trials
from tasks.pooling import pool_draws
from tests import stages
from tests.helpers import (
    QUICK,
    assert_whole,
    manifest,
    read,
    refreshed,
    registry,
    scored,
    shared,
)
from tests.stages import (
    analysed,
    comparison_design,
    comparison_page,
    written_spec,
)

COX = {"outcome": "end", "time": "days"}
DRAWN = "[imputation]\ndraws = 6\n[model]\nfolds = 2\ncurves = true\n"


def follow_up(seed=0, n=600):
    """Lactate and age raise the hazard of death, the second as a U. Hospital H0 is the worst."""
    table, rng = registry(seed, n).drop(columns=["died", "ward"]), np.random.default_rng(seed + 1)
    lactate = table["lactate"].fillna(pd.Series(5 + 1.1 * rng.normal(size=n)))
    table["hospital"] = [f"H{k}" for k in rng.integers(6, size=n)]
    eta = 0.6 * (lactate - 5) + ((table["age"] - 54) / 28) ** 2 + 0.9 * (table["hospital"] == "H0")
    ends = [
        rng.uniform(100, 1500, n),
        rng.exponential(1500 / np.exp(eta)),
        rng.exponential(3000, n),
    ]
    table["days"] = np.min(ends, axis=0).round()
    table["end"] = np.array(["alive", "dead", "transplant"])[np.argmin(ends, axis=0)]
    return table.assign(stay=np.exp(1 + eta + 0.7 * rng.normal(size=n)).round(1) + 0.1)


def checked(folder, table, **flags):
    table.to_parquet(folder / "x.parquet")
    return stages.checked(folder / "x.parquet", **flags)


@pytest.fixture(scope="module", params=["cox", "linear"])
def release(request, tmp_path_factory):
    table, flags = follow_up(), {"id": "patient", "centre": "hospital", "mnar": ["lactate"]}
    if request.param == "cox":
        table, flags = (
            table.drop(columns="stay"),
            flags | COX | {"positive": "dead", "horizon": 730},
        )
    else:
        table = table.drop(columns=["days", "end"])
        flags |= {"outcome": "stay", "family": "linear"}
    return request.param, refreshed(tmp_path_factory.mktemp("outcomes"), table, DRAWN, **flags)


@pytest.mark.slow
def test_the_release_has_the_effects_the_curve_and_the_bad_centre(release):
    family, folder = release
    assert_whole(folder)
    terms = read(folder, "coefficients").set_index("term")
    assert terms.loc["lactate", "lower"] < 0.6 < terms.loc["lactate", "upper"]
    assert terms["odds_ratio"].isna().all()
    assert set(read(folder, "curves")["column"]) == {"age"}
    centres = read(folder, "centres").set_index("centre")
    assert [*centres.index[centres["flag"] == "high"]] == ["H0"]
    used = read(folder, "sensitivity").query("used and term == 'lactate'").iloc[0]
    assert used["quantity"] == {"cox": "hazard_ratio:lactate", "linear": "ratio:lactate"}[family]
    assert np.log(used["estimate"]) == pytest.approx(terms.loc["lactate", "estimate"], abs=0.02)
    assert not {"days", "end", "stay"} & {*read(folder, "cells")["column"]}


@pytest.mark.slow
def test_scores_and_metrics_follow_from_the_published_predictions(release, tmp_path):
    (family, folder), table = release, follow_up()
    found, metrics = read(folder, "predictions"), manifest(folder)["metrics"]
    new, _ = scored(tmp_path, table.drop(columns=["days", "end", "stay"]), folder)
    name = {"cox": "probability", "linear": "prediction"}[family]
    assert_allclose(new[f"mnar_{name}"], found[name], rtol=1e-9)
    if family == "linear":
        errors = table["stay"] - found["out_of_fold_prediction"]
        assert metrics["r_squared"] == pytest.approx(
            1 - np.mean(errors**2) / table["stay"].var(ddof=0)
        )
        assert found["prediction"].mean() == pytest.approx(table["stay"].mean(), rel=0.03)
        return
    days, dead = table["days"].to_numpy(), (table["end"] == "dead").to_numpy()
    net = found["out_of_fold_net_probability"].to_numpy()
    assert metrics["c_index"] == pytest.approx(concordance(days, dead, net).value)
    assert (found["out_of_fold_probability"] < net).all()
    assert metrics["calibration_intercept_lower"] < 0 < metrics["calibration_intercept_upper"]


@pytest.mark.slow
def test_the_pooled_draws_agree_with_the_model(release):
    family, folder = release
    response = {"cox": "days", "linear": "np.log(stay)"}[family]
    pooled = pool_draws(folder, f"{response} ~ lactate + age + I(age ** 2) + hospital").loc[
        "lactate"
    ]
    term = read(folder, "coefficients").set_index("term").loc["lactate"]
    assert pooled["estimate"] == pytest.approx(term["estimate"], abs=0.8 * term["std_error"])


@pytest.mark.slow
def test_the_report_speaks_of_its_family_and_its_equation_gives_its_predictions(release, text_of):
    (family, folder), table = release, follow_up()
    text = text_of(folder)
    wanted = {
        "cox": [
            "Hazard ratios",
            "Are the hazards proportional?",
            "Cumulative incidence",
            "C index",
        ],
        "linear": ["Residuals by prediction", "geometric mean", "Root mean squared error"],
    }
    assert [words for words in wanted[family] if words not in text] == []
    assert not re.search(r"[Oo]dds ratio|logistic model|\bnan\b|None\b(?! was)", text)
    lines = re.search(
        r"(?:log hazard ratio|mean logarithm) = (.*?)\n(?:risk|mean)", text, re.DOTALL
    )[1]
    formula = " ".join(lines.translate(str.maketrans({"−": "-", "×": "*", "³": "**3"})).split())
    rows = table.dropna().query("hospital == 'H1'")
    eta = [eval(formula, {"max": max}, row) for row in rows.to_dict("records")]
    found = read(folder, "predictions").loc[
        rows.index, ["prediction", "probability"][family == "cox"]
    ]
    assert pd.Series(eta).corr(found.reset_index(drop=True), "spearman") > 0.97


@pytest.mark.slow
def test_an_untransformed_number_and_its_drift(tmp_path, text_of):
    table = follow_up().drop(columns=["days", "end"]).assign(stay=lambda t: 10 * np.log(t["stay"]))
    flags = {"outcome": "stay", "family": "linear", "centre": "hospital", "mnar": ["lactate"]}
    folder = refreshed(tmp_path, table, QUICK, **flags)
    assert "Differences, with 95% intervals" in text_of(folder)
    worst = read(folder, "centres").set_index("centre").loc["H0"]
    assert worst["difference_lower"] < 9 * 5 / 6 < worst["difference_upper"]
    shuffled = table.assign(stay=table["stay"].to_numpy()[::-1])
    quality = read(refreshed(tmp_path, shuffled, QUICK, **flags), "quality")
    assert "change_r_squared" in {*quality["check"][~quality["passed"]]}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "later"), [("pbc", set()), ("mgus2", {"ptime", "pstat"})])
def test_a_published_table_refreshes_from_one_command(name, later, tmp_path):
    table, flags = pd.read_csv(shared(f"data/raw/{name}.csv")), TABLES[name].flags
    found = manifest(refreshed(tmp_path, table, QUICK, **flags))
    assert {n for n, c in found["spec"]["columns"].items() if c["role"] == "later"} == later
    assert found["metrics"]["c_index"] == pytest.approx(
        {"pbc": 0.83, "mgus2": 0.69}[name], abs=0.03
    )
    if later:
        again = read(analysed(tmp_path, table, QUICK, **flags | {"horizon": 200}), "quality")
        assert "change_horizon" in {*again["check"][~again["passed"]]}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cox", "linear"])
def test_the_methods_are_compared(family, tmp_path):
    table = follow_up().drop(
        columns=["hospital", *(["stay"] if family == "cox" else ["days", "end"])]
    )
    table.to_parquet(tmp_path / "x.parquet")
    flags = COX | {"positive": "dead"} if family == "cox" else {"outcome": "stay"}
    design = comparison_design(tmp_path / "x.parquet", 2, 600, **flags, family=family)
    result = judge(
        [trial for method in ("mean", *BASELINES) for trial in run_trials(design, method)]
    )
    page = comparison_page(tmp_path / "x.parquet", design, result, **flags, family=family)
    scores = result.table.to_pandas().query("metric in ('auc', 'r_squared')")
    assert (result.failures, set(scores["scenario"])) == ([], {family, "forest", "own"})
    assert scores["mean"].min() > (0.55 if family == "cox" else 0.1)
    assert f"then {family} regression" in page.read_text("utf-8").lower()


def test_a_missing_or_negative_time_is_named_and_not_learnt_from(tmp_path):
    table = follow_up()
    table.loc[[3, 4], "days"] = [-9, np.nan]
    spec, found = checked(tmp_path, table, **COX, positive="dead")
    assert "negative" in found["range"].message
    assert (found["range"].first_rows, found["time_present"].first_rows) == ([3], [4])
    advice = found["horizon_guessed"].message
    assert all(words in advice for words in ("--horizon", f"horizon = {spec.model.horizon:g}"))
    assert (spec.censored, spec.columns["end"].levels) == ("alive", ["alive", "transplant", "dead"])
    assert "days" not in spec.modelled


@pytest.mark.parametrize(
    ("horizon", "check", "stops"),
    [
        (5000, "horizon_in_follow_up", True),
        (2, "events_by_horizon", True),
        (1420, "followed_to_horizon", False),
    ],
)
def test_a_horizon_must_suit_the_follow_up(tmp_path, horizon, check, stops):
    found = checked(tmp_path, follow_up(), **COX, positive="dead", horizon=horizon)[1]
    assert found[check].stops == stops
    assert re.search(rf"horizon\W+{horizon}\b", found[check].message)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (COX, "--positive"),
        (COX | {"positive": "ded"}, "positive = 'ded'"),
        (COX | {"positive": "dead", "family": "linear"}, "time.*Cox"),
        ({"outcome": "days", "time": "stay"}, "swapped"),
        ({"outcome": "end", "family": "cox"}, "--time"),
        ({"outcome": "end", "horizon": 5}, "horizon.*Cox"),
        ({"time": "days"}, "--outcome"),
        ({"outcome": "end", "time": "end"}, "same column"),
        ({"outcome": "stay", "family": "linear", "positive": "1"}, "positive"),
    ],
)
def test_flags_that_do_not_go_together_are_refused_by_name(tmp_path, flags, message):
    with pytest.raises(SpecError, match=message):
        checked(tmp_path, follow_up(), **flags)


def test_codes_of_one_and_two_are_not_guessed(tmp_path):
    table = follow_up().assign(end=lambda t: 1 + (t["end"] == "dead"))
    with pytest.raises(SpecError, match=r"--positive.*--censored"):
        checked(tmp_path, table, **COX)
    assert checked(tmp_path, table, **COX, censored="1")[0].positive == 2


@pytest.mark.slow
def test_the_wrong_family_is_pointed_to_the_right_one(tmp_path):
    table = follow_up()
    assert (
        "--family linear"
        in checked(tmp_path, table, outcome="stay")[1]["outcome_two_valued"].message
    )
    table["dead"] = 1 * (table.pop("end") == "dead")
    assert checked(tmp_path, table, outcome="dead", family="linear")[1]["outcome_varies"].stops
    found = checked(tmp_path, table.rename(columns={"days": "futime"}), outcome="dead")[1]
    assert "--time futime" in found["follow_up_time"].message
    with pytest.raises(ExtractError, match="hospital"):
        refreshed(tmp_path, table, outcome="dead", time="hospital")


@pytest.mark.slow
def test_the_outcome_in_another_form_is_no_predictor(tmp_path):
    table = follow_up().assign(x=lambda t: t["days"] / 30, long=lambda t: t["stay"] > 7)
    assert checked(tmp_path, table, **COX, positive="dead")[0].columns["x"].role == "later"
    columns = checked(tmp_path, table, outcome="stay", family="linear")[0].columns
    assert (columns["long"].role, columns["lactate"].role) == ("later", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [COX | {"positive": "dead"}, {"outcome": "stay", "family": "linear"}]
)
def test_a_written_spec_means_the_same(tmp_path, flags):
    spec = checked(tmp_path, follow_up(), **flags)[0]
    (tmp_path / "s.toml").write_text(written_spec(tmp_path / "x.parquet", **flags))
    again, found = checked(tmp_path, follow_up(), spec=load_spec(tmp_path / "s.toml"))
    assert (again.family, again.model.horizon) == (spec.family, spec.model.horizon)
    assert (again.columns, "horizon_guessed" in found) == (spec.columns, False)
