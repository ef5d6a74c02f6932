"""What holds for every registry: no row breaks its spec, and order and format change nothing."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tasks.parted import dealing

from tests.direct import run
from tests.helpers import backdate, manifest, read, refreshed
from tests.registries import random_registry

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


def check_registry(folder, seed):
    registry, rng = random_registry(seed), np.random.default_rng([seed, 1])
    listing = seed % 4 > 0  # or else all is inferred
    first = refreshed(folder, registry.table, registry.spec(listing))
    for table in published(first) if listing else ():
        assert not (faults := registry.faults(table)), faults
    order, form = rng.permutation(len(registry.table)), rng.choice([*WRITERS])
    WRITERS[form](
        registry.table.iloc[order].reset_index(drop=True), path := folder / f"extract.{form}"
    )
    second = run("refresh", backdate(path), folder / "other", folder / "spec.toml").release
    assert_same_release(first, second, order)


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_no_row_breaks_the_spec_and_no_order_or_format_matters(tmp_path_factory, seed):
    check_registry(tmp_path_factory.mktemp("registry"), seed)


def check_in_parts(folder, seed):
    registry = random_registry(seed, 600)
    order = np.random.default_rng(seed).permutation(600)
    first = refreshed(folder / "first", registry.table, registry.spec())
    second = refreshed(folder / "second", registry.table.iloc[order], registry.spec())
    assert "parts" in manifest(first)["notes"]
    assert [registry.faults(table) for table in published(first)] == [[]] * 3
    assert_same_release(first, second, order)


@pytest.mark.parametrize("seed", [1, 2])
def test_nor_in_parts(tmp_path, monkeypatch, seed):
    for name, value in {"HELD_CELLS": 0, "PART_CELLS": 0, "LEAST_ROWS": 200}.items():
        monkeypatch.setattr(dealing, name, value)
    check_in_parts(tmp_path, seed)
