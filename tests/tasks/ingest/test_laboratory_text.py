"""Flags, titres and an export's own words for a gap."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tasks.quality.meanings import understand
from tests.tasks.ingest.exports import columns, kinds, one_column, opened

POTASSIUM = np.linspace(2.5, 6.0, 36).round(1)


def flagged(high, low, form="{}"):
    return [
        (high if value > 5 else low if value < 3.5 else "{}").format(form.format(value))
        for value in POTASSIUM
    ]


@pytest.mark.parametrize(
    ("high", "low"),
    [
        ("{} H", "{} L"),
        ("{} (H)", "{} (L)"),
        ("{} HH", "{} LL"),
        ("{} High", "{} low"),
        ("{} ↑", "{} ↓"),
        ("{} H*", "{} *L"),
        ("H {}", "L {}"),
        ("{} H", "{}"),
        ("{}", "{} L"),
    ],
)
@pytest.mark.parametrize("form", ["{}", "{} mmol/L"])
def test_a_flagged_result_is_its_number(tmp_path, high, low, form):
    found = opened(one_column(tmp_path, flagged(high, low, form)))
    assert found.extract.table()["x"].to_pylist() == POTASSIUM.tolist()
    assert found.extract.spec.columns["x"].unit == form[3:]
    assert kinds(found) == {("lab_flags", "x")}


@pytest.mark.parametrize(("high", "low"), [("{}H", "{}L"), ("{}↑", "{}↓")])
def test_a_flag_needs_no_space(tmp_path, high, low):
    assert columns(one_column(tmp_path, flagged(high, low)))["x"] == POTASSIUM.tolist()


def test_flags_beside_decimal_commas_and_limits(tmp_path):
    cells = [cell.replace(".", ",") for cell in [*flagged("{} H", "{} L"), ">9.0 H"]]
    found = opened(one_column(tmp_path, cells, delimiter=";"), columns={"x": {"lab_flags": True}})
    assert found.extract.cells["x"].read.tolist() == [*POTASSIUM, 9]
    assert (found.extract.cells["x"].censored[-1], kinds(found)) == (True, set())


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("x", [*range(300, 3000, 100), "2.6 L"]),
        ("fluids", [*range(3, 30), "2 L"]),
        ("stay", [*range(1, 28), "36 H"]),
        ("x", [*range(1, 28), "36 h"]),
    ],
)
def test_litres_and_hours_are_still_another_unit(tmp_path, name, cells):
    assert columns(one_column(tmp_path, cells, name))[name][-1] is None


def test_the_spec_can_deny_it(tmp_path):
    path = one_column(tmp_path, flagged("{} H", "{} L"))
    assert columns(path, columns={"x": {"lab_flags": False}})["x"][-1] is None


@pytest.mark.parametrize(
    "levels",
    [
        ["1:40", "1:80", "1:160", "1:320", "1:640"],
        ["negative", "<1:40", "1:40", "1:1280", ">1:1280"],
        ["1:10", "1:20", "1:40"],
        ["Non-reactive", "1:2", "1:16", "1:128"],
        ["1/100", "1/320", "1/1000"],
    ],
)
@pytest.mark.parametrize("spec", [{}, {"x": {}}, {"x": {"type": "ordinal"}}])
def test_titres_are_ordered_levels(tmp_path, levels, spec):
    path = one_column(tmp_path, [*levels[::-1] * 8, *levels[1:2] * 5, "not done"])
    column = opened(path, columns=spec).extract.spec.columns["x"]
    assert (column.type, column.levels) == ("ordinal", levels)


def test_times_of_day_are_still_carried(tmp_path):
    for cells in (["1:40", "1:05", "1:55"], ["1:40", "13:20", "2:40"]):
        assert opened(one_column(tmp_path, cells * 10)).passed_through["x"] == "a date or time"


@pytest.mark.parametrize(
    "word", ["##USER_MISSING_99##", "Missing (not done)", "Missing (asked but unknown)"]
)
def test_castors_words_are_gaps_in_any_column(tmp_path, word):
    for values in (["I", "II", "III"], ["Yes", "No"], [7.5, 8.1, 9.3]):
        extract = opened(one_column(tmp_path, [*values * 10, *[word] * 6])).extract
        assert extract.cells["x"].to_fill.tolist() == [False] * 10 * len(values) + [True] * 6


@pytest.mark.parametrize(
    ("word", "used"), [("Unknown - not asked", 0), ("<missing>", 0), ("Unknown primary", 6)]
)
def test_other_words_for_a_gap_get_no_coefficient(tmp_path, word, used):
    found = understand(opened(one_column(tmp_path, ["lung", "skin", "gut"] * 10 + [word] * 6)))
    (patients,) = found.extract.partitions.map(lambda rows: rows.patients())
    assert np.sum(~np.isnan(patients.values[30:])) == used


@pytest.mark.parametrize("codes", [[], [-99], [-96, -98, -99], [999]])
def test_a_code_among_the_real_values_is_not_used(tmp_path, codes):
    balance = np.random.default_rng(0).normal(0, 800, 300).round().astype(int).tolist()
    found = understand(opened(one_column(tmp_path, balance + codes * 12)))
    assert sorted(found.extract.spec.columns["x"].suspect_codes) == sorted(codes)


def test_text_that_is_stored_as_bytes(tmp_path):
    stored = {
        "sex": [b"female", "mâle".encode(), None] * 8,
        "crp": [b"3.5", b"12", b"<1"] * 8,
        "scan": [b"\xff\x00", b"a", b"b"] * 8,
    }
    pq.write_table(pa.table(stored), tmp_path / "x.parquet")
    found = opened(tmp_path / "x.parquet", columns={"sex": {}, "crp": {"type": "continuous"}})
    assert found.extract.table()[:3].to_pydict() == {
        "sex": ["female", "mâle", None],
        "crp": [3.5, 12, None],
        "scan": stored["scan"][:3],
    }
