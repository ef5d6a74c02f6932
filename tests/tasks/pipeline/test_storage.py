"""How an extract is partitioned changes no result."""

import html
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from expectations.errors import ExtractError
from expectations.spec import Spec
from tasks.ingest import loading, stored_rows
from tasks.ingest.extract import Extract
from tasks.ingest.readers.source import Source
from tasks.ingest.request import Request
from tasks.ingest.row_order import row_order
from tasks.quality.describe import check, inferred_spec
from tests.direct import run
from tests.helpers import assert_whole, backdate, manifest, read, real, refreshed, registry
from tests.stages import analysed, gated

SETTINGS = "[imputation]\ndraws = 2\n{}\n[model]\nfolds = 2\n"


def both(folder, table, rows, settings="", **options):
    spec = SETTINGS.format(settings)
    specs = {"one": spec, "many": f"{spec}[refresh]\npart_rows = {rows}\n"}
    return [gated(folder / name, table, text, **options) for name, text in specs.items()]


def assert_same_release(one, many):
    assert_whole(many)
    first, second = manifest(one), manifest(many)
    assert [*first["files"]] == [*second["files"]]
    for name in (name for name in first["files"] if name.endswith(".parquet")):
        assert pq.read_schema(many / name).equals(pq.read_schema(one / name)), name
        tables = (pd.read_parquet(release / name) for release in (one, many))
        pd.testing.assert_frame_equal(*tables, check_categorical=False, rtol=1e-9, obj=name)
    for key in ("terms", "profile", "warnings", "notes"):
        assert first[key] == second[key]
    assert first["metrics"] == pytest.approx(second["metrics"], rel=1e-9)
    models = [json.loads((release / "model.json").read_text()) for release in (one, many)]
    assert models[0] | {"spec": None} == models[1] | {"spec": None}
    assert not (many.parents[1] / ".parts").exists()


@pytest.mark.slow
def test_a_real_table_in_eight_partitions_with_a_shifted_column(tmp_path):
    """Sorted by age and outcome, so that no run of rows is like the whole."""
    names = ["entryid", "death", "age", "sex", "sbp", "hr", "cc", "gcs", "injurytype"]
    table = real("crash2")[names][:8000].sort_values(["death", "age"], ignore_index=True)
    one, many = both(tmp_path, table, 1000, id="entryid", outcome="death", mnar=["sbp:low"])
    assert_same_release(one, many)
    assert read(many, "mechanisms").set_index("column")["shift_sd"]["sbp"] < 0


@pytest.fixture
def short_samples(monkeypatch):
    """The spec is settled on a thousand rows, and no more than those are held."""
    monkeypatch.setattr(loading, "GUESSED_CELLS", 0)
    monkeypatch.setattr(loading, "LEAST_ROWS", 1000)


def with_surprises():
    """A table in which the first thousand rows by their hashes are not like the others."""
    table = registry(n=4000).assign(subject_id=np.arange(4000) % 3900, late=np.nan)
    table = table.astype({"lactate": "string"})
    others = row_order(pa.Table.from_pandas(table), Spec(id="patient"))[1000:]
    table.loc[others[:8], "ward"] = "west"
    table.loc[others[-60:], "late"] = np.linspace(1, 2, 60)
    table.loc[others[100], "lactate"] = "<3"
    table["size"] = np.random.default_rng(0).lognormal(size=4000)
    table.loc[others[5], "size"] = -1.0
    table["thin"] = table["age"].where(np.arange(4000) % 7 == 0) * table["size"]
    return table


@pytest.mark.slow
def test_what_the_sample_lacks_is_still_understood(tmp_path, request):
    table, options = with_surprises(), {"id": "patient", "outcome": "died"}
    whole = analysed(tmp_path / "whole", table, SETTINGS.format(""), **options)
    request.getfixturevalue("short_samples")
    one, many = both(tmp_path, table, 1300, "training_rows = 1000", **options)
    assert_same_release(one, many)
    assert manifest(many)["spec"]["columns"] == manifest(whole)["spec"]["columns"]
    assert read(many, "imputed").drop(columns="late").notna().all(axis=None)
    terms = [[*read(release, "coefficients_full")["term"]] for release in (whole, many)]
    assert terms[0] == terms[1]
    assert "ward=west" in terms[1]
    checks = read(many, "quality").query("not passed").set_index("check")
    assert "4,000 rows share 3,900" in checks["message"]["repeated_identifier"]
    (thin,) = checks.loc[["thin_parts"]].itertuples()
    assert pd.isna(thin.column)  # and so it is not about the outcome's events
    assert all(word in thin.message for word in ("thin", "training_rows"))


@pytest.fixture
def largest_table(monkeypatch, short_samples):
    """The most rows that were understood at once, where partitions have a thousand."""
    sizes, understand = [], Extract.understand.__func__

    def counted(cls, table, *rest, **options):
        sizes.append(len(table))
        return understand(cls, table, *rest, **options)

    monkeypatch.delattr(Source, "table")
    monkeypatch.setattr(Extract, "understand", classmethod(counted))
    for name, value in {"HELD_CELLS": 0, "PARTITION_CELLS": 0, "LEAST_ROWS": 1000}.items():
        monkeypatch.setattr(stored_rows, name, value)
    return lambda: max(sizes)


@pytest.fixture
def long_csv(tmp_path):
    table = registry(n=4000).assign(age=lambda t: t["age"].mask(t.index == 3999))
    table.to_csv(tmp_path / "extract.csv", index=False)
    (tmp_path / "spec.toml").write_text(SETTINGS.format("training_rows = 1000"))
    return backdate(tmp_path / "extract.csv"), table


@pytest.mark.slow
def test_a_refresh_never_holds_a_long_csv(long_csv, largest_table, tmp_path, monkeypatch):
    monkeypatch.setattr("tasks.pipeline.folds.PER_COEFFICIENT", 10)
    options = {"id": "patient", "outcome": "died", "mnar": ["pulse:high", "age:high"]}
    spec = str(tmp_path / "spec.toml")
    release = run("refresh", long_csv[0], tmp_path / "out", spec=spec, **options).release
    assert 1000 <= largest_table() < 1100
    notes, page = manifest(release)["notes"], (release / "report.html").read_text("utf-8")
    assert all(html.escape(notes[step][0])[-40:] in page for step in ("parts", "validation"))
    assert manifest(release)["metrics"]["auc"] > 0.75
    used = read(release, "sensitivity").query("used and quantity == 'mean'")
    means = read(release, "imputed")[[*used["column"]]].mean()
    assert used["estimate"].to_numpy() == pytest.approx(means, abs=0.05)
    assert len(used) == 2
    assert (used["lower"] < used["upper"]).all()


def test_nor_do_init_and_check(long_csv, largest_table):
    (path, table), request = long_csv, Request(id="patient", outcome="died")
    gaps = table["pulse"].isna().sum()
    assert f"{gaps:,} missing" in inferred_spec(path, request)
    checked = check(path, request, None)
    assert (checked.rows, checked.reasons["pulse"].total()) == (4000, gaps)
    assert 1000 <= largest_table() < 1100


def test_nor_does_a_comparison(long_csv, largest_table, tmp_path):
    from flows.opening import Opening
    from tasks.compare.design import plan_comparison
    from tasks.partitions import temporary_store

    request = Request(Spec(imputation={"training_rows": 1000}), id="patient", outcome="died")
    with temporary_store() as store:
        ingested, _ = Opening.find(str(long_csv[0]), request).read_and_check(store)
        design = plan_comparison(ingested.extract, 2, 1500)
    assert (design.rows_in_extract, len(design.patients)) == (4000, 1500)
    assert design.patients.outcome.mean() == pytest.approx(long_csv[1]["died"].mean(), abs=0.001)
    assert largest_table() < 1100
    assert not store.folder.exists()


@pytest.mark.slow
def test_the_gate_names_the_same_rows_and_leaves_no_partition_behind(tmp_path):
    table = registry(n=3000)
    table.loc[2900, "patient"] = table.loc[5, "patient"]
    errors = []
    for name, spec in (("one", None), ("many", "[refresh]\npart_rows = 1000\n")):
        with pytest.raises(ExtractError, match="2901") as refusal:
            refreshed(tmp_path / name, table, spec, id="patient", outcome="died")
        errors.append(str(refusal.value).splitlines()[:-1])
    assert errors[0] == errors[1]
    assert {path.name for path in (tmp_path / "many/out").iterdir()} == {".lock", "rejected"}


@pytest.mark.parametrize("listed", [False, True], ids=["guessed", "listed"])
def test_a_decimal_mark_outside_the_sample_holds_for_every_partition(
    listed, short_samples, tmp_path
):
    """The file's other column has commas, and only one cell shows that this one has points."""
    table = pd.DataFrame({"n": range(4000), "dose": "1.125", "weight": ["70,5", "81,25"] * 2000})
    table.loc[::2, "dose"] = "2.250"
    table.loc[row_order(pa.Table.from_pandas(table), Spec(id="n"))[-1], "dose"] = "0.5"
    table.to_csv(tmp_path / "x.csv", sep=";", index=False)
    columns = {name: {"type": "continuous"} for name in ("dose", "weight") if listed}
    spec = Spec(id="n", columns=columns, refresh={"part_rows": 1000})
    check(tmp_path / "x.csv", Request(spec), tmp_path / "seen.parquet")
    assert {*pd.read_parquet(tmp_path / "seen.parquet")["dose"]} == {0.5, 1.125, 2.25}
