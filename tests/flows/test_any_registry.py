"""What holds for every registry: no row breaks its spec, and order and format change nothing."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.direct import run
from tests.helpers import backdate, manifest, read, refreshed
from tests.registries import random_registry
from tests.stages import gated, in_partitions_of, partition_count, without_report

pytestmark = pytest.mark.slow

ESTIMATES = ("coefficients", "coefficients_full", "mechanisms", "sensitivity", "draw_summary")
OF_ROWS = ("imputed", "draws/mnar_draw=1/part-0", "predictions", "outliers")
WRITERS = {
    "parquet": lambda table, path: table.to_parquet(path),
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}


def published(release):
    return [read(release, "imputed"), *map(pd.read_parquet, release.glob("draws/*/*.parquet"))]


def warnings_of(release):
    """Without the rows that they point to."""
    return [
        re.sub(r" Rows? \d[\d, ]*( and more)?\.$", "", w) for w in manifest(release)["warnings"]
    ]


def as_numbers(table):
    """A text file's ids and statuses stay text."""
    texts = {name: table[name].astype(float) for name in ("id", "pid", "y") if name in table}
    return table.assign(**texts).drop(columns="row", errors="ignore")


def assert_same_release(first, second, order):
    """`order` has the position in the first extract of each row of the second."""
    assert warnings_of(second) == warnings_of(first)
    assert manifest(second)["metrics"] == pytest.approx(manifest(first)["metrics"], abs=1e-6)
    for name in (*ESTIMATES, "summary", *["centres"] * (first / "centres.parquet").exists()):
        pd.testing.assert_frame_equal(read(second, name), read(first, name), atol=1e-6)
    for name in OF_ROWS:
        tables = read(second, name), read(first, name).iloc[order].reset_index(drop=True)
        pd.testing.assert_frame_equal(*map(as_numbers, tables), atol=1e-6, check_dtype=False)


@pytest.mark.parametrize("seed", range(4))
def test_no_row_breaks_the_spec_and_no_order_or_format_matters(tmp_path, seed):
    registry, rng = random_registry(seed), np.random.default_rng([seed, 1])
    listing = seed % 4 > 0  # or else all is inferred
    first = refreshed(tmp_path, registry.table, registry.spec(listing))
    for table in published(first) if listing else ():
        assert not (faults := registry.faults(table)), faults
    order, form = rng.permutation(len(registry.table)), rng.choice([*WRITERS])
    WRITERS[form](
        registry.table.iloc[order].reset_index(drop=True), path := tmp_path / f"extract.{form}"
    )
    with without_report():
        second = run("refresh", backdate(path), tmp_path / "other", tmp_path / "spec.toml").release
    assert_same_release(first, second, order)


@pytest.mark.parametrize("seed", [1, 2])
def test_nor_in_partitions(tmp_path, seed):
    registry = random_registry(seed, 400)
    order = np.random.default_rng(seed).permutation(400)
    whole = gated(tmp_path / "whole", registry.table, registry.spec())
    with in_partitions_of(150):
        cut = gated(tmp_path / "cut", registry.table.iloc[order], registry.spec())
        assert partition_count(tmp_path / "cut/extract.parquet") == 3
    assert [registry.faults(table) for table in published(cut)] == [[]] * 3
    assert_same_release(whole, cut, order)
