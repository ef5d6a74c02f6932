"""An ordinary file gives the same result as a clean one; an ambiguous one names the key."""

import datetime
import gzip
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from expectations.spec import Spec
from tasks.ingest import loading
from tasks.ingest.numbers import as_text, parse_numbers
from tasks.ingest.readers import limits, open_extract
from tasks.ingest.resolution import Request
from tasks.quality import describe
from tests.helpers import registry, shared
from tests.tasks.ingest.exports import in_partitions, mentions, refused

CLEAN = (
    registry(n=80)
    .replace({"north": "Réanimation", "south": "Süd"})
    .assign(volume=np.arange(80) * 77.25 + 800)
)


def understood(path, **spec):
    return loading.ingest(path, Request(Spec.model_validate(spec) if spec else None)).extract


def assert_clean(path, **spec):
    table = understood(path, **spec).table().to_pandas()
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False)


def written(tmp_path, content, name="extract.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def csv(table=CLEAN, **options):
    return table.to_csv(index=False, **options)


def grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return CLEAN.assign(volume=[f"{value:,.2f}".translate(marks) for value in CLEAN["volume"]])


FORMS = {
    "plain": csv(),
    "bom": csv().encode("utf-8-sig"),
    "utf-16 with tabs": csv(sep="\t").encode("utf-16"),
    "utf-16 without a mark": csv().encode("utf-16-be"),
    "German Excel": csv(grouped(".", ","), sep=";", decimal=",", lineterminator="\r\n").encode(
        "cp1252"
    ),
    "French spaces": csv(grouped("\u202f", ","), sep=";", decimal=","),
    "quoted thousands": csv(grouped(",", ".")),
    "quoted decimal commas": csv(decimal=","),
    "bars and old Mac line ends": csv(sep="|", lineterminator="\r"),
    "gzip": gzip.compress(csv().encode()),
    "title": "Registry export\nDate:;2024-01-31\n\n" + csv(sep=";"),
    "padded title": "Registry export" + ";" * 8 + "\n" + csv(sep=";"),
    "Excel's hint": "sep=;\n" + csv(sep=";"),
    "blank rows": csv().replace("\n", "\n\n,,,,,,,,\n  \n", 3),
    "blank columns": "".join(f",{line},,\n" for line in csv().splitlines()),
    "stray spaces": csv().replace(",", " , "),
    "units row": csv().replace("\n", "\n,years,bpm,mmHg,mmol/L,,,,mL\n", 1),
    "totals row": csv() + "Total,,,,,,,31,\n",
    "R's gaps": csv(
        CLEAN.astype({"pulse": object, "smoker": object}).fillna({"pulse": "NA", "smoker": "NA"})
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_it_is_really_exported(tmp_path, form):
    assert_clean(written(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a;b\n1.234;x\n2.500;y\n", "a decimal"),
        ('a,b\n"1,234",x\n7,y\n', "a decimal"),
        ("a,ville\n1,Москва\n2,Владивосток\n".encode("cp1251"), "encoding"),
        ("a,miasto\n1,Białystok\n2,Łódź\n".encode("cp1250"), "encoding"),
        ("1,2,3\n4,5,6\n", "header_row"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "4 2 3 delimiter"),
        ('a,b,c\n1,2,"x\n4,5,y\n7,8,z\n', "quotation"),
        (gzip.compress(csv().encode())[:-40], "gzip"),
        (bytes(range(256)) + bytes(200), "Parquet CSV"),
        (gzip.compress(b"1" * 2**23), "1,048,576 line"),
        (",".join(f"c{j}" for j in range(6000)) + "\n", "5,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_doubtful_text_is_refused(tmp_path, content, words):
    with refused(*words.split()):
        understood(written(tmp_path, content))


def test_the_named_keys_settle_it(tmp_path):
    path = written(tmp_path, "2024;1;2\nx;ville;b\n1.234;Москва;1\n2.500;Омск;2\n".encode("cp1251"))
    reading = {"encoding": "cp1251", "decimal": ",", "header_row": 2, "delimiter": ";"}
    table = understood(path, reading=reading).table()
    assert table.select([0, 1]).to_pydict() == {"x": [1234, 2500], "ville": ["Москва", "Омск"]}


def test_an_ambiguous_column_follows_the_rest_of_the_file(tmp_path):
    table = understood(written(tmp_path, "a;b\n1.234;0,5\n2.500;1,25\n")).table()
    assert table.to_pydict() == {"a": [1234, 2500], "b": [0.5, 1.25]}
    assert understood(written(tmp_path, "x\n1,5\n2,25\n3,5\n")).table()["x"].to_pylist() == [
        1.5,
        2.25,
        3.5,
    ]


@given(
    st.floats(-1e12, 1e12),
    st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
    st.sampled_from([1, 2, 4]),
)
def test_any_number_in_any_locale(number, marks, digits):
    text = f"{number:,.{digits}f}".translate(str.maketrans(",.", marks))
    assert parse_numbers(pa.array([text]), None)[0] == float(f"{number:.{digits}f}")
    assert parse_numbers(pa.array([as_text(round(number, 3))]), None)[0] == round(number, 3)


def test_codes_blank_only_their_own_cell_and_keep_their_reason(tmp_path):
    codes = ["NA", "NR", "NM", "ND", "IMP", ".", "?", "n/a", "<0.5", "> 30", "haemolysed"]
    table = pd.DataFrame(
        {"lab": [*codes, *(np.arange(49) / 4 + 1)], "region": ["NA", "None", "EU"] * 20}
    )
    extract = understood(written(tmp_path, csv(table)))
    cells = extract.cells["lab"]
    reasons = [*codes[:7], "not_applicable", "below_limit", "above_limit", "unreadable", "observed"]
    assert [cells.reasons[k] for k in cells.reason[:12]] == reasons
    assert extract.table()["region"].to_pylist() == table["region"].tolist()
    filled = extract.table(np.full((60, 2), [5.5, 0]))["lab"].to_pylist()
    assert filled[6:12] == [5.5, None, 0.25, 30, 5.5, 1]


def test_headers_levels_and_words_for_yes_match_the_spec(tmp_path):
    words = ["Oui", "NON", "ja", "nein", "TRUE", "false", "1", "0"]
    ward = [unicodedata.normalize("NFD", " RÉA"), "réa", "Bloc  2", "bloc 2"] * 2
    path = written(
        tmp_path, csv(pd.DataFrame({" Fumeur Actif ": words, "SERVICE": ward, "d": "01/02/2024"}))
    )
    columns = {"fumeur_actif": {"levels": ["no", "yes"]}, "service": {"levels": ["Réa", "Bloc 2"]}}
    assert understood(path, columns=columns).table().to_pydict() == {
        "Fumeur Actif": ["yes", "no"] * 4,
        "SERVICE": ["Réa", "Réa", "Bloc 2", "Bloc 2"] * 2,
        "d": ["01/02/2024"] * 8,
    }


def test_a_workbook_with_a_title_and_numbers_stored_as_text(tmp_path):
    mixed = CLEAN.astype(object)
    mixed.loc[::2, "lactate"] = CLEAN["lactate"].map(
        lambda v: str(v).replace(".", ","), na_action="ignore"
    )
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["Exported by the registry"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        mixed.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Registry export"
    assert_clean(tmp_path / "book.xlsx")


def test_a_choice_of_sheets_is_the_users(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        CLEAN[:5].to_excel(book, sheet_name="2023", index=False)
        CLEAN.to_excel(book, sheet_name="2024", index=False)
    with refused(2023, 2024, "sheet"):
        understood(tmp_path / "book.xlsx")
    for sheet in ("2024", 2):
        assert_clean(tmp_path / "book.xlsx", reading={"sheet": sheet})


def test_a_stray_far_cell_is_refused_before_it_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "a", 1
    book.save(tmp_path / "book.xlsx")
    with refused("50,000,000", "cells"):
        understood(tmp_path / "book.xlsx")
    with zipfile.ZipFile(tmp_path / "other.xlsx", "w") as archive:
        archive.writestr("a.txt", "no workbook")
    with refused("other.xlsx", "workbook"):
        understood(tmp_path / "other.xlsx")


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt", "sas7bdat"])
def test_statistical_packages(tmp_path, suffix):
    path, table = (
        tmp_path / f"extract.{suffix}",
        CLEAN.astype(dict.fromkeys(["patient", "ward", "smoker"], object)),
    )
    getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")(table, path)
    assert_clean(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with refused(path.name, {"sav": "SPSS", "dta": "Stata"}.get(suffix, "SAS")):
        understood(path)


@pytest.mark.parametrize(("suffix", "declined", "skipped"), [("sav", 99, 98), ("dta", "a", "b")])
def test_value_labels_and_the_files_own_missing_codes(tmp_path, suffix, declined, skipped):
    table = pd.DataFrame({"sex": [1, 2, 1, declined] * 5, "score": [3, skipped, 7, declined] * 5})
    labels = {"sex": {1: "male", 2: "female"}, "score": {skipped: "Not applicable"}}
    if suffix == "sav":
        codes = {"missing_ranges": {name: [{"lo": 98, "hi": 99}] for name in table}}
    else:
        codes = {"missing_user_values": {name: ["a", "b"] for name in table}}
    path = tmp_path / f"extract.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(table, path, variable_value_labels=labels, **codes)
    extract = understood(path)
    assert extract.table()[:4].to_pydict() == {
        "sex": ["male", "female", "male", None],
        "score": [3, None, 7, None],
    }
    assert extract.cells["score"].reason_counts() == {
        "not_applicable": 5,
        "99" if suffix == "sav" else ".a": 5,
    }
    by_number = understood(path, columns={"sex": {"levels": [1, 2]}})
    assert_array_equal(by_number.cells["sex"].values[:4], [0, 1, 0, np.nan])


@pytest.mark.slow
def test_parquets_own_test_files(mnar, tmp_path):
    files = sorted(shared("data/parquet-testing").glob("*.parquet"))
    assert len(files) == 19
    for file in files:
        mnar("check", file, "--to", tmp_path / file.name)
        found, stored = pq.read_table(tmp_path / file.name), pq.read_table(file)
        if file.name == "int96_from_spark.parquet":
            # 9999-12-31, and a date in the year 290000, overflow Arrow's default nanoseconds.
            assert found["a"].cast(pa.int64()).to_pylist()[2:] == [
                253402225200000000,
                1735599600000000,
                None,
                9089380393200000000,
            ]
            continue
        assert found.column_names == stored.column_names
        for name, column in zip(stored.column_names, stored.columns, strict=True):
            if "binary" in str(column.type) and found[name].type != column.type:
                # Impala stores text as bytes, and text that is all numbers is read as numbers.
                column = column.cast(pa.string()).cast(found[name].type)
            assert found[name].to_pylist() == [v if v == v else None for v in column.to_pylist()]
            assert found[name].type == column.type or pa.types.is_timestamp(column.type)


def test_hive_partitions_with_unlike_parts(tmp_path):
    parts = {
        "site=007/year=2023/part-2.parquet": pa.table(
            {"x": pa.array([1], pa.int8()), "y": pa.array([0.5], pa.float32())}
        ),
        "site=007/year=2023/part-10.parquet": pa.table({"y": [0.1], "x": [70_000]}),
        "site=St%20Luc/year=__HIVE_DEFAULT_PARTITION__/000000_0": pa.table(
            {"x": [2.5], "y": pa.nulls(1)}
        ),
    }
    for name, table in parts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table, tmp_path / name)
    (tmp_path / "_SUCCESS").touch()
    assert open_extract(tmp_path).table().to_pydict() == {
        "x": [1, 70_000, 2.5],
        "y": [0.5, 0.1, None],
        "site": ["007", "007", "St Luc"],
        "year": [2023, 2023, None],
    }
    pq.write_table(pa.table({"x": [1]}), tmp_path / "site=007/year=2023/part-3.parquet")
    with refused("part-3.parquet", "'y'"):
        open_extract(tmp_path)


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (pd.RangeIndex(5, 8, name="key"), [5, 6, 7]),
        (pd.Index(["a", "b", "c"], name="key"), ["a", "b", "c"]),
        (pd.Index([4, 9, 2]), None),
    ],
)
def test_a_pandas_index_and_nested_columns(tmp_path, index, first):
    columns = {
        "x": [1.5, None, 2.5],
        "visits": [[1], [], None],
        "seen": [datetime.date(2024, 1, 2)] * 3,
    }
    pd.DataFrame(columns, index=index).to_parquet(tmp_path / "extract.parquet")
    table = understood(tmp_path / "extract.parquet").table()
    assert table.to_pydict() == ({"key": first} if first else {}) | columns
    assert list(table.to_pandas()) == table.column_names


def test_limits_are_met_before_the_rows_are_read(tmp_path, monkeypatch):
    CLEAN.to_parquet(tmp_path / "extract.parquet")
    for limit, counted in (("MAX_LEVELS", "levels"), ("MAX_MODELLED_COLUMNS", "columns")):
        with monkeypatch.context() as patch, refused(2, counted):
            patch.setattr(limits, limit, 2) or understood(tmp_path / "extract.parquet")
    for limit, counted in (("MAX_CELLS", "cells"), ("MAX_UNPACKED_BYTES", "bytes")):
        with monkeypatch.context() as patch, refused(2, counted):
            patch.setattr(limits, limit, 2) or open_extract(tmp_path / "extract.parquet").table()


def test_a_gzipped_file_is_refused_only_if_it_is_long_and_packs_as_no_table_does(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    assert sum(map(len, open_extract(written(tmp_path, FORMS["gzip"])).batches())) == len(CLEAN)
    with refused("bytes"):
        open_extract(written(tmp_path, gzip.compress(b"a,b\n" + b"1,1\n" * 100_000)))


@pytest.mark.slow
def test_checking_in_batches_gives_the_same_findings(tmp_path, monkeypatch):
    table = registry(n=2000).astype({"age": float})
    table.loc[1990:, ["ward", "age", "pulse"]] = "west", 40.5, np.inf
    table.loc[1999, "patient"] = table.loc[0, "patient"]
    table.to_parquet(tmp_path / "extract.parquet")
    whole = describe.check(
        tmp_path / "extract.parquet", Request(id="patient"), tmp_path / "whole.parquet"
    )
    in_partitions(monkeypatch, 500)
    pieces = describe.check(
        tmp_path / "extract.parquet", Request(id="patient"), tmp_path / "pieces.parquet"
    )
    assert pieces.findings == whole.findings
    failed = {f.check: f.first_rows for f in pieces.findings if not f.passed}
    assert failed == {"unique_id": [0, 1999], "finite": list(range(1990, 2000))}
    assert pq.read_table(tmp_path / "pieces.parquet").equals(
        pq.read_table(tmp_path / "whole.parquet")
    )


def test_a_row_that_is_left_out_is_reported(mnar, tmp_path):
    said = mnar("check", written(tmp_path, FORMS["totals row"])).text
    assert any(mentions(line, "Warning", 82, "total") for line in said.splitlines())
