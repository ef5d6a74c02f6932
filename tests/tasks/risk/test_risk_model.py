"""The released risk model, and its validation."""

import numpy as np
import pytest

from tests.helpers import QUICK, read, refreshed, registry, warned
from tests.stages import analysed, ingested, out_of_fold

OPTIONS = {"id": "patient", "outcome": "died"}


@pytest.mark.slow
def test_separation_is_published_with_a_warning(tmp_path):
    table = registry().assign(autopsy=lambda t: t["died"] * (np.arange(400) % 4 == 0))
    release = refreshed(tmp_path, table, "[columns.autopsy]\n[columns.pulse]\n" + QUICK, **OPTIONS)
    row = read(release, "coefficients_full").set_index("term").loc["autopsy"]
    assert row["penalised"]
    assert 0 < row["estimate"] < 10
    assert [
        m for (check, _), m in warned(release).items() if check == "separation" and "autopsy" in m
    ]


def test_excluded_outliers_stay_out_of_the_fit_but_are_evaluated(tmp_path):
    table = registry()
    rows = table.index[table["died"] == 0][:3]
    table.loc[rows, "lactate"] = 400.0
    spec = '[columns.lactate]\n[imputation]\noutliers = "{}"\ndraws = 0\n'
    spec += '[model]\nfolds = 2\ncriterion = "none"'
    kept, excluded = (
        analysed(tmp_path / rule, table, spec.format(rule), **OPTIONS)
        for rule in ("keep", "exclude")
    )
    slope = {
        r: read(r, "coefficients").set_index("term")["estimate"]["lactate"]
        for r in (kept, excluded)
    }
    assert slope[kept] < 0.1 < 0.5 < slope[excluded]
    assert [
        m
        for (check, _), m in warned(kept).items()
        if check == "influential_outliers" and "lactate" in m
    ]
    assert read(excluded, "predictions")["out_of_fold_probability"].notna().all()


def test_a_fold_never_sees_its_own_rows(tmp_path):
    registry().to_parquet(tmp_path / "extract.parquet")
    extract = ingested(tmp_path / "extract.parquet", **OPTIONS)
    patients = extract.patients()
    folds, before = out_of_fold(extract.spec, patients)
    first, *others = np.flatnonzero(folds == 0)
    # Folds are cut from each outcome's rows in order, so these changes move nobody to another.
    early = np.flatnonzero(np.arange(len(folds)) < np.argmax(folds > 0))
    patients.outcome[early] = np.random.default_rng(0).permutation(patients.outcome[early])
    patients.values[others, :4] *= 3
    again, after = out_of_fold(extract.spec, patients)
    assert (again == folds).all()
    assert after[first] == pytest.approx(before[first], abs=1e-12)
    assert not np.allclose(after[others], before[others])
