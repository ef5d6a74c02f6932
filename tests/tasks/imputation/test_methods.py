"""Every method gives a full release of a real table."""

from typing import get_args

import pytest

from expectations.errors import UsageError
from expectations.spec import Method
from mnar_kernels.notes import NOT_CONVERGED, has_kind
from tests.direct import run
from tests.helpers import (
    QUICK,
    assert_whole,
    backdate,
    manifest,
    read,
    real,
    refreshed,
    registry,
)

COLUMNS = [
    "age",
    "race",
    "dzclass",
    "edu",
    "meanbp",
    "hrt",
    "wblc",
    "pafi",
    "alb",
    "bili",
    "crea",
    "ph",
]


@pytest.mark.parametrize("method", get_args(Method))
@pytest.mark.slow
def test_a_full_release_of_support(tmp_path, method):
    source = real("support").sample(2000, random_state=0, ignore_index=True)
    source.to_parquet(path := tmp_path / "support.parquet")
    (tmp_path / "spec.toml").write_text(QUICK + "".join(f"[columns.{c}]\n" for c in COLUMNS))
    options = {"outcome": "hospdead", "mnar": ["alb"], "spec": str(tmp_path / "spec.toml")}
    result = run("refresh", backdate(path), tmp_path / "out", method=method, **options)
    assert not has_kind(result.warnings, NOT_CONVERGED)
    release = result.release
    assert_whole(release)
    imputed, cells = read(release, "imputed"), read(release, "cells").dropna(subset="value")
    assert imputed[COLUMNS].notna().all(axis=None)
    assert imputed.where(source.notna()).equals(source)
    assert cells["value"].between(cells["lower"], cells["upper"]).all()
    for name, part in cells.groupby("column"):
        assert part["value"].min() >= 0
        assert abs(part["value"].mean() - source[name].mean()) < 1.5 * source[name].std()
    notes = manifest(release)["notes"].get("imputation", [])
    borrowed = any(all(word in note for word in (method, "intervals", "draws")) for note in notes)
    assert borrowed == (method != "gaussian")


def test_an_mnar_method_needs_a_declared_column(tmp_path):
    with pytest.raises(UsageError, match="--mnar") as refusal:
        refreshed(tmp_path, registry(), method="ppca-mnar")
    assert refusal.value.exit_code == 2
