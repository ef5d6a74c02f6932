"""A refresh by parts, beside that of the same extract held whole."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm

from expectations.errors import ExtractError, MnarError
from expectations.spec import Spec
from mnar_kernels import pool
from tasks.ingest.extract import Extract
from tasks.ingest.readers.source import Source
from tasks.ingest.row_order import row_order
from tasks.parted import dealing, folds
from tests.direct import run
from tests.helpers import assert_whole, manifest, read, real, refreshed, registry, shared
from tests.structures import awkward_outcome, awkward_table

SETTINGS = "[imputation]\ndraws = 2\n[model]\nfolds = 2\n"


def in_parts(rows, spec=SETTINGS):
    return f"{spec}[refresh]\npart_rows = {rows}\n"


def both(folder, table, rows, spec=SETTINGS, **options):
    whole = refreshed(folder / "whole", table, spec, **options)
    return whole, refreshed(folder / "parted", table, in_parts(rows, spec), **options)


def assert_same_shape(whole, parted):
    """The same files, types, rows and observed values, and no gap left that the other fills."""
    assert_whole(parted)
    assert [*manifest(parted)["files"]] == [*manifest(whole)["files"]]
    for name in (name for name in manifest(whole)["files"] if name.endswith(".parquet")):
        assert pq.read_schema(parted / name).equals(pq.read_schema(whole / name)), name
    cells = [read(own, "cells") for own in (whole, parted)]
    keys = ["row", "column", "reason", "original"]
    pd.testing.assert_frame_equal(cells[0][keys], cells[1][keys])
    for name in ("imputed", "draws/mnar_draw=0/part-0"):
        tables = [read(own, name) for own in (whole, parted)]
        for column, rows in cells[0].groupby("column")["row"]:
            for table in tables:
                table[column] = table[column].mask(table.index.isin(rows))
        pd.testing.assert_frame_equal(*tables, check_categorical=False)
    pd.testing.assert_frame_equal(read(whole, "summary"), read(parted, "summary"))
    assert manifest(parted)["profile"] == manifest(whole)["profile"]
    assert not (parted.parents[1] / ".parts").exists()


def assert_same_model(whole, parted):
    for name in ("coefficients", "coefficients_full"):
        ours, theirs = read(parted, name), read(whole, name)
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
    whole, parted = crash2
    assert_same_shape(whole, parted)
    assert_same_model(whole, parted)
    # That notice lists the values which the sample had.
    checks = [read(own, "quality").query("check != 'few_values'") for own in crash2]
    pd.testing.assert_frame_equal(*(own.reset_index(drop=True) for own in checks))
    ours, theirs = (manifest(own)["metrics"] for own in (parted, whole))
    assert ours["auc"] == pytest.approx(theirs["auc"], abs=0.001)
    assert ours["filled_cells"] == theirs["filled_cells"]
    risks = [read(own, "predictions") for own in crash2]
    assert risks[0]["id"].equals(risks[1]["id"])
    for name in ("probability", "out_of_fold_probability"):
        assert (risks[0][name] - risks[1][name]).abs().quantile(0.99) < 0.002
    shares = [read(own, "mechanisms").set_index("column")["share_missing"] for own in crash2]
    pd.testing.assert_series_equal(*shares)
    outliers = [read(own, "outliers") for own in crash2]
    assert sorted(outliers[1]["rank"]) == [*range(1, len(risks[0]) + 1)]
    assert outliers[1].sort_values("rank")["log_p_value"].is_monotonic_increasing
    assert outliers[0]["log_p_value"].corr(outliers[1]["log_p_value"]) > 0.98
    fills = [read(own, "cells").query("column == 'sbp'")["value"] for own in crash2]
    assert (fills[0] - fills[1]).abs().mean() < 0.1 * read(whole, "imputed")["sbp"].std()
    assert "worked through in 3 parts" in (parted / "report.html").read_text()


@pytest.mark.slow
def test_a_parted_release_scores_as_it_filled(crash2, tmp_path):
    parted = crash2[1]
    run("score", parted.parents[2] / "extract.parquet", parted, tmp_path / "scored.parquet")
    scored, imputed = pd.read_parquet(tmp_path / "scored.parquet"), read(parted, "imputed")
    pd.testing.assert_frame_equal(scored[[*imputed]], imputed)
    assert scored["mnar_probability"].to_numpy() == pytest.approx(
        read(parted, "predictions")["probability"]
    )
    assert scored["mnar_outlier"].equals(read(parted, "outliers")["flagged"])


@pytest.mark.slow
def test_a_real_follow_up_in_centres_gets_the_same_model(tmp_path):
    table = pd.read_csv(shared("data/raw/flchain.csv")).drop(columns="chapter")
    options = {"outcome": "death", "time": "futime", "centre": "sample.yr", "horizon": 1800}
    whole, parted = both(tmp_path, table, 3000, **options)
    assert_same_shape(whole, parted)
    assert_same_model(whole, parted)
    ours, theirs = read(parted, "centres"), read(whole, "centres")
    pd.testing.assert_frame_equal(ours, theirs, rtol=0.02, atol=0.002)
    for name in ("c_index", "held_out_c_index", "calibration_slope"):
        expected = manifest(whole)["metrics"][name]
        assert manifest(parted)["metrics"][name] == pytest.approx(expected, abs=0.003)


@pytest.mark.slow
def test_draws_by_parts_pool_as_those_of_one_part_do(tmp_path):
    """A column that one year never recorded is drawn from the others, and its doubt is kept."""
    rng, n = np.random.default_rng(1), 4000
    x = rng.normal(size=(n, 1)) + rng.normal(size=(n, 2))
    table = pd.DataFrame(
        {"a": x[:, 0], "b": x[:, 1], "y": 1 * (x[:, 0] + rng.logistic(size=n) > 0)}
    )
    table["a"] = table["a"].mask(np.arange(n) < 0.6 * n)
    pooled = []
    for release in both(tmp_path, table, 1000, SETTINGS.replace("2", "60", 1), outcome="y"):
        fits = [
            sm.Logit(own["y"], sm.add_constant(own[["a", "b"]])).fit(disp=0)
            for _, own in pd.read_parquet(release / "draws").groupby("mnar_draw", observed=True)
        ]
        pooled.append(pool([f.params for f in fits], [f.bse**2 for f in fits]))
    exact = read(release, "coefficients_full")
    for found in pooled:
        apart = (found.estimate - exact["estimate"]) / exact["std_error"]
        assert apart.abs().max() < 0.5
        assert found.std_error == pytest.approx(exact["std_error"], rel=0.2)


@pytest.mark.slow
def test_a_shift_costs_as_much_information_in_parts(tmp_path):
    """It moves every part alike, so it does not average out as their own noise does."""
    spec = "[columns.pulse]\nshift_range = [0, 0.4]\n[columns.pressure]\n[imputation]\ndraws = 30\n"
    # With one seed, the two differ by chance with an SD of 0.05.
    pairs = [both(tmp_path / k, registry(n=6000), 1000, f"{spec}seed = {k}\n") for k in "012"]
    whole, parted = np.mean(
        [[read(own, "draw_summary")["fraction_missing"] for own in pair] for pair in pairs], axis=0
    )
    assert whole[0] > 0.6
    assert parted == pytest.approx(whole, abs=0.08)


def test_no_step_is_given_more_than_a_part(tmp_path, monkeypatch):
    sizes, understand = [], Extract.understand.__func__
    monkeypatch.delattr(Source, "table")
    monkeypatch.setattr(
        Extract,
        "understand",
        classmethod(lambda cls, t, *rest: sizes.append(len(t)) or understand(cls, t, *rest)),
    )
    monkeypatch.setattr(folds, "PER_COEFFICIENT", 10)
    options = {"id": "patient", "outcome": "died", "mnar": ["pulse:high", "age:high"]}
    table = registry(n=4000).assign(age=lambda t: t["age"].mask(t.index == 3999))
    release = refreshed(tmp_path, table, in_parts(1000), **options)
    assert 1000 <= max(sizes) < 1100
    assert "Each fold's model learnt from a sample" in manifest(release)["notes"]["validation"][0]
    assert manifest(release)["metrics"]["auc"] > 0.75
    used = read(release, "sensitivity").query("used and quantity == 'mean'")
    means = read(release, "imputed")[[*used["column"]]].mean()
    assert used["estimate"].to_numpy() == pytest.approx(means, abs=0.05)
    assert len(used) == 2
    assert (used["lower"] < used["upper"]).all()


def test_what_the_first_part_lacks_is_still_understood(tmp_path):
    table = registry(n=4000).assign(visit=np.arange(4000) % 2000, late=np.nan, size=1.0)
    table = table.rename(columns={"visit": "subject_id"}).astype({"lactate": "string"})
    order = row_order(pa.Table.from_pandas(table), Spec(id="patient"))
    others = np.setdiff1d(order, order[::4])
    table.loc[others[:8], "ward"] = "west"
    table.loc[others[-60:], "late"] = np.linspace(1, 2, 60)
    table.loc[others[100], "lactate"] = "<3"
    table["size"] = np.random.default_rng(0).lognormal(size=4000)
    table.loc[others[5], "size"] = -1.0
    table["thin"] = table["age"].where(np.arange(4000) % 7 == 0) * table["size"]
    whole, parted = both(tmp_path, table, 1000, id="patient", outcome="died")
    assert manifest(parted)["spec"]["columns"] == manifest(whole)["spec"]["columns"]
    assert read(parted, "imputed").drop(columns="late").notna().all(axis=None)
    terms = [[*read(own, "coefficients_full")["term"]] for own in (whole, parted)]
    assert terms[0] == terms[1]
    assert "ward=west" in terms[1]
    warnings = "\n".join(manifest(parted)["warnings"])
    assert "4,000 rows share 2,000 values" in warnings
    assert "under 200 of its events" not in warnings
    assert re.search("under 200 values of thin.*part_rows", warnings)


def test_the_gate_names_the_same_rows_and_leaves_no_part_behind(tmp_path):
    table = registry(n=3000)
    table.loc[2900, "patient"] = table.loc[5, "patient"]
    errors = []
    for name, spec in (("whole", SETTINGS), ("parted", in_parts(1000))):
        with pytest.raises(ExtractError, match="2901") as refusal:
            refreshed(tmp_path / name, table, spec, id="patient", outcome="died")
        errors.append(str(refusal.value).splitlines()[:-1])
    assert errors[0] == errors[1]
    assert {path.name for path in (tmp_path / "parted/out").iterdir()} == {".lock", "rejected"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6])
def test_an_awkward_table_keeps_its_values_and_ends_as_it_does_whole(seed, tmp_path, monkeypatch):
    table, spec, flags = (
        awkward_outcome(seed) if seed % 2 else (*awkward_table(seed), {"outcome": "died"})
    )
    rows = np.random.default_rng(seed).integers(len(table), size=400)
    table = table.iloc[rows].reset_index(drop=True)
    try:
        whole = refreshed(tmp_path / "whole", table, spec, **flags)
    except MnarError as error:
        whole = type(error)
    for name, value in {"HELD_CELLS": 0, "PART_CELLS": 0, "LEAST_ROWS": 150}.items():
        monkeypatch.setattr(dealing, name, value)
    if isinstance(whole, type):
        with pytest.raises(whole):
            refreshed(tmp_path / "parted", table, spec, **flags)
        return
    parted = refreshed(tmp_path / "parted", table, spec, **flags)
    assert "parts" in manifest(parted)["notes"]
    assert "thin_parts" in {*read(parted, "quality")["check"]}
    assert_whole(parted)
    assert len(read(parted, "imputed")) == len(read(parted, "predictions")) == len(table)
    if manifest(parted)["spec"] == manifest(whole)["spec"]:  # a guess may differ on a third of it
        assert_same_shape(whole, parted)
