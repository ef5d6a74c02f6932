"""Other programs read a release, today's and the stored one of every earlier format."""

import json
import re

import duckdb
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

import flows
from benchmarks.shared import ROOT
from tasks.ingest.readers import open_extract
from tasks.score import load_model, score_batch
from tests.helpers import QUICK, assert_whole, backdate, refreshed, registry

FORMAT_1 = ROOT / "tests/formats/1"
SPEC = """
id = "patient"
outcome = "died"
[columns.pulse]
unit = "bpm"
missing = "mnar"
[columns.pressure]
[columns.ward]
"""


@pytest.fixture(scope="module")
def release(server, tmp_path_factory):
    return refreshed(tmp_path_factory.mktemp("downstream"), registry(), SPEC + QUICK)


def test_four_readers_agree_on_every_table(release):
    for path in release.glob("*.parquet"):
        expected = pq.read_table(path).to_pylist()
        assert pl.read_parquet(path).to_dicts() == expected
        found = duckdb.execute("select * from read_parquet(?)", [str(path)]).fetchall()
        assert found == [tuple(row.values()) for row in expected]
        assert pd.read_parquet(path).shape == pq.read_table(path).shape


def test_the_draws_are_one_partitioned_table(release):
    draws = release.parents[1] / "latest" / "draws"
    query = "select mnar_draw, count(*) from read_parquet(?, hive_partitioning = true) group by 1"
    assert duckdb.execute(query, [f"{draws}/*/*.parquet"]).fetchall() == [(0, 400)]
    assert (
        pl.read_parquet(draws).shape
        == pq.read_table(draws).shape
        == pd.read_parquet(draws).shape
        == (400, 9)
    )


def test_metadata_carries_units_and_the_releases_name(release):
    for path in release.rglob("*.parquet"):
        metadata = pq.read_metadata(path).metadata
        assert metadata[b"mnar.release"].decode() == release.name
        assert json.loads(metadata[b"mnar.units"]) == {"pulse": "bpm"}
    assert pq.read_schema(release / "imputed.parquet").field("pulse").metadata == {b"unit": b"bpm"}


def fixed_schemas(release):
    return {
        path.stem: {
            field.name: str(field.type) for field in pq.read_schema(path) if field.name != "id"
        }
        for path in release.glob("*.parquet")
        if path.stem != "imputed"
    }


def test_schemas_are_documented_and_the_same_when_tables_are_empty(release, tmp_path):
    page = (ROOT / "docs/release.md").read_text("utf-8")
    for name, columns in fixed_schemas(release).items():
        section = (
            page.split(f"`{name}.parquet`\n")[1].split("\n#")[0]
            if name != "coefficients_full"
            else page
        )
        assert columns.keys() <= set(re.findall(r"`(\w+)`", section)), name
    complete = refreshed(tmp_path, registry().dropna(), QUICK, outcome="died")
    assert pq.read_table(complete / "cells.parquet").num_rows == 0
    assert fixed_schemas(complete) == fixed_schemas(release)


def test_no_column_of_format_1_is_lost_or_retyped(release):
    today = fixed_schemas(release)
    for name, columns in fixed_schemas(FORMAT_1 / "release").items():
        assert columns.items() <= today[name].items()


def test_a_format_1_release_opens_and_scores(server, tmp_path):
    assert_whole(FORMAT_1 / "release")
    new = tmp_path / "new.parquet"
    new.write_bytes((FORMAT_1 / "new.parquet").read_bytes())
    flows.score(backdate(new), FORMAT_1 / "release", tmp_path / "scored.parquet")
    expected = pd.read_parquet(FORMAT_1 / "gaussian" / "scored.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "scored.parquet"), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "folder", sorted(p.parent for p in FORMAT_1.glob("*/scored.parquet")), ids=lambda p: p.name
)
def test_every_methods_format_1_model_scores_as_it_did(folder):
    model = load_model(folder)
    found = score_batch(model, model.spec, open_extract(FORMAT_1 / "new.parquet").table()).table
    pd.testing.assert_frame_equal(
        found.to_pandas(), pd.read_parquet(folder / "scored.parquet"), rtol=1e-6
    )
