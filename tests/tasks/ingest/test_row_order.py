"""Samples and folds follow the patient, wherever the file has them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from expectations.spec import Spec
from mnar_kernels.samples import sample_rows
from tasks.cohort import Cohort
from tasks.ingest.loading import ingest
from tasks.ingest.readers import open_extract
from tasks.ingest.resolution import Request
from tasks.ingest.row_order import row_order
from tasks.partitions import PartitionStore
from tasks.pipeline.folds import patient_folds
from tasks.quality import describe
from tasks.quality.findings import examine
from tasks.quality.meanings import understand
from tests.helpers import backdate, registry
from tests.tasks.ingest.exports import in_partitions


def in_order(table, **spec):
    stored = pa.Table.from_pandas(table, preserve_index=False)
    return table.iloc[row_order(stored, Spec(**spec))].reset_index(drop=True)


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from([None, "patient", "pulse"]))
def test_any_order_gives_one_order(seed, id):
    """With ids, without, and with some that are missing; and with rows that differ in no way."""
    table = registry(seed, 60).iloc[[*range(60), *range(20)]]
    table = table.assign(pulse=pd.Series(range(80), table.index).where(table["pulse"].notna()))
    table = table.assign(patient=range(80)) if id else table[["ward", "smoker", "died"]]
    shuffled = table.sample(frac=1, random_state=seed)[table.columns[::-1]]
    spec = {"id": id, "outcome": "died"}
    assert in_order(shuffled, **spec)[[*table]].equals(in_order(table, **spec))


def test_the_seed_matters_and_the_outcome_does_not():
    table = registry().drop(columns="patient")
    first = in_order(table, outcome="died")
    assert not first.equals(in_order(table, outcome="died", imputation={"seed": 1}))
    assert first["lactate"].equals(in_order(table.assign(died=0), outcome="died")["lactate"])


def test_like_rows_are_spread_all_through():
    table = pd.DataFrame({"sex": np.arange(4000) % 2, "died": np.arange(4000) // 2 % 2})
    for rows in np.split(in_order(table, outcome="died").to_numpy(), 8):
        assert rows.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.08)


@pytest.mark.parametrize("id", [None, "n"])
def test_every_format_gives_the_same_order(tmp_path, id):
    table = registry(n=80).assign(n=np.arange(80) * 7, frail=np.arange(80) % 3 == 0)
    table["seen"] = pd.Timestamp("2024") + pd.to_timedelta(table["n"], "D")
    table.to_parquet(tmp_path / "a.parquet")
    table.astype({"n": float, "lactate": "float32"}).to_parquet(tmp_path / "b.parquet")
    table.to_csv(tmp_path / "c.csv", index=False, na_rep="NA")
    table.to_csv(tmp_path / "d.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    table.to_excel(tmp_path / "e.xlsx", index=False)
    orders = [row_order(open_extract(path).table(), Spec(id=id)) for path in tmp_path.iterdir()]
    assert len({tuple(order) for order in orders}) == 1


def test_folds_share_out_the_events_and_stay_as_the_registry_grows(tmp_path):
    table, found = registry(n=2200), []
    table["died"] = table["died"] * (table["age"] > 85)
    for rows in (table[:2000], table[::-1]):
        rows.to_parquet(tmp_path / "x.parquet")
        extract = ingest(tmp_path / "x.parquet", Request(id="patient", outcome="died")).extract
        folds = patient_folds(extract.spec, Cohort.of(extract.patients()[extract.order]))
        members = rows.iloc[extract.order]
        assert np.ptp(members["died"].groupby(folds).sum()) <= 1
        found.append(pd.Series(folds, members["patient"]))
    assert (found[0].index.is_unique, {*found[0]}) == (True, {*range(extract.spec.model.folds)})
    assert (found[0] == found[1][found[0].index]).mean() > 0.95


@pytest.mark.parametrize("period", [2, 3, 10])
def test_an_estimators_sample_follows_no_cycle(period):
    rows = np.arange(60_000)[sample_rows(60_000, 60_000 // period)]
    assert len({*rows}) == 60_000 // period
    assert np.mean(rows % period == 0) == pytest.approx(1 / period, abs=0.015)


def with_leak(path, died):
    rng, n = np.random.default_rng(0), len(died)
    table = pd.DataFrame({"age": rng.normal(60 + 5 * died, 10).round(1), "died": died})
    table["cause"] = np.where((died == 1) & (rng.random(n) < 0.7), "cardiac", "other")
    table.to_parquet(path)
    return backdate(path)


def test_a_leak_is_found_where_controls_and_cases_alternate(tmp_path):
    path = with_leak(tmp_path / "x.parquet", np.arange(60_000) % 2)
    spec = understand(ingest(path, Request(outcome="died"))).extract.spec
    assert spec.predictors == ["age"]


@pytest.mark.slow
def test_a_leak_of_a_rare_outcome_is_found_whole_and_in_parts(tmp_path, monkeypatch):
    path = with_leak(tmp_path / "x.parquet", 1 * (np.arange(240_000) >= 239_976))
    request = Request(outcome="died")
    assert understand(ingest(path, request)).extract.spec.predictors == ["age"]
    in_partitions(monkeypatch, 48_000)
    sample = ingest(path, request, PartitionStore(folder=tmp_path))
    assert examine(sample.extract, sample.guessed)[0].spec.predictors == ["age", "cause"]
    whole = understand(sample)
    assert whole.extract.spec.predictors == ["age"]
    assert [note.column for note in whole.notes if note.kind == "leaks_outcome"] == ["cause"]


def test_a_rare_outcomes_risk_factor_is_no_leak(tmp_path):
    """Among as many cases as controls, its patients would nearly all be cases."""
    rng, n = np.random.default_rng(0), 600_000
    shock = rng.random(n) < 0.02
    table = pd.DataFrame({"shock": shock, "died": rng.random(n) < np.where(shock, 0.9, 0.01)})
    table.to_parquet(tmp_path / "x.parquet")
    found = understand(ingest(tmp_path / "x.parquet", Request(outcome="died")))
    assert found.extract.spec.predictors == ["shock"]


@pytest.mark.slow
def test_check_samples_all_of_a_file_that_is_sorted_by_outcome(tmp_path, monkeypatch):
    in_partitions(monkeypatch, 1000)
    path = with_leak(tmp_path / "x.parquet", 1 * (np.arange(6000) >= 5000))
    assert describe.check(path, Request(outcome="died"), None).resolved.spec.predictors == ["age"]
