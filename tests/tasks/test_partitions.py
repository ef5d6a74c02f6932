"""Whatever the files look like, partitions and groups lose and move no row."""

import gc
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from expectations.spec import Spec
from tasks.cohort import Cohort
from tasks.ingest import stored_rows
from tasks.ingest.patients import Patients
from tasks.ingest.readers import open_extract
from tasks.ingest.row_order import row_order
from tasks.ingest.stored_rows import read_rows
from tasks.partitions import Partitioned, PartitionStore, held
from tests.direct import CopyingExecutor


def in_partitions(size, **settings):
    """Without the spec's check, which wants a thousand rows in each."""
    spec = Spec(**settings)
    return spec.model_copy(update={"refresh": spec.refresh.model_copy(update={"part_rows": size})})


def listed(rows):
    return [row for table in rows.tables.map(pa.Table.to_pylist) for row in table]


@given(
    st.lists(st.integers(0, 300), min_size=1, max_size=6),
    st.integers(30, 400),
    st.integers(1, 400),
    st.booleans(),
)
def test_partitions_are_the_extract_and_groups_share_it_out(sizes, size, row_group, on_disk):
    sizes[0] += 20
    with tempfile.TemporaryDirectory() as name:
        folder, n = Path(name), 0
        for k, rows in enumerate(sizes):
            index = pd.RangeIndex(n, n := n + rows, name="n")
            part = pd.DataFrame({"kind": pd.Categorical([f"{k}"] * rows, [f"{k}"])}, index)
            (folder / f"extract/year={k}").mkdir(parents=True)
            part.to_parquet(folder / f"extract/year={k}/0.parquet", row_group_size=row_group)
        source, spec = open_extract(folder / "extract"), in_partitions(size, id="n")
        store = PartitionStore(CopyingExecutor(), folder / "store" if on_disk else None)
        rows, whole = read_rows(source, spec, store), source.table().to_pylist()
        assert listed(rows) == whole
        assert np.diff(rows.ends).tolist() == [*rows.tables.map(len)]
        assert np.diff(rows.ends).max() <= size
        order = row_order(source.table(), spec)
        groups = rows.shuffled([0, n // 3, n], rows.tables.store)
        assert listed(groups) == [whole[row] for row in order]
        assert [*groups.tables.map(len)] == [n // 3, n - n // 3]
        table, by_rank = rows.sample(ranks := np.array([0, 7, n - 1]))
        assert table["n"].to_pylist() == sorted(order[ranks])
        assert table.take(by_rank)["n"].to_pylist() == [*order[ranks]]


@pytest.mark.parametrize("count", [2, 5, 8, 74])
def test_no_cycle_in_the_rows_lands_in_one_group(count, tmp_path):
    """Even where so many rows are alike that their hashes are too."""
    rows = np.arange(n := 1000 * count)
    table = pa.table({f"{k}": rows // k % 2 for k in {1, 2, 16, 8 * count, n // 2}})
    pq.write_table(table, tmp_path / "x.parquet")
    stored = read_rows(open_extract(tmp_path / "x.parquet"), Spec(), store := PartitionStore())
    for group in stored.shuffled([*range(0, n + 1, 1000)], store).tables.map(pa.Table.to_pandas):
        assert len(group) == 1000
        assert (group.mean() - 0.5).abs().max() < 0.07


@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_only_a_long_extract_goes_to_disk(name, tmp_path, monkeypatch):
    table = pd.DataFrame({"id": range(5000), "x": range(5000)})
    getattr(table, f"to_{name[2:]}")(tmp_path / name, index=False)

    def layout(spec):
        store = PartitionStore(folder=tmp_path / "store")
        rows = read_rows(open_extract(tmp_path / name), spec, store)
        return len(rows.tables), bool([*tmp_path.glob("store/*")])

    assert layout(Spec()) == layout(in_partitions(5000)) == (1, False)
    assert layout(in_partitions(2000)) == (3, True)
    for key, value in {"HELD_CELLS": 9999, "PARTITION_CELLS": 2000, "LEAST_ROWS": 10}.items():
        monkeypatch.setattr(stored_rows, key, value)
    assert layout(Spec()) == (5, True)


def test_a_derived_partition_is_private_and_removed_once_unused(tmp_path):
    store = PartitionStore(folder=tmp_path / "store")
    doubled, sizes = Partitioned(store, ["ab".upper, "c".upper]).derived(lambda s: (s * 2, len(s)))
    second = doubled.only([1])
    assert (sizes, [*doubled.map(str.lower)]) == ([2, 1], ["abab", "cc"])
    assert store.folder.stat().st_mode & 0o077 == 0
    del doubled
    assert [*second.map(len)] == [2]
    del second
    gc.collect()
    assert not [*store.folder.iterdir()]


@given(st.integers(0, 2**16), st.integers(1, 60), st.integers(1, 5))
def test_a_cohort_in_groups_is_its_patients(seed, training_rows, count):
    rng, n = np.random.default_rng(seed), 50
    values, centres = rng.normal(size=(n, 2)), pd.Categorical(rng.choice([*"abcdefgh"], n))
    everyone = Patients(values, rng.random(n), {1: np.arange(n) == 40}, centres=centres)
    ends, rare = [n * k // count for k in range(count + 1)], np.array([45])
    groups = [everyone[first:last] for first, last in pairwise(ends)]
    # As when each is read alone: it knows only its own centres and kinds of cell.
    groups = [
        Patients(
            g.values,
            g.outcome,
            {j: marks for j, marks in g.not_applicable.items() if marks.any()},
            centres=g.centres.remove_unused_categories(),
        )
        for g in groups
    ]
    partitions = Partitioned(PartitionStore(), [*map(held, groups)])
    cohort = Cohort(everyone.observed, centres, np.arange(n), partitions, ends, training_rows, rare)
    rows = np.flatnonzero((rng.random(n) < 0.7) | (np.arange(n) == 40))
    some, gathered = cohort[rows], cohort[rows].gathered()
    assert np.array_equal(gathered.values, values[rows])
    assert [*gathered.centres] == [*some.centres] == [*centres[rows]]
    assert np.array_equal(gathered.not_applicable[1], rows == 40)
    assert np.array_equal(some.by_row(lambda patients: patients.outcome), some.outcome)
    sampled = np.union1d(rows[:training_rows], np.intersect1d(rows, rare))
    assert np.array_equal(some.sample.values, values[sampled])
    X = some.design(lambda patients: (pd.DataFrame(patients.values), None))
    assert np.array_equal(np.vstack([*X.map(lambda matrix, _: matrix)]), values[rows])
    assert np.array_equal(np.concatenate(X.rows), np.arange(len(rows)))
