"""Text that carries a number, and numbers that are dates."""

import numpy as np
import pandas as pd
import pytest

from tasks.ingest.numeric_dates import date_or_time
from tests.direct import run
from tests.helpers import QUICK, read, refreshed, registry, shared
from tests.tasks.ingest.exports import (
    PULSE,
    N,
    columns,
    filled,
    kinds,
    mentions,
    one_column,
    opened,
)

AMOUNTS = [52.5 + 1.5 * k for k in range(N)]


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        ("{}%", "%"),
        ("{} kg", "kg"),
        ("{}°C", "°C"),
        ("{} µmol/L", "µmol/L"),
        ("{} (mmHg)", "mmHg"),
        ("${}", "$"),
        ("{} x10^9/L", "x10^9/L"),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_a_unit_in_every_cell(tmp_path, form, unit, mark):
    found = opened(one_column(tmp_path, [form.format(str(v).replace(".", mark)) for v in AMOUNTS]))
    assert found.extract.table()["x"].to_pylist() == AMOUNTS
    assert (found.extract.spec.columns["x"].unit, kinds(found)) == (unit, set())


def test_a_unit_in_some_cells_is_taken_with_a_warning(tmp_path):
    found = opened(one_column(tmp_path, [*AMOUNTS, "72 kg", "80Kg"]))
    assert found.extract.table()["x"].to_pylist()[N:] == [72, 80]
    assert kinds(found) == {("unit", "x")}


@pytest.mark.parametrize(
    ("cells", "odd"),
    [
        ([f"{v} kg" for v in AMOUNTS], "160 lb"),
        (AMOUNTS, "60 months"),
        (AMOUNTS, "3400 g"),
        (AMOUNTS, "3-Apr"),
        (AMOUNTS, "120/80"),
    ],
)
def test_another_unit_is_neither_taken_nor_filled(tmp_path, cells, odd):
    assert filled(opened(one_column(tmp_path, [*cells, odd, ""])), "x", 70.0)[N:] == [None, 70]


def test_the_specs_own_unit_and_a_range_of_fractions(tmp_path):
    path = one_column(tmp_path, ["3 drinks", "4", "5 Drinks"])
    assert columns(path, columns={"x": {"type": "integer", "unit": "drinks"}})["x"] == [3, 4, 5]
    path = one_column(tmp_path, ["95%", "40%"])
    assert columns(path, columns={"x": {"range": [0, 1]}})["x"] == [0.95, 0.4]


@pytest.mark.parametrize(
    ("cell", "reason", "limit"),
    [
        ("90+", "above_limit", 90),
        ("90 or older", "above_limit", 90),
        ("Over 89", "above_limit", 89),
        ("≥ 90", "above_limit", 90),
        ("under 18", "below_limit", 18),
        ("18 or less", "below_limit", 18),
    ],
)
def test_a_limit_in_words(tmp_path, cell, reason, limit):
    found = opened(one_column(tmp_path, [*PULSE, cell]))
    cells, value = found.extract.cells["x"], filled(found, "x", 60.0)[-1]
    assert (cells.reasons[cells.reason[-1]], cells.read[-1]) == (reason, limit)
    assert value >= limit if reason == "above_limit" else value <= limit


def test_labels_at_a_scales_ends_and_full_width_digits(tmp_path):
    cells = ["0 - none", "10 = worst", "0 (unable)", "５", "99 - unknown", *range(1, 10)]
    assert columns(one_column(tmp_path, cells))["x"] == [0, 10, 0, 5, None, *range(1, 10)]


@pytest.mark.parametrize(
    "levels",
    [
        ["1 - fall", "2 - road", "3 - stab"],
        ["0", "1+", "2+", "3+"],
        ["1a", "2b", "3a"],
        ["5 mg", "10 mg", "placebo"],
    ],
)
def test_categories_that_start_with_a_number_stay_categories(tmp_path, levels):
    column = opened(one_column(tmp_path, levels * 10)).extract.spec.columns["x"]
    assert (sorted(column.levels), column.unit) == (sorted(levels), "")


def test_a_word_is_filled_only_when_asked(tmp_path):
    path = one_column(tmp_path, [*AMOUNTS, "NEG", "Trace", "too high", "haemolysed"])
    assert filled(opened(path), "x", 70.0)[N:] == [None, None, None, 70]
    said = {"words": {"neg": 0, "TRACE": "<10"}, "missing_codes": ["too high"]}
    assert filled(opened(path, columns={"x": said}), "x", 70.0)[N:] == [0, 5, 70, 70]


def test_a_word_must_stand_for_a_number(mnar, tmp_path):
    (tmp_path / "spec.toml").write_text('[columns.x]\ntype = "continuous"\nwords = { NEG = "low" }')
    ran = mnar("check", one_column(tmp_path, AMOUNTS), "--spec", tmp_path / "spec.toml")
    assert (ran.code, mentions(ran.text, "NEG", "number")) == (2, True)


@pytest.mark.slow
def test_a_word_stays_empty_in_the_release_its_draws_and_scores(tmp_path):
    table = registry()
    table["lactate"] = table["lactate"].map("{} mmol/L".format, na_action="ignore")
    table.loc[:4, "lactate"] = "NEG"
    release = refreshed(tmp_path, table, QUICK, outcome="died")
    scored = run("score", tmp_path / "extract.parquet", release, tmp_path / "scored.parquet")
    for path in (release / "imputed.parquet", release / "draws", scored.path):
        assert np.flatnonzero(pd.read_parquet(path)["lactate"].isna()).tolist() == [0, 1, 2, 3, 4]
    words = read(release, "cells").query("original == 'NEG'")
    assert (len(words), words[["value", "lower", "upper"]].isna().all(axis=None)) == (5, True)
    assert [(w.kind, w.column) for w in scored.warnings] == [("unreadable", "lactate")]


MOMENTS = pd.Timestamp("2023-01-09") + pd.to_timedelta(
    np.random.default_rng(0).integers(0, 500_000, 80), "min"
)
DAYS = (MOMENTS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", MOMENTS.strftime("%Y%m%d")),
        ("x", [*MOMENTS.strftime("%Y%m%d"), 99999999]),
        ("x", MOMENTS.strftime("%d%m%Y")),
        ("x", MOMENTS.strftime("%Y%m%d%H%M")),
        ("x", MOMENTS.strftime("%Y%m")),
        ("x", DAYS.astype(int)),
        ("x", DAYS),
        ("x", MOMENTS.as_unit("s").astype("int64")),
        ("discharge", DAYS.astype(int) - 21_916),
        ("x", MOMENTS.strftime("%H%M")),
        ("door_time", MOMENTS.strftime("%H%M").astype(int)[:15]),
        ("door_time", MOMENTS.strftime("%H.%M")),
        ("door_time", (DAYS % 1).round(8)),
    ],
)
def test_dates_and_times_stored_as_numbers_are_carried(tmp_path, name, values):
    found = opened(one_column(tmp_path, values, name))
    assert (list(found.extract.spec.columns), kinds(found)) == ([], {("numeric_date", name)})


def test_a_listed_column_of_dates_is_modelled_with_a_warning(tmp_path):
    found = opened(one_column(tmp_path, DAYS.astype(int)), columns={"x": {}})
    assert (list(found.extract.spec.columns), kinds(found)) == (["x"], {("numeric_date", "x")})


@pytest.mark.parametrize(
    ("name", "low", "high", "step"),
    [
        ("time", 5, 1000, 1),
        ("time_to_ct", 10, 59, 1),
        ("fluids_at_arrival", 0, 2000, 50),
        ("birth_weight", 500, 4500, 5),
        ("platelets", 20_000, 450_000, 1000),
        ("admission_cost", 8000, 50_000, 1),
    ],
)
def test_amounts_are_not_taken_for_dates(name, low, high, step):
    assert (
        date_or_time(name, np.random.default_rng(0).choice(np.arange(low, high, step), 200) * 1.0)
        == ""
    )


@pytest.mark.slow
def test_no_real_table_loses_a_row_or_a_measurement():
    for path in [*shared("data/raw").glob("*.csv"), *shared("data").glob("*.parquet")]:
        found = opened(path)
        table = (
            pd.read_parquet(path)
            if path.suffix == ".parquet"
            else pd.read_csv(path, encoding_errors="replace", usecols=[0])
        )
        assert (len(found.extract), kinds(found)) == (len(table), set()), path.name
