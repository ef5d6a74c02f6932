"""A refresh whose models learn from a sample, beside one in which they learn from every row."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm

from expectations.errors import MnarError
from expectations.spec import Spec
from mnar_kernels import pool
from tasks.ingest import stored_rows
from tests.direct import run
from tests.helpers import assert_whole, manifest, read, real, registry, shared
from tests.stages import analysed
from tests.structures import awkward_outcome, awkward_table

SETTINGS = "[imputation]\ndraws = 2\n[model]\nfolds = 2\n"


def both(folder, table, rows, spec=SETTINGS, **options):
    whole = analysed(folder / "whole", table, spec, **options)
    spec = spec.replace("[imputation]", f"[imputation]\ntraining_rows = {rows}")
    return whole, analysed(folder / "sampled", table, spec, **options)


def assert_same_shape(whole, sampled):
    """The same files, types, rows and observed values, and no gap left that the other fills."""
    assert_whole(sampled)
    assert [*manifest(sampled)["files"]] == [*manifest(whole)["files"]]
    for name in (name for name in manifest(whole)["files"] if name.endswith(".parquet")):
        assert pq.read_schema(sampled / name).equals(pq.read_schema(whole / name)), name
    cells = [read(release, "cells") for release in (whole, sampled)]
    keys = ["row", "column", "reason", "original"]
    pd.testing.assert_frame_equal(cells[0][keys], cells[1][keys])
    for name in ("imputed", "draws/mnar_draw=0/part-0"):
        tables = [read(release, name) for release in (whole, sampled)]
        for column, rows in cells[0].groupby("column")["row"]:
            for table in tables:
                table[column] = table[column].mask(table.index.isin(rows))
        pd.testing.assert_frame_equal(*tables, check_categorical=False)
    pd.testing.assert_frame_equal(read(whole, "summary"), read(sampled, "summary"))
    assert manifest(sampled)["profile"] == manifest(whole)["profile"]


def assert_same_model(whole, sampled):
    for name in ("coefficients", "coefficients_full"):
        ours, theirs = read(sampled, name), read(whole, name)
        assert [*ours["term"]] == [*theirs["term"]]
        assert ((ours["estimate"] - theirs["estimate"]) / theirs["std_error"]).abs().max() < 0.1
        assert ours["std_error"].to_numpy() == pytest.approx(theirs["std_error"], rel=0.03)


@pytest.fixture(scope="module")
def crash2(tmp_path_factory):
    """Sorted by age and outcome, so that no run of rows is like the whole."""
    table = real("crash2").sort_values(["death", "age"], ignore_index=True)
    folder = tmp_path_factory.mktemp("crash2")
    return both(folder, table, 7000, id="entryid", outcome="death")


@pytest.mark.slow
def test_a_real_table_gets_the_same_release(crash2):
    whole, sampled = crash2
    assert_same_shape(whole, sampled)
    assert_same_model(whole, sampled)
    checks = [read(release, "quality") for release in crash2]
    pd.testing.assert_frame_equal(*(table.reset_index(drop=True) for table in checks))
    ours, theirs = (manifest(release)["metrics"] for release in (sampled, whole))
    assert ours["auc"] == pytest.approx(theirs["auc"], abs=0.001)
    assert ours["filled_cells"] == theirs["filled_cells"]
    risks = [read(release, "predictions") for release in crash2]
    assert risks[0]["id"].equals(risks[1]["id"])
    for name in ("probability", "out_of_fold_probability"):
        assert (risks[0][name] - risks[1][name]).abs().quantile(0.99) < 0.002
    shares = [
        read(release, "mechanisms").set_index("column")["share_missing"] for release in crash2
    ]
    pd.testing.assert_series_equal(*shares)
    outliers = [read(release, "outliers") for release in crash2]
    assert sorted(outliers[1]["rank"]) == [*range(1, len(risks[0]) + 1)]
    assert outliers[1].sort_values("rank")["log_p_value"].is_monotonic_increasing
    assert outliers[0]["log_p_value"].corr(outliers[1]["log_p_value"]) > 0.98
    fills = [read(release, "cells").query("column == 'sbp'")["value"] for release in crash2]
    assert (fills[0] - fills[1]).abs().mean() < 0.1 * read(whole, "imputed")["sbp"].std()
    assert "7,0" in manifest(sampled)["notes"]["parts"][0]


@pytest.mark.slow
def test_a_sampled_release_scores_as_it_filled(crash2, tmp_path):
    sampled = crash2[1]
    run("score", sampled.parents[2] / "extract.parquet", sampled, tmp_path / "scored.parquet")
    scored, imputed = pd.read_parquet(tmp_path / "scored.parquet"), read(sampled, "imputed")
    pd.testing.assert_frame_equal(scored[[*imputed]], imputed)
    assert scored["mnar_probability"].to_numpy() == pytest.approx(
        read(sampled, "predictions")["probability"]
    )
    assert scored["mnar_outlier"].equals(read(sampled, "outliers")["flagged"])


@pytest.mark.slow
def test_a_real_follow_up_in_centres_gets_the_same_model(tmp_path):
    table = pd.read_csv(shared("data/raw/flchain.csv")).drop(columns="chapter")
    options = {"outcome": "death", "time": "futime", "centre": "sample.yr", "horizon": 1800}
    whole, sampled = both(tmp_path, table, 3000, **options)
    assert_same_shape(whole, sampled)
    assert_same_model(whole, sampled)
    ours, theirs = read(sampled, "centres"), read(whole, "centres")
    pd.testing.assert_frame_equal(ours, theirs, rtol=0.02, atol=0.002)
    for name in ("c_index", "held_out_c_index", "calibration_slope"):
        expected = manifest(whole)["metrics"][name]
        assert manifest(sampled)["metrics"][name] == pytest.approx(expected, abs=0.003)


@pytest.mark.slow
def test_draws_in_groups_pool_as_those_of_one_group_do(tmp_path):
    """A column that one year never recorded is drawn from the others, with its uncertainty."""
    rng, n = np.random.default_rng(1), 4000
    x = rng.normal(size=(n, 1)) + rng.normal(size=(n, 2))
    table = pd.DataFrame(
        {"a": x[:, 0], "b": x[:, 1], "y": 1 * (x[:, 0] + rng.logistic(size=n) > 0)}
    )
    table["a"] = table["a"].mask(np.arange(n) < 0.6 * n)
    pooled = []
    for release in both(tmp_path, table, 1000, SETTINGS.replace("2", "60", 1), outcome="y"):
        fits = [
            sm.Logit(draw["y"], sm.add_constant(draw[["a", "b"]])).fit(disp=0)
            for _, draw in pd.read_parquet(release / "draws").groupby("mnar_draw", observed=True)
        ]
        pooled.append(pool([f.params for f in fits], [f.bse**2 for f in fits]))
    exact = read(release, "coefficients_full")
    for found in pooled:
        apart = (found.estimate - exact["estimate"]) / exact["std_error"]
        assert apart.abs().max() < 0.5
        assert found.std_error == pytest.approx(exact["std_error"], rel=0.2)


@pytest.mark.slow
def test_a_shift_costs_as_much_information_in_groups(tmp_path):
    """It moves every group alike, so it does not average out as their own noise does."""
    spec = "[columns.pulse]\nshift_range = [0, 0.4]\n[columns.pressure]\n[imputation]\ndraws = 30\n"
    # With one seed, the two differ by chance with an SD of 0.05.
    pairs = [
        both(
            tmp_path / k,
            registry(n=6000)[["patient", "pulse", "pressure"]],
            1500,
            f"{spec}seed = {k}\n",
        )
        for k in "012"
    ]
    whole, sampled = np.mean(
        [[read(release, "draw_summary")["fraction_missing"] for release in pair] for pair in pairs],
        axis=0,
    )
    assert whole[0] > 0.6
    assert sampled == pytest.approx(whole, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6])
def test_an_awkward_table_keeps_its_values_and_ends_as_it_does_whole(seed, tmp_path, monkeypatch):
    table, spec, flags = (
        awkward_outcome(seed) if seed % 2 else (*awkward_table(seed), {"outcome": "died"})
    )
    rows = np.random.default_rng(seed).integers(len(table), size=400)
    table = table.iloc[rows].reset_index(drop=True)
    try:
        whole = analysed(tmp_path / "whole", table, spec, **flags)
    except MnarError as error:
        whole = type(error)
    for name, value in {"HELD_CELLS": 0, "PARTITION_CELLS": 0, "LEAST_ROWS": 150}.items():
        monkeypatch.setattr(stored_rows, name, value)
    monkeypatch.setattr(Spec, "training_rows", 150)
    if isinstance(whole, type):
        with pytest.raises(whole):
            analysed(tmp_path / "sampled", table, spec, **flags)
        return
    sampled = analysed(tmp_path / "sampled", table, spec, **flags)
    assert "parts" in manifest(sampled)["notes"]
    assert "thin_parts" in {*read(sampled, "quality")["check"]}
    assert_whole(sampled)
    assert len(read(sampled, "imputed")) == len(read(sampled, "predictions")) == len(table)
    assert_same_shape(whole, sampled)
