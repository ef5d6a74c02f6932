"""Every method gives a full release of a real table."""

from typing import get_args

import pytest

from expectations.spec import Method
from tests.helpers import assert_whole, latest, manifest, read, real, shared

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
def test_a_full_release_of_support(mnar, tmp_path, method):
    spec = "[model]\nfolds = 2\n[imputation]\ndraws = 1\n"
    (tmp_path / "spec.toml").write_text(spec + "".join(f"[columns.{c}]\n" for c in COLUMNS))
    extract, flags = shared("data/support.parquet"), ["--outcome", "hospdead", "--mnar", "alb"]
    ran = mnar(
        "refresh",
        extract,
        "--out",
        tmp_path,
        "--spec",
        tmp_path / "spec.toml",
        "--method",
        method,
        *flags,
    )
    assert ran.code == 0, ran.text
    assert "did not converge" not in ran.text
    release, source = latest(tmp_path), real("support")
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
