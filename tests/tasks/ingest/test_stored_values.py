"""What SPSS, Stata, SAS and workbooks store, converted by its format."""

import datetime
import struct

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from odf import opendocument
from odf import table as odf
from odf import text as odf_text

from tasks.ingest.readers.statistical_columns import Variable
from tests.direct import run
from tests.helpers import QUICK, backdate, refreshed, registry
from tests.tasks.ingest.exports import (
    IDS,
    columns,
    kinds,
    opened,
)

DAY = datetime.date(2021, 3, 4)
SPSS, STATA = (
    (DAY - datetime.date(1582, 10, 14)).days * 86_400,
    (DAY - datetime.date(1960, 1, 1)).days,
)


def package(folder, suffix, values, **options):
    path = folder / f"extract.{suffix}"
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    write(pd.DataFrame({"x": values}), path, **{option: {"x": v} for option, v in options.items()})
    return path


@pytest.mark.parametrize(
    ("suffix", "form", "stored", "expected"),
    [
        ("sav", "TIME8", 90_005, datetime.timedelta(hours=25, seconds=5)),
        ("sav", "TIME8", 3_600, datetime.time(1)),
        ("sav", "DTIME11", -60, datetime.timedelta(minutes=-1)),
        ("sav", "ADATE10", SPSS, DAY),
        ("sav", "MOYR8", SPSS, DAY),
        ("sav", "DATETIME20", SPSS + 61, datetime.datetime(2021, 3, 4, 0, 1, 1)),
        ("dta", "%tdDD/NN/CCYY", STATA, DAY),
        ("dta", "%-td", STATA, DAY),
        (
            "dta",
            "%tcDDmonCCYY_HH:MM",
            STATA * 86_400_000 + 1500,
            datetime.datetime(2021, 3, 4, 0, 0, 1, 500_000),
        ),
        ("dta", "%tcHH:MM", 25 * 3_600_000, datetime.timedelta(hours=25)),
        ("dta", "%tm", 734, datetime.date(2021, 3, 1)),
        ("dta", "%tq", -1, datetime.date(1959, 10, 1)),
        ("dta", "%tw", 61 * 52 + 1, datetime.date(2021, 1, 8)),
        ("dta", "%ty", 2021, 2021),
        ("xpt", "TIME8.", 90_005, datetime.timedelta(hours=25, seconds=5)),
        ("xpt", "MONYY7.", STATA, DAY),
        ("xpt", "DDMMYYP10.", STATA, DAY),
        ("xpt", "E8601DT19.", STATA * 86_400, datetime.datetime(2021, 3, 4)),
        ("xpt", "DOLLAR8.2", 12.5, 12.5),
    ],
)
def test_dates_times_and_durations(tmp_path, suffix, form, stored, expected):
    path = package(tmp_path, suffix, [float(stored), None], variable_format=form)
    assert columns(path)["x"] == [expected, None]


@pytest.mark.parametrize(
    ("suffix", "code", "options", "warned"),
    [
        ("sav", 999, {"missing_ranges": [999]}, False),
        ("sav", 999, {}, True),
        ("dta", "a", {"missing_user_values": ["a"]}, False),
        ("dta", -99, {}, True),
    ],
)
def test_a_missing_code_among_dates_is_a_gap(tmp_path, suffix, code, options, warned):
    day, form = (SPSS, "DATE11") if suffix == "sav" else (STATA, "%td")
    found = opened(
        package(tmp_path, suffix, [float(day)] * 6 + [code], variable_format=form, **options)
    )
    assert found.extract.table()["x"].to_pylist() == [DAY] * 6 + [None]
    assert kinds(found) == ({("date_code", "x")} if warned else set())


def test_single_precision_is_the_number_that_was_typed(tmp_path):
    table, spec = pd.DataFrame({"x": np.float32([36.1, 39.9])}), {"x": {"range": [36.1, 39.9]}}
    table.to_stata(tmp_path / "extract.dta", write_index=False)
    assert columns(tmp_path / "extract.dta", columns=spec)["x"] == [36.1, 39.9]
    table.astype(float).to_parquet(tmp_path / "widened.parquet")
    assert None not in columns(tmp_path / "widened.parquet", columns=spec)["x"]


def test_sas_numbers_that_were_cut_to_four_bytes(tmp_path):
    cut = [struct.unpack(">d", struct.pack(">d", v)[:4] + bytes(4))[0] for v in (36.1, 0.07)]
    meta = pyreadstat.read_sas7bdat(package(tmp_path, "sas7bdat", cut))[1]
    meta.variable_storage_width["x"] = 4  # which pyreadstat cannot write
    variable = Variable.of("x", "SAS", meta, numeric=False)
    assert variable.as_typed(pd.Series(cut), []).tolist() == [36.1, 0.07]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize(
    ("values", "labels", "expected", "quoted"),
    [
        ([-2, *range(60, 90)], {-2: "Not measured"}, [None, 60], '"Not measured"'),
        ([0, *range(60, 90)], {0: "Too low to read"}, [0, 60], '"Too low to read"'),
        ([90, *range(60, 90)], {90: "90 or older"}, [None, 60], ""),
        ([4, 1, 2, 3] * 6, {1: "fall", 2: "road", 3: "stab"}, ["4", "fall"], "category"),
        ([1, 2, 3] * 6, {1: "other", 2: "Other", 3: "fall"}, ["other (1)", "Other (2)"], ""),
        ([1, 2, 3, 4, 5] * 6, {1: "poor", 5: "excellent"}, [1, 2], ""),
    ],
)
def test_partial_labels(tmp_path, suffix, values, labels, expected, quoted):
    found = opened(package(tmp_path, suffix, values, variable_value_labels=labels))
    assert found.extract.table()["x"].to_pylist()[:2] == expected
    warned = [(n.kind, n.column, quoted in n) for n in found.notes if n.severity == "warning"]
    assert warned == ([("value_label", "x", True)] if quoted else [])


def workbook(folder, suffix):
    """A ward merged over two rows, percentages, and a sign that is only text."""
    path, rows = (
        folder / f"extract.{suffix}",
        [["north", 0.07, 5], [None, 0.955, 6], ["south", 1, 7]],
    )
    header, formats = ["ward", "share", "shown"], ["General", "0.0%", '0"%"']
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        for row in [header, *rows]:
            book.active.append(row)
        for row in book.active["A2:C4"]:
            for cell, form in zip(row, formats, strict=True):
                cell.number_format = form
        book.active.merge_cells("A2:A3")
    elif suffix == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Data", cell_overwrite_ok=True)
        for i, row in enumerate([header, *rows]):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, xlwt.easyxf(num_format_str=formats[j]))
        sheet.write_merge(1, 2, 0, 0, "north")
    else:
        book, sheet = opendocument.OpenDocumentSpreadsheet(), odf.Table(name="Data")
        for row in [header, *rows]:
            sheet.addElement(line := odf.TableRow())
            for cell, kind in zip(row, ["string", "percentage", "float"], strict=True):
                if isinstance(cell, str):
                    made = odf.TableCell(
                        valuetype="string", numberrowsspanned=1 + (cell == "north")
                    )
                    made.addElement(odf_text.P(text=cell))
                else:
                    made = (
                        odf.TableCell(valuetype=kind, value=cell)
                        if cell
                        else odf.CoveredTableCell()
                    )
                line.addElement(made)
        book.spreadsheet.addElement(sheet)
    book.save(str(path))
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_merged_cells_and_percentages(tmp_path, suffix):
    found = opened(workbook(tmp_path, suffix)).extract
    assert found.table().to_pydict() == {
        "ward": ["north", "north", "south"],
        "share": [7, 95.5, 100],
        "shown": [5, 6, 7],
    }
    assert found.spec.columns["share"].unit == "%"


def sheet(folder, cells, form="General"):
    book = openpyxl.Workbook()
    for row in [["id", "x"], *zip(IDS, cells, strict=False)]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = form
    book.save(folder / "extract.xlsx")
    return folder / "extract.xlsx"


def test_a_workbooks_durations_date_codes_and_errors(tmp_path):
    hours = [datetime.timedelta(hours=h) for h in (6, 30, 60)]
    for form in ("[h]:mm", "h:mm"):
        assert columns(sheet(tmp_path, [0.25, 1.25, 2.5], form))["x"] == hours
    days = [44259] * 6 + [999, "NA"]
    assert columns(sheet(tmp_path, days, "yyyy-mm-dd"))["x"] == [DAY] * 6 + [None, None]
    assert columns(sheet(tmp_path, [1.5, "#DIV/0!", "#SPILL!", 2.5]))["x"] == [1.5, None, None, 2.5]


@pytest.mark.slow
def test_a_release_that_knows_fractions_scores_percentages_as_fractions(tmp_path):
    table = registry().assign(lactate=lambda t: (t["lactate"] / 10).round(3))
    release = refreshed(tmp_path, table, QUICK, outcome="died")
    shown = table.assign(lactate=table["lactate"].map("{:.1%}".format, na_action="ignore"))
    shown.to_csv(tmp_path / "new.csv", index=False)
    scored = run("score", backdate(tmp_path / "new.csv"), release, tmp_path / "scored.parquet")
    expected = pd.read_parquet(release / "imputed.parquet")["lactate"]
    assert pd.read_parquet(scored.path)["lactate"].tolist() == pytest.approx(expected.tolist())
