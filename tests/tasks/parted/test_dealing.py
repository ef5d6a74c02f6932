"""Whatever the files look like, dealing loses and moves no row."""

import gc
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from expectations.spec import Spec
from tasks.ingest.readers import open_extract
from tasks.ingest.resolution import Request
from tasks.ingest.row_order import row_order
from tasks.parted import dealing
from tasks.parted.dealing import deal, part_count
from tasks.parted.shelf import Shelf, Shelved


@given(
    st.lists(st.integers(0, 300), min_size=1, max_size=6), st.integers(2, 7), st.integers(1, 400)
)
def test_stretches_are_the_extract_and_parts_share_it_out(sizes, count, group):
    sizes[0] += 20
    with tempfile.TemporaryDirectory() as name:
        folder, first = Path(name), 0
        for k, size in enumerate(sizes):
            rows = pd.RangeIndex(first, first := first + size, name="n")
            part = pd.DataFrame({"kind": pd.Categorical([f"{k}"] * size, [f"{k}"])}, rows)
            (folder / f"extract/year={k}").mkdir(parents=True)
            part.to_parquet(folder / f"extract/year={k}/0.parquet", row_group_size=group)
        source = open_extract(folder / "extract")
        dealt = deal(source, Spec(id="n"), count, Shelf(folder / "shelf"))
        whole = source.table().to_pylist()
        assert [row for own in dealt.stretches.map(pa.Table.to_pylist) for row in own] == whole
        order = row_order(source.table(), Spec(id="n"))
        for k, part in enumerate(dealt.parts.map(pa.Table.to_pylist)):
            assert part == [whole[row] for row in order[k::count]]
        ranks = np.array([0, 7, first - 1])
        assert pa.concat_tables(dealt.rows(ranks))["n"].to_pylist() == [*order[ranks]]
        pieces = dealt.layout.by_stretch(dealt.first_part(), 0)
        assert [n for own in pieces for n in own["n"].to_pylist()] == sorted(order[::count])


@pytest.mark.parametrize("count", [2, 5, 8, 74])
def test_no_cycle_in_the_rows_lands_in_one_part(count, tmp_path):
    """Even where so many rows are alike that their hashes are too."""
    rows = np.arange(n := 1000 * count)
    table = pa.table({f"{k}": rows // k % 2 for k in {1, 2, 16, 8 * count, n // 2}})
    pq.write_table(table, tmp_path / "x.parquet")
    dealt = deal(open_extract(tmp_path / "x.parquet"), Spec(), count, Shelf(tmp_path / "shelf"))
    for part in dealt.parts.map(pa.Table.to_pandas):
        assert len(part) == 1000
        assert (part.mean() - 0.5).abs().max() < 0.07


def test_only_a_long_parquet_extract_has_parts(tmp_path, monkeypatch):
    table = pa.table({"id": range(5000), "x": range(5000)})
    pq.write_table(table, path := tmp_path / "a.parquet")
    pq.write_table(table.append_column("redcap_event_name", table["x"]), tmp_path / "r.parquet")
    table.to_pandas().to_csv(tmp_path / "a.csv")
    asked = Request(Spec(refresh={"part_rows": 2000}))
    assert part_count(path, Request()) == 1
    assert [part_count(tmp_path / n, asked) for n in ("a.parquet", "r.parquet", "a.csv")] == [
        3,
        1,
        1,
    ]
    for name, value in {"HELD_CELLS": 9999, "PART_CELLS": 2000, "LEAST_ROWS": 10}.items():
        monkeypatch.setattr(dealing, name, value)
    assert part_count(path, Request()) == 5


def test_a_derived_part_is_private_and_removed_once_unused(tmp_path):
    shelf = Shelf(tmp_path / "shelf")
    doubled, sizes = Shelved(shelf, ["ab".upper, "c".upper]).derived(lambda s: (s * 2, len(s)))
    second = doubled.only([1])
    assert (sizes, [*doubled.map(str.lower)]) == ([2, 1], ["abab", "cc"])
    assert shelf.folder.stat().st_mode & 0o077 == 0
    del doubled
    assert [*second.map(len)] == [2]
    del second
    gc.collect()
    assert not [*shelf.folder.iterdir()]
