"""The released risk model, and its validation."""

import numpy as np
import pytest

from tasks.ingest.loading import ingest
from tasks.ingest.resolution import Request
from tasks.risk import validation
from tests.helpers import manifest, read, refreshed, registry

pytestmark = pytest.mark.slow
OPTIONS = {"id": "patient", "outcome": "died"}


def test_separation_is_published_with_a_warning(tmp_path):
    table = registry().assign(autopsy=lambda t: t["died"] * (np.arange(400) % 4 == 0))
    release = refreshed(tmp_path, table, "[columns.autopsy]\n[columns.pulse]", **OPTIONS)
    row = read(release, "coefficients_full").set_index("term").loc["autopsy"]
    assert row["penalised"]
    assert 0 < row["estimate"] < 10
    assert any("Separation" in w and "autopsy" in w for w in manifest(release)["warnings"])


def test_excluded_outliers_stay_out_of_the_fit_but_are_evaluated(tmp_path):
    table = registry()
    rows = table.index[table["died"] == 0][:3]
    table.loc[rows, "lactate"] = 400.0
    spec = '[columns.lactate]\n[imputation]\noutliers = "{}"\n[model]\ncriterion = "none"'
    kept, excluded = (
        refreshed(tmp_path / rule, table, spec.format(rule), **OPTIONS)
        for rule in ("keep", "exclude")
    )
    slope = {
        r: read(r, "coefficients").set_index("term")["estimate"]["lactate"]
        for r in (kept, excluded)
    }
    assert slope[kept] < 0.1 < 0.5 < slope[excluded]
    assert any("would move the coefficient of lactate" in w for w in manifest(kept)["warnings"])
    assert read(excluded, "predictions")["out_of_fold_probability"].notna().all()


def test_a_fold_never_sees_its_own_rows(tmp_path):
    registry().to_parquet(tmp_path / "extract.parquet")
    extract = ingest(tmp_path / "extract.parquet", Request(**OPTIONS)).extract
    patients = extract.patients()
    test = validation.folds(extract.spec, patients)[0]
    before = validation.predict_fold(extract.spec, patients, test)
    patients.outcome[test] = 1 - patients.outcome[test]
    patients.values[test[1:], :4] *= 3
    assert validation.predict_fold(extract.spec, patients, test)[0] == pytest.approx(
        before[0], abs=1e-12
    )
