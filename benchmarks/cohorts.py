"""A refresh's patients and folds, without the rest of it."""

from pathlib import Path

import numpy as np

from expectations.spec import Spec
from mnar_kernels.arrays import Ints
from tasks.cohort import Cohort
from tasks.dataset import Dataset
from tasks.ingest.loading import ingest
from tasks.ingest.request import Request
from tasks.outcomes.records import Metrics
from tasks.pipeline.folds import cross_validate, patient_folds
from tasks.pipeline.preparation import prepare
from tasks.quality.meanings import understand


def cohort_of(path: Path, request: Request, *, with_meanings: bool = False) -> tuple[Spec, Cohort]:
    """An extract's patients, as a refresh gives them to its models."""
    ingested = ingest(path, request)
    dataset = understand(ingested).extract if with_meanings else Dataset.of(ingested.extract)
    return dataset.spec, prepare(dataset).cohort


def fold_rows(spec: Spec, cohort: Cohort) -> list[Ints]:
    """The test rows of each of a refresh's folds, for a baseline to use as well."""
    numbers = patient_folds(spec, cohort)
    return [np.flatnonzero(numbers == k) for k in range(spec.model.folds)]


def out_of_fold(spec: Spec, cohort: Cohort, **settings: object) -> Metrics:
    """Under these settings of [model]."""
    spec = spec.model_copy(update={"model": spec.model.model_copy(update=settings)})
    return cross_validate(spec, cohort).by_patient.metrics
