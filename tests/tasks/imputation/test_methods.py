"""Every method gives a full release of a real table."""

from typing import get_args

import pytest

from expectations.spec import Method
from mnar_kernels.notes import NOT_CONVERGED, has_kind
from tests.direct import run
from tests.helpers import assert_whole, manifest, read, real, shared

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
    spec = "[model]\nfolds = 2\n[imputation]\ndraws = 1\n"
    (tmp_path / "spec.toml").write_text(spec + "".join(f"[columns.{c}]\n" for c in COLUMNS))
    options = {"outcome": "hospdead", "mnar": ["alb"], "spec": str(tmp_path / "spec.toml")}
    result = run("refresh", shared("data/support.parquet"), tmp_path, method=method, **options)
    assert not has_kind(result.warnings, NOT_CONVERGED)
    release, source = result.release, real("support")
    assert_whole(release)
    imputed, cells = read(release, "imputed"), read(release, "cells").dropna(subset="value")
    assert imputed[COLUMNS].notna().all(axis=None)
    assert imputed.where(source.notna()).equals(source)
    assert cells["value"].between(cells["lower"], cells["upper"]).all()
    for name, part in cells.groupby("column"):
        assert part["value"].min() >= 0
        assert abs(part["value"].mean() - source[name].mean()) < 1.5 * source[name].std()
    notes = " ".join(manifest(release)["notes"].get("imputation", []))
    assert ("no intervals or draws of its own" in notes) == (method != "gaussian")


@pytest.mark.slow
def test_an_mnar_method_needs_a_declared_column(mnar, tmp_path):
    ran = mnar(
        "refresh", shared("data/support.parquet"), "--out", tmp_path, "--method", "ppca-mnar"
    )
    assert ran.code == 2
    assert "--mnar" in ran.text
