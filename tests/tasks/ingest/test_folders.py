"""A folder gives all of its rows once, or is refused."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from expectations.errors import AbsentExtractError, ExtractError, TransientError
from tasks.ingest.arrival import await_extract
from tasks.ingest.readers import input_hash, open_extract
from tests.tasks.ingest.exports import columns, mentions, refused

NOON = dt.datetime(2024, 1, 31, 12)
AT_NOON = NOON.replace(tzinfo=dt.UTC)


def write(path, **arrays):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(arrays), path)
    return path


@pytest.fixture
def years(tmp_path):
    for k, folder in enumerate(["x/year=2022", "x/year=2023", "archive/2024"]):
        write(tmp_path / folder / "part-0.parquet", n=range(200 * k, 200 * k + 200))
    (tmp_path / "x/year=2024").symlink_to(tmp_path / "archive/2024")
    return tmp_path / "x"


def test_a_linked_partition_is_read_hashed_and_watched(years):
    assert columns(years)["n"] == [*range(600)]
    before, arrived = input_hash(years), await_extract(years, 0)
    write(years / "year=2024/part-0.parquet", n=[1])
    assert input_hash(years) != before
    with refused("x", error=TransientError):
        arrived.confirm_unchanged()


@pytest.mark.parametrize(
    ("target", "error", "named"),
    [
        ("gone", AbsentExtractError, "year=2025"),
        ("x/year=2023", ExtractError, "year=2023"),
        ("x", ExtractError, "year=2025"),
    ],
)
def test_a_link_that_loses_or_repeats_rows(years, target, error, named):
    (years / "year=2025").symlink_to(years.parent / target)
    with refused("year=2025", named, error=error):
        open_extract(years)


def test_a_partition_that_cannot_be_read(years, monkeypatch):
    """The tests may run as root, whom no mode stops."""
    listing = Path.iterdir

    def denying(folder):
        if folder.name == "year=2023":
            raise PermissionError(13, "Permission denied", str(folder))
        return listing(folder)

    monkeypatch.setattr(Path, "iterdir", denying)
    with refused("year=2023", error=AbsentExtractError):
        open_extract(years)


def test_a_file_of_another_format_is_named(years):
    (years / "README.md").write_text("Ours")
    assert not open_extract(years).notes
    (years / "year=2023/part-1.csv").write_text("n\n1\n")
    assert [
        (note.kind, mentions(note, "year=2023/part-1.csv")) for note in open_extract(years).notes
    ] == [("files_left_out", True)]


@pytest.mark.parametrize(
    ("kind", "log", "data"),
    [
        ("Delta", "_delta_log/0.json", "year=2024"),
        ("Hudi", ".hoodie/hoodie.properties", "year=2024"),
        ("Iceberg", "metadata/v1.metadata.json", "data/year=2024"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(tmp_path, kind, log, data):
    part = write(tmp_path / "table" / data / "0.parquet", n=[1])
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).write_text("{}")
    for folder in (tmp_path, tmp_path / "table", part.parent):
        with refused(kind):
            open_extract(folder)


def category(prefix):
    return pa.array(pd.Categorical([f"{prefix}{k}" for k in range(100)]))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (category("a"), category("b"), [f"{p}{k}" for p in "ab" for k in range(100)]),
        (category("a")[:1], pa.array(["b"], pa.large_string()), ["a0", "b"]),
        (pa.nulls(1, pa.string()), pa.array([2.5]), [None, 2.5]),
        (pa.array(["a"]), pa.array([float("nan")]), ["a", None]),
        (pa.nulls(1, pa.int32()), pa.array([NOON]), [None, NOON]),
        (pa.array([True]), pa.nulls(1, pa.timestamp("s")), [True, None]),
        (
            pa.array([AT_NOON], pa.timestamp("us", "UTC")),
            pa.array([AT_NOON], pa.timestamp("ms", "+00:00")),
            [AT_NOON] * 2,
        ),
        (pa.array([2**40]), pa.array([Decimal("1.25")]), [2**40, Decimal("1.25")]),
        (pa.array([2]), pa.array([0.1]), [2, 0.1]),
        (pa.array([Decimal("0.1")]), pa.array([0.2]), [0.1, 0.2]),
        (
            pa.array([dt.datetime(9999, 12, 31)], pa.timestamp("ms")),
            pa.array([pd.Timestamp(NOON) + pd.Timedelta(1, "ns")], pa.timestamp("ns")),
            [dt.datetime(9999, 12, 31), NOON],
        ),
        (pa.array([NOON.date()]), pa.array([NOON]), [NOON.replace(hour=0), NOON]),
        (
            pa.array([dt.timedelta(1)], pa.duration("s")),
            pa.array([dt.timedelta(2)], pa.duration("us")),
            [dt.timedelta(1), dt.timedelta(2)],
        ),
        (
            pa.array([NOON.time()], pa.time32("ms")),
            pa.array([NOON.time()], pa.time64("us")),
            [NOON.time()] * 2,
        ),
        (pa.array([b"a"]), pa.array(["b"]), ["a", "b"]),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_parts_that_differ_harmlessly(tmp_path, first, second, expected, step):
    for k, cells in enumerate([first, second][::step]):
        write(tmp_path / f"part-{k}.parquet", x=cells, n=pa.repeat(0, len(cells)))
    cut = len(first) * (step < 0)
    assert open_extract(tmp_path).table()["x"].to_pylist() == expected[cut:] + expected[:cut]


@pytest.mark.parametrize(
    ("first", "second"), [([NOON], [AT_NOON]), (["a"], [1]), ([2**60 + 1], [0.5])]
)
def test_parts_that_differ_in_meaning_are_not_called_damaged(tmp_path, first, second):
    write(tmp_path / "0.parquet", x=first)
    write(tmp_path / "1.parquet", x=second)
    with refused("'x'"):
        open_extract(tmp_path).table()


def test_a_column_may_be_added_but_not_renamed(tmp_path):
    for site in "ab":
        write(tmp_path / site / "part-1.parquet", n=[1])
        write(tmp_path / site / "part-2.parquet", crp=[2.5], n=[2])
    source = open_extract(tmp_path)
    assert source.table().to_pydict() == {"n": [1, 2] * 2, "crp": [None, 2.5] * 2}
    assert [(note.kind, note.column) for note in source.notes] == [("absent_from_parts", "crp")]
    write(tmp_path / "c/part-1.parquet", CRP=[2.5], n=[2])
    with refused("crp"):
        open_extract(tmp_path)
