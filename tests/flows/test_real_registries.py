"""Whole refreshes of the real tables, with no spec."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from benchmarks.real_tables import TABLES
from tests.direct import run
from tests.helpers import (
    assert_whole,
    manifest,
    read,
    real,
    shared,
)
from tests.stages import analysed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=TABLES)
def case(request, tmp_path_factory):
    name, (id, outcome, _) = request.param, TABLES[request.param]
    path = shared(f"data/{name}.parquet")
    return name, run("refresh", path, tmp_path_factory.mktemp(name), id=id, outcome=outcome).release


def test_metrics_reach_the_target_and_match_scikit_learn(case):
    name, release = case
    _, outcome, target = TABLES[name]
    y, predictions, found = (
        real(name)[outcome],
        read(release, "predictions"),
        manifest(release)["metrics"],
    )
    assert predictions["probability"].between(0, 1).all()
    assert predictions["out_of_fold_probability"].isna().equals(y.isna())
    assert predictions["alert"].equals(predictions["probability"] > 1 / 6)
    p, y = predictions["out_of_fold_probability"].dropna(), y.dropna().isin([1, "Yes"])
    tn, fp, fn, _ = metrics.confusion_matrix(y, p > 1 / 6).ravel()
    assert found["auc"] >= target
    expected = {
        "auc": metrics.roc_auc_score(y, p),
        "brier": metrics.brier_score_loss(y, p),
        "sensitivity": metrics.recall_score(y, p > 1 / 6),
        "precision": metrics.precision_score(y, p > 1 / 6),
        "accuracy": metrics.accuracy_score(y, p > 1 / 6),
        "specificity": tn / (tn + fp),
        "loss": (5 * fn + fp) / 6 / len(y),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_observed_values_types_and_order_survive(case):
    name, release = case
    source, imputed, outcome = real(name), read(release, "imputed"), TABLES[name][1]
    pd.testing.assert_frame_equal(imputed.where(source.notna()), source, check_exact=True)
    assert imputed[outcome].isna().equals(source[outcome].isna())
    assert imputed.drop(columns=outcome).notna().all(axis=None)
    assert_whole(release)


def test_cells_lists_exactly_what_was_filled(case):
    name, release = case
    source, imputed, cells = real(name), read(release, "imputed"), read(release, "cells")
    id, outcome, _ = TABLES[name]
    assert len(cells) == source.drop(columns=outcome).isna().sum().sum()
    assert cells["id"].tolist() == source[id][cells["row"]].tolist()
    for column, part in cells.groupby("column"):
        filled, seen = imputed[column][part["row"]], source[column].dropna()
        if part["label"].notna().all():
            assert part["label"].tolist() == filled.tolist()
            assert set(filled) <= set(seen)
            assert part["probability"].between(1 / seen.nunique(), 1).all()
        else:
            assert part["value"].tolist() == filled.tolist()
            assert filled.between(seen.min(), seen.max()).all()
            assert (filled % 1 == 0).all() or (seen % 1 != 0).any()


def test_few_rows_are_flagged_and_ranks_follow_the_p_values(case):
    outliers = read(case[1], "outliers").sort_values("rank")
    assert outliers["rank"].tolist() == list(range(1, len(outliers) + 1))
    assert outliers["p_value"].is_monotonic_increasing
    assert 0 < outliers["flagged"].mean() < 0.01


def test_only_crash2_has_an_exact_function(case):
    found = read(case[1], "quality").query("check == 'exact_function'")
    assert found["column"].tolist() == ["gcs"] * (case[0] == "crash2")


def test_a_declared_code_makes_gcs_exact_and_the_fills_add_up(tmp_path):
    parts = ["gcseye", "gcsmotor", "gcsverbal"]
    spec = 'outcome = "death"\n[columns.age]\n[columns.sbp]\n[columns.gcs]\n'
    spec += "".join(f"[columns.{part}]\nmissing_codes = [0]\n" for part in parts)
    source = real("crash2")
    release = analysed(tmp_path, source, spec)
    imputed = read(release, "imputed")
    # A few rows have a zero beside other parts that already make up the total.
    possible = (source[parts].sum(axis=1) != source["gcs"]) | (source[parts] > 0).all(axis=1)
    assert imputed[parts].sum(axis=1)[possible].equals(imputed["gcs"][possible])
    assert imputed[parts].min().tolist() == [1, 1, 1]
    assert "gcs" not in read(release, "coefficients_full")["term"].tolist()
    assert manifest(release)["metrics"]["auc"] > 0.8


def test_a_shuffled_outcome_predicts_nothing(tmp_path):
    table = real("support")
    table["hospdead"] = np.random.default_rng(0).permutation(table["hospdead"])
    spec = '[model]\ncriterion = "aic"\n' + "".join(
        f'[columns."{c}"]\n' for c in table.columns[1:-1]
    )
    release = analysed(tmp_path, table, spec, id="id", outcome="hospdead")
    assert manifest(release)["metrics"]["auc"] == pytest.approx(0.5, abs=0.03)
