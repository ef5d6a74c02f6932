"""Headers, rows that are no patient, and the numbers by which messages name rows."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tasks.ingest.readers import delimited
from tasks.ingest.resolution import Request
from tasks.quality import describe
from tests.tasks.ingest.exports import (
    IDS,
    PLAIN,
    PLAIN_TEXT,
    PULSE,
    ROWS,
    SBP,
    N,
    columns,
    in_partitions,
    kinds,
    mentions,
    opened,
    refused,
    stored,
    text_file,
)

HEADER = list(PLAIN)
MEANS = [round(np.mean(PULSE), 2), round(np.mean(SBP), 2)]
NOTE = "Exported from the registry, where blank means not measured"


def saved(folder, rows, form):
    if form == "csv":
        return text_file(folder, [[f'"{c}"' if "," in str(c) else c for c in row] for row in rows])
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "extract.xlsx")
    return folder / "extract.xlsx"


def patients(path, **reading):
    return len(next(iter(stored(path, **reading)[1].values())))


ABOVE = {
    "units": [[None, "bpm", "mmHg"]],
    "one unit": [[None, None, "(mmHg)"]],
    "dashes": [[None, "-", "-"]],
    "ranges": [[None, "40-200", "60 - 250"]],
    "a rule": [["---", "-----", "---"]],
    "labels and units": [
        ["Patient number", "Heart rate", "Systolic pressure"],
        [None, "1/min", "mmHg"],
    ],
    "a survey's": [
        ["Response ID", "Your pulse?", "Your pressure?"],
        ["{ImportId:id}", "{ImportId:QID1}", "{ImportId:QID2}"],
    ],
}
BELOW = {
    "a footnote": [[], [NOTE]],
    "a padded footnote": [["* measured on arrival", None, None]],
    "a legend": [[], ["Abbreviations"], ["BP = blood pressure"], ["1 Measured on arrival"]],
    "a stamp": [["Report generated", "2024-01-31 10:22", None]],
    "stale means": [[None, 80.3, 127.1]],
    "a row count": [[], ["(24 rows affected)"]],
    "Oracle's count": [["24 rows selected."]],
    "a total": [["Total (n=24)", sum(PULSE), sum(SBP)]],
    "statistics": [["N", 24, 24], ["Mean", *MEANS], ["SD", 12.1, 15.3], ["Max", 103, 153]],
    "a label further right": [[None, "Mittelwert", MEANS[1]]],
    "unlabelled means": [[None, *MEANS]],
    "unlabelled means and sums, then a note": [
        [None, *MEANS],
        [None, sum(PULSE), sum(SBP)],
        [],
        ["Source: ward book"],
    ],
}
AMONG = {
    "the header": [HEADER],
    "a subtotal": [["Subtotal", 900, 1400]],
    "a heading": [["Ward north", None, None]],
}


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("at", "extra"),
    [
        pytest.param(at, rows, id=name)
        for at, cases in ((0, ABOVE), (12, AMONG), (N, BELOW))
        for name, rows in cases.items()
    ],
)
def test_a_row_that_is_no_patient_is_left_out_with_a_warning(tmp_path, form, at, extra):
    source, cells = stored(saved(tmp_path, [HEADER, *ROWS[:at], *extra, *ROWS[at:]], form))
    assert cells == PLAIN_TEXT
    assert kinds(source) == {("not_a_patient", None)}
    assert any(mentions(note, 1 + at + len(extra)) for note in source.notes)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("at", [0, N])
@pytest.mark.parametrize(
    "row",
    [
        ["P99", None, None],
        ["P99", "NEG", "high"],
        [None, 70, 120],
        ["P99", "-", "-"],
        ["P99", *MEANS],
    ],
)
def test_an_odd_patient_is_kept(tmp_path, form, at, row):
    assert patients(saved(tmp_path, [HEADER, *ROWS[:at], row, *ROWS[at:]], form)) == N + 1


def test_a_level_or_name_that_reads_like_a_summary_is_kept(tmp_path):
    rows = [[kind, p] for kind, p in zip(["Partial", "Total"] * 12, PULSE, strict=True)]
    assert patients(text_file(tmp_path, [["resection", "pulse"], *rows])) == N
    rows = [[name, 70 + k] for k, name in enumerate(["Ann", "Bo", "Cy", "Di", "Ed", "Max"])]
    assert patients(text_file(tmp_path, [["name", "pulse"], *rows])) == 6


def test_means_below_a_table_without_ids(tmp_path):
    assert patients(text_file(tmp_path, [row[1:] for row in [HEADER, *ROWS]] + [MEANS])) == N


def test_the_spec_can_keep_a_row(tmp_path):
    path = text_file(tmp_path, [HEADER, *ROWS, ["Total", 70, 120]])
    assert patients(path, keep_rows=[N + 2]) == N + 1


def test_a_query_tools_aligned_output(tmp_path):
    lines = [
        " id | pulse | sbp ",
        "----+-------+-----",
        *(" | ".join(map(str, r)) for r in ROWS),
        "(24 rows)",
    ]
    assert columns(text_file(tmp_path, lines)) == PLAIN


def test_a_note_with_commas_is_skipped_and_a_cut_patient_is_not(tmp_path):
    assert columns(text_file(tmp_path, [HEADER, *ROWS, NOTE])) == PLAIN
    with refused(26, 1, 3):
        opened(text_file(tmp_path, [HEADER, *ROWS, "P24"]))


def test_a_row_of_units_gives_the_columns_theirs(tmp_path):
    spec = opened(text_file(tmp_path, [HEADER, *ABOVE["units"], *ROWS])).extract.spec
    assert [column.unit for column in spec.columns.values()] == ["bpm", "mmHg"]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([["id", "Vitals", None], [None, "pulse", "sbp"]], HEADER),
        ([["Patient", "Vitals", "Vitals"], HEADER], HEADER),
        ([["# by admin", " ward 3", " unit b"], HEADER], HEADER),
        ([["Registry export", None, None], ["id", "Vitals", None], [None, "pulse", "sbp"]], HEADER),
    ],
)
def test_a_header_of_two_rows(tmp_path, form, header, names):
    _, cells = stored(saved(tmp_path, [*header, *ROWS], form))
    assert (list(cells), list(cells.values())) == (names, list(PLAIN_TEXT.values()))


def test_one_name_under_two_groups(tmp_path):
    header = [["id", "Before", None, "After", None], [None, "pulse", "sbp", "pulse", "sbp"]]
    found = columns(text_file(tmp_path, [*header, *(row + row[1:] for row in ROWS)]))
    assert list(found) == ["id", "Before pulse", "Before sbp", "After pulse", "After sbp"]


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_rs_row_names(tmp_path, delimiter):
    rows = [[f'"{k + 1}"', *row] for k, row in enumerate(ROWS)]
    assert columns(text_file(tmp_path, [[f'"{n}"' for n in HEADER], *rows], delimiter)) == PLAIN


def test_an_unquoted_decimal_comma_is_not_taken_for_row_names(tmp_path):
    with refused(3, 2, "delimiter"):
        opened(
            text_file(
                tmp_path, ["id,temperature", *(f"{k},3{6 + k % 2},{k % 9}" for k in range(1, N))]
            )
        )


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_repeated_header_is_numbered_unless_it_is_named(tmp_path, form):
    path = saved(tmp_path, [["id", "reading", "reading"], *ROWS], form)
    assert columns(path) == {"id": IDS, "reading": PULSE, "reading_2": SBP}
    assert kinds(opened(path)) == {("repeated_header", None)}
    assert columns(path, columns={"reading": {}, "reading_2": {}})["reading_2"] == SBP
    with refused(2, 3, "'reading'"):
        opened(path, columns={"reading": {}})


@pytest.mark.parametrize("form", ["csv", "xlsx", "batches", "parquet"])
def test_messages_count_rows_as_the_file_does(tmp_path, monkeypatch, form):
    rows = [[f"P{k}", 60 + k % 41 + 0.5, 120] for k in range(900)]
    rows[0][1] = rows[700][1] = "inf"
    if form == "parquet":
        path, expected = tmp_path / "extract.parquet", [1, 701]
        pd.DataFrame(rows, columns=HEADER).astype(str).to_parquet(path)
    else:
        lines = [
            ["Title"],
            [],
            HEADER,
            *rows[:300],
            [],
            ["* second ward"],
            *rows[300:],
            ["Total", 1, 2],
        ]
        path, expected = saved(tmp_path, lines, "xlsx" if form == "xlsx" else "csv"), [4, 706]
    if form == "batches":
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 5000)
        in_partitions(monkeypatch, 400)
    checked = describe.check(path, Request(), None)
    (finding,) = (f for f in checked.findings if f.check == "finite" and not f.passed)
    assert (checked.rows, finding.first_rows) == (900, [0, 700])
    assert (finding.file_rows, mentions(finding, *expected)) == (expected, True)


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("중환자실", "cp949"),
        ("남", "cp949"),
        ("病棟", "cp932"),
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("θάλαμος", "cp1253"),
    ],
)
def test_no_code_page_is_guessed_and_the_right_one_is_offered(tmp_path, word, page):
    (tmp_path / "extract.csv").write_bytes(f"id,ward\nP1,{word}\nP2,north\n".encode(page))
    with refused("encoding", page):
        opened(tmp_path / "extract.csv")
    assert columns(tmp_path / "extract.csv", reading={"encoding": page})["ward"][0] == word


def test_advice_for_files_that_are_not_what_their_name_says(tmp_path):
    assert columns(text_file(tmp_path, [HEADER, *ROWS], name="plain.xlsx")) == PLAIN
    with refused("page.xls", "XML"):
        opened(text_file(tmp_path, ["<html><table><tr><td>id</td></tr></table>"], name="page.xls"))
    with zipfile.ZipFile(tmp_path / "extract.zip", "w") as archive:
        archive.write(tmp_path / "plain.xlsx", "extract.csv")
    with refused("extract.zip", "archive"):
        opened(tmp_path / "extract.zip")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_terminal_that_is_not_utf_8(mnar, tmp_path, monkeypatch, encoding):
    path = text_file(tmp_path, [["id", "SpO₂", "病棟"], *ROWS])
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), encoding))
        ran = mnar("check", path)
    terminal.flush()
    assert (ran.code, b"SpO?" in terminal.buffer.getvalue(), ran.text) == (0, True, "")


@settings(max_examples=50)
@given(st.integers(0, 2**16), st.integers(8, 40), st.booleans())
def test_no_patient_of_an_ordinary_table_is_left_out(tmp_path_factory, seed, n, with_id):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "ordinary.csv"
    table = pd.DataFrame(rng.normal(80, 12, (n, 4)).round(rng.integers(2))).add_prefix("x")
    table = table.mask(rng.random(table.shape) < [0.1, 0, 0.3, 0.3])
    table.set_axis([f"P{k}" for k in range(n)]).rename_axis("id").to_csv(path, index=with_id)
    assert patients(path) == n


def test_a_rare_level_that_starts_like_a_summary_is_kept(tmp_path):
    rows = [[kind, p] for kind, p in zip(["Knee"] * 23 + ["Total hip"], PULSE, strict=True)]
    assert patients(text_file(tmp_path, [["joint", "pulse"], *rows])) == N
