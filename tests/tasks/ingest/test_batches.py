"""A long file comes in batches, and gives the same table wherever they are cut."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from expectations.spec import ReadingSpec
from tasks.ingest import arrival, readers
from tasks.ingest.readers import delimited, limits, open_extract, source, statistical_columns
from tasks.ingest.redcap import as_records
from tests.tasks.ingest.exports import refused, text_file
from tests.tasks.ingest.redcap_project import write_project

N, BATCH_ROWS = 1200, 500


def read(path, outcome=None, **reading):
    """All that one pass gives, and the batches' lengths."""
    found = as_records(open_extract(path), ReadingSpec(**reading), outcome)
    batches = list(found.batches())
    assert all(batch.schema == found.schema for batch in batches)
    table = source.joined(path, batches)
    facts = {
        "cells": table.to_pydict(),
        "schema": table.schema,
        "notes": {(note.kind, note.column, str(note)) for note in found.notes},
        "numbers": found.row_numbers(range(len(table))).tolist(),
        "codes": (found.missing_codes, found.not_applicable_codes),
        "carried": found.carried,
    }
    return facts, [*map(len, batches)]


@pytest.fixture
def cut_alike(monkeypatch):
    """What a file gives in one batch, once it is seen to give the same in several."""

    def compare(path, *outcome, **reading):
        whole, lengths = read(path, *outcome, **reading)
        assert len(lengths) == 1
        with monkeypatch.context() as patch:
            patch.setattr(source, "BATCH_CELLS", 1)
            patch.setattr(delimited, "BLOCK_BYTES", 3000)
            patch.setattr(statistical_columns, "END_VALUES", 60)
            patch.setattr(limits, "MAX_CELLS", 1)
            patch.setattr(limits, "MAX_UNPACKED_BYTES", 1)
            pieces, lengths = read(path, *outcome, **reading)
        assert (len(lengths) > 1, max(lengths) <= BATCH_ROWS) == (True, True)
        assert pieces == whole
        return whole

    return compare


def ending(values, *last):
    """A column whose last rows alone say how it is to be read."""
    return [*np.resize(values, N - len(last)).tolist(), *last]


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt", "sas7bdat"])
def test_a_statistical_package(tmp_path, cut_alike, suffix):
    day, hour = {"sav": (1.38e10, 3600), "dta": (22_000, 3.6e6)}.get(suffix, (22_000, 3600))
    formats = {"sav": ["DATE11", "TIME8"], "dta": ["%td", "%tcHH:MM"]}.get(
        suffix, ["DATE9.", "TIME8."]
    )
    code = {"sav": 98, "dta": "a"}.get(suffix)
    table = pd.DataFrame(
        {
            "seen": [999, *ending([np.nan], *[day] * 5, 999)[1:]],
            "wait": ending([hour], 25 * hour),
            "cause": ending([1, 2, 3], 4),
            "pulse": ending(np.arange(N) / 8 + 40, -2),
            "score": ending([3, 7], code),
            "note": pd.Series(ending([""], "late"), dtype=object),
        }
    )
    options = {"variable_format": dict(zip(table, formats, strict=False))}
    if code:
        labels = {"cause": {1: "fall", 2: "road", 3: "stab"}, "pulse": {-2: "Not measured"}}
        options["variable_value_labels"] = labels
    options |= {
        "sav": {"missing_ranges": {"score": [{"lo": 90, "hi": 99}]}, "row_compress": True},
        "dta": {"missing_user_values": {"score": ["a"]}},
    }.get(suffix, {})
    path = tmp_path / f"extract.{suffix}"
    getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")(table, path, **options)
    found = cut_alike(path)
    cells, (missing, _) = found["cells"], found["codes"]
    assert (cells["seen"][0], cells["wait"][0].total_seconds()) == (None, 3600)
    assert [" 2 " in text for kind, _, text in found["notes"] if kind == "date_code"] == [True]
    if code:
        assert (cells["cause"][0], cells["cause"][-1]) == ("fall", "4")
        assert (missing["pulse"], missing["score"]) == (["-2"], [".a" if code == "a" else "98"])


@pytest.mark.parametrize("name", ["raw.csv", "labels.csv", "raw.parquet"])
@pytest.mark.parametrize("with_dictionary", [True, False])
def test_a_redcap_export(tmp_path, cut_alike, name, with_dictionary):
    write_project(tmp_path, 150)
    if name == "raw.parquet":
        pd.read_csv(tmp_path / "raw.csv", dtype="category").to_parquet(tmp_path / name)
    reading = {"dictionary": str(tmp_path / "dictionary.csv")} if with_dictionary else {}
    cells = cut_alike(tmp_path / name, "status", **reading)["cells"]
    status = cells.get("status") or cells["Status"]
    assert (len(status), status.count(None)) == (150, 0)


def test_the_last_rows_can_show_a_forms_status(tmp_path, cut_alike):
    pd.DataFrame({"x": 1, "intake_complete": ending([0, 1], 2)}).to_parquet(tmp_path / "x.parquet")
    assert [*cut_alike(tmp_path / "x.parquet")["carried"]] == ["intake_complete"]


@pytest.mark.parametrize("packed", [False, True])
def test_text_with_rows_that_are_no_patients(tmp_path, cut_alike, packed):
    rows = [[f"P{k}", None, 60 + k % 41, 100 + k % 53] for k in range(N)]
    rows[-1][1] = "late"
    means = [None, None, *np.mean([row[2:] for row in rows], axis=0).round(2)]
    lines = [["id", None, "pulse", "sbp"], *rows[:700], [], ["* second ward"], *rows[700:], means]
    path = text_file(tmp_path, lines)
    path.write_bytes(gzip.compress(path.read_bytes()) if packed else path.read_bytes())
    found = cut_alike(path)
    assert found["numbers"] == [*range(2, 702), *range(704, N + 4)]
    assert found["cells"]["column_2"][-1] == "late"


def test_the_end_of_long_text_is_judged_by_the_same_rows_in_any_blocks(tmp_path, monkeypatch):
    """A level that reads like a summary is a patient if the rows near the end have it too."""
    monkeypatch.setattr(delimited, "TAIL_CONTEXT_CELLS", 2 * 600)
    for earlier, kept in ((N - 590, N), (N - 610, N - 1)):
        rows = [["Total" if k in (earlier, N - 1) else "Partial", k % 41] for k in range(N)]
        path = text_file(tmp_path, [["resection", "pulse"], *rows])
        for size in (1000, 4400, 2**20):
            monkeypatch.setattr(delimited, "BLOCK_BYTES", size)
            assert read(path)[0]["numbers"] == [*range(2, kept + 2)]


def test_a_file_that_is_cut_short_in_a_later_batch(tmp_path, monkeypatch):
    pyreadstat.write_sav(pd.DataFrame({"x": np.arange(N) / 8}), path := tmp_path / "x.sav")
    path.write_bytes(path.read_bytes()[:-800])
    monkeypatch.setattr(source, "BATCH_CELLS", 1)
    with refused("x.sav", "SPSS"):
        read(path)


def test_a_folder_is_listed_once_and_an_arrived_extract_hashed_once(tmp_path, monkeypatch):
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "0.parquet")
    arrived, expected = arrival.await_extract(tmp_path, 0), readers.input_hash(tmp_path)
    listing, hashing, calls = Path.iterdir, readers.file_hash, []
    monkeypatch.setattr(Path, "iterdir", lambda folder: calls.append("list") or listing(folder))
    monkeypatch.setattr(readers, "file_hash", lambda file: calls.append("hash") or hashing(file))
    open_extract(tmp_path)
    assert calls == ["list"]
    assert (arrived.sha256, arrived.sha256, calls.count("hash")) == (expected, expected, 1)
