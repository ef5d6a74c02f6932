"""One fitted pipeline, on the patients that it learnt from and on others."""

import json

import numpy as np
import pyarrow as pa
import pytest
from sklearn.metrics import roc_auc_score

from expectations.spec import Spec
from tasks.cohort import Cohort
from tasks.dataset import Dataset
from tasks.ingest.extract import Extract
from tasks.ingest.loading import ingest
from tasks.ingest.request import Request
from tasks.pipeline import folds
from tasks.pipeline.fitted import FittedPipeline
from tasks.pipeline.preparation import prepare
from tests.helpers import registry


def prepared(folder, table, **settings):
    table.to_parquet(folder / "x.parquet")
    request = Request(Spec(**settings), id="patient", outcome="died")
    dataset = Dataset.of(ingest(folder / "x.parquet", request).extract)
    return dataset.spec, prepare(dataset)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    spec, (preparation, cohort, _) = prepared(tmp_path_factory.mktemp("fitted"), registry())
    return FittedPipeline.fit(spec, cohort, preparation)[0], cohort


def new_patients(pipeline):
    return Extract.understand(pa.Table.from_pandas(registry(seed=1)), pipeline.spec)


def test_it_is_evaluated_on_the_risks_that_it_gives(fitted):
    pipeline, extract = fitted[0], new_patients(fitted[0])
    applied = pipeline.apply(extract)
    validation = pipeline.evaluate(Cohort.of(applied.patients))
    assert np.array_equal(validation.out_of_fold, applied.predicted)
    auc = roc_auc_score(registry(seed=1)["died"], applied.predicted)
    assert validation.metrics["auc"] == pytest.approx(auc)
    assert auc > 0.7
    assert applied.filled.table.to_pandas().notna().all(axis=None)


def test_a_stored_one_is_the_same(fitted):
    pipeline, extract = fitted[0], new_patients(fitted[0])
    stored = FittedPipeline.from_json(json.loads(json.dumps(pipeline.to_json())))
    first, second = pipeline.apply(extract), stored.apply(extract)
    assert first.filled.table.equals(second.filled.table)
    assert second.predicted == pytest.approx(first.predicted, abs=1e-12)


def test_a_folds_fit_gives_the_risks_of_a_whole_one(fitted):
    pipeline, cohort = fitted
    fold = FittedPipeline.fit_for_risks(pipeline.spec, cohort)
    expected = pipeline.evaluate(cohort).out_of_fold
    assert fold.evaluate(cohort).out_of_fold == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("n", [1000, 1001, 2001, 5000])
def test_one_more_row_never_shrinks_what_a_model_learns_from(n, tmp_path, monkeypatch):
    """A fold's sample has its share of the events, and none of its test rows."""
    spec, (_, cohort, _) = prepared(tmp_path, registry(n=n), imputation={"training_rows": 1000})
    assert len(cohort.sample) == 1000
    seen = []
    monkeypatch.setattr(folds, "PER_COEFFICIENT", 1)
    monkeypatch.setattr(folds.Validation, "pooled", lambda *_: None)
    monkeypatch.setattr(folds, "_notes", lambda *_: [])
    monkeypatch.setattr(
        folds, "fit_fold", lambda _, *pair: seen.append(pair) or folds.Fold(0, 1, 0)
    )
    folds.cross_validate(spec, cohort)
    assert sorted(np.concatenate([test.ranks for _, test in seen])) == [*range(n)]
    for training, test in seen:
        assert len(training) == pytest.approx(800, abs=3)
        assert training.outcome.mean() == pytest.approx(cohort.outcome.mean(), abs=0.003)
        assert not np.intersect1d(training.ranks, test.ranks).size
