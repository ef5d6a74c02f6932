"""A guess about one column never changes another."""

import csv
import gzip
import io

import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from expectations.errors import ExtractError
from expectations.spec import Spec
from tasks.ingest.resolution import Request
from tasks.quality import describe
from tests.tasks.ingest.exports import (
    IDS,
    N,
    columns,
    kinds,
    mentions,
    one_column,
    opened,
    refused,
    text_file,
)

GRAVITY = [1.003 + 0.002 * k for k in range(N)]
WRITTEN = [f"{value:.3f}" for value in GRAVITY]


def beside(folder, other, delimiter=","):
    cells = (other * N)[:N]
    return text_file(
        folder,
        [["gravity", "other"], *([a, f'"{b}"'] for a, b in zip(WRITTEN, cells, strict=True))],
        delimiter,
    )


@pytest.mark.parametrize(
    "other",
    [
        ["1", "2", "3", "1,3"],
        ["1,2", "2,4", "1,2,4"],
        ["1", "2", "4", "2,5"],
        ["7", "12", "40", "36,6"],
        ["1,5", "2,25", "see notes", "ask"],
    ],
    ids=["ticks", "only lists", "a rare tick", "one slip", "not numbers throughout"],
)
def test_other_columns_commas_leave_a_column_alone(tmp_path, other):
    assert columns(beside(tmp_path, other))["gravity"] == pytest.approx(GRAVITY)


def test_ticks_are_carried_unless_the_spec_asks_for_numbers(tmp_path):
    path = beside(tmp_path, ["1", "2", "3", "1,3"])
    assert kinds(opened(path)) == {("list_of_codes", "other")}
    assert columns(path)["other"][3] == "1,3"
    assert columns(path, columns={"other": {"type": "continuous"}})["other"][3] == 1.3
    assert kinds(opened(path, columns={"other": {}})) == {("list_of_codes", "other")}


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [
        ([*WRITTEN, "1,3"], ","),
        (["850", "920", "1.250", "3.400"], ","),
        (["1", "2", "3", "1,3"], ";"),
    ],
    ids=["a slip in the same column", "grams with a thousands point", "ticks or tenths"],
)
def test_what_could_be_read_two_ways_is_refused(tmp_path, cells, delimiter):
    with refused("x", "decimal"):
        opened(one_column(tmp_path, cells, delimiter=delimiter))


def test_each_column_can_have_its_own_mark(tmp_path):
    path = beside(tmp_path, ["36,6", "37,25"])
    with refused("gravity"):
        opened(path)
    found = columns(path, columns={"gravity": {"decimal": "."}, "other": {}})
    assert (found["gravity"][0], found["other"][:2]) == (1.003, [36.6, 37.25])


@pytest.mark.parametrize("second", ["1,25", "1,125"], ids=["two cells show it", "only one does"])
def test_a_later_batch_follows_its_own_column(tmp_path, second):
    rows = [["a", "b"], ["0,5", "0.5"], [second, "0.25"], *[["1,125", "2.5"]] * 2100]
    path = text_file(tmp_path, rows, ";")
    describe.check(path, Request(Spec(refresh={"part_rows": 1000})), tmp_path / "seen.parquet")
    assert set(pd.read_parquet(tmp_path / "seen.parquet")["a"]) == {
        0.5,
        float(second.replace(",", ".")),
        1.125,
    }


@st.composite
def tables(draw):
    n, table = draw(st.integers(4, 14)), {}
    for j in range(draw(st.integers(1, 4))):
        digits, most = draw(st.integers(0, 4)), draw(st.sampled_from([3, 50, 999, 5000, 10**7]))
        scale = 10**digits
        numbers = st.integers(draw(st.sampled_from([0, scale, -most * scale])), most * scale)
        cells = draw(
            st.lists(numbers.map(lambda k, s=scale: k / s) | st.none(), min_size=n, max_size=n)
        )
        table[f"x{j}"] = digits, cells
    words = st.sampled_from(["Réa", "north, upper", 'the "new" ward', "a;b", "south"])
    return table, draw(st.lists(words, min_size=n, max_size=n))


# The thousands separator and the decimal mark. Between commas, a point is always the decimal mark.
MARKS = [("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")]
DIALECTS = [(d, m) for d in ",;\t|" for m in MARKS if (d, m[0]) != (",", ".")]


@pytest.mark.slow
@settings(max_examples=120)
@given(
    tables(),
    st.sampled_from(DIALECTS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "NA"]),
    st.booleans(),
)
def test_any_table_in_any_dialect_comes_back_equal_or_is_refused(
    tmp_path_factory, drawn, dialect, encoding, end, quoting, gap, packed
):
    (numbers, wards), (delimiter, marks) = drawn, dialect
    ids, swap = IDS[: len(wards)], str.maketrans({",": marks[0], ".": marks[1]})
    cells = [
        [gap if v is None else f"{v:,.{digits}f}".translate(swap) for v in values]
        for digits, values in numbers.values()
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows([["id", *numbers, "ward"], *zip(ids, *cells, wards, strict=True)])
    path, data = tmp_path_factory.getbasetemp() / "any.csv", text.getvalue().encode(encoding)
    path.write_bytes(gzip.compress(data) if packed else data)
    try:
        found = columns(path, columns={name: {"type": "continuous"} for name in numbers})
    except ExtractError as refusal:
        event("refused")
        assert mentions(refusal, "decimal")  # noqa: PT017  refusing is one of two right answers
        return
    assert found == {"id": ids, **{n: values for n, (_, values) in numbers.items()}, "ward": wards}


def test_thousands_among_hundreds(tmp_path):
    assert columns(one_column(tmp_path, ["1,200", "950", "300"]))["x"] == [1200, 950, 300]
