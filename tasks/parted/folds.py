"""A long extract's folds. Each learns from as many parts as it has any use for."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints, Mask
from tasks.features.encoding import Encoding
from tasks.ingest.extract import Patients
from tasks.parted.patients import LongPatients
from tasks.risk import validation
from tasks.risk.support import limiting
from tasks.risk.validation import FoldModel, fit_fold_model

# Of the patients that limit the model. With so many, a fold's calibration slope is within about
# 0.005 of what all the rows would give it.
PER_COEFFICIENT, PER_CENTRE = 500, 100
CURVE_COEFFICIENTS = 3


@dataclass(frozen=True)
class Folds:
    models: list[FoldModel]
    numbers: Ints  # (n,) the fold that tests each row, or -1
    learnt_from: int = 0  # the fewest rows of any fold that was not given all its training rows

    def of(self, rows: slice) -> "Folds":
        return Folds(self.models, self.numbers[rows])

    def predict(self, patients: Patients) -> Floats:
        """(2, n) `Validation.out_of_fold`, and `Validation.plain`."""
        found = np.full((2, len(patients)), np.nan)
        for k, model in enumerate(self.models):
            if (rows := self.numbers == k).any():
                risks, _, plain = model.predict(patients[rows])
                found[:, rows] = risks, risks if plain is None else plain
        return found


def fit_folds(spec: Spec, patients: LongPatients) -> tuple[Folds, Folds]:
    """The usual folds, and those of whole centres."""
    usual, by_centre = (
        _fitted(spec, patients, tests(spec, patients))
        for tests in (validation.folds, validation.centre_folds)
    )
    return usual, by_centre


def _fitted(spec: Spec, patients: LongPatients, tests: list[Ints]) -> Folds:
    numbers: Any = np.full(len(patients), -1, np.int16)
    count = len(patients.parts)
    for k, test in enumerate(tests):
        numbers[test] = k
    folds = range(len(tests))
    tests.clear()
    needed = max((_parts_needed(spec, patients, numbers != k) for k in folds), default=1)
    if needed > 1:
        models, sizes = [], []
        for k in folds:
            training = patients[(numbers != k) & (patients.part < needed)]
            models.append(fit_fold_model(spec, training))
            sizes.append(len(training))
        return Folds(models, numbers, min(sizes) if needed < count else 0)
    # Each takes another part, so that their errors do not add up.
    rows = [numbers[patients.part == k % count] != k for k in folds]
    parts = patients.parts.only(k % count for k in folds)
    models = [*parts.map([partial(_fit_to_part, spec, own) for own in rows])]
    return Folds(models, numbers, min((int(own.sum()) for own in rows), default=0))


def _fit_to_part(spec: Spec, rows: Mask, part: Patients) -> FoldModel:
    return fit_fold_model(spec, part[rows])


def _parts_needed(spec: Spec, patients: LongPatients, training: Mask) -> int:
    features = Encoding.fit(spec, patients.sample.values).features(spec.predictors)
    size = len(features) * (CURVE_COEFFICIENTS if spec.model.curves else 1)
    centres = 0 if patients.centres is None else len(patients.centres.categories)
    wanted = PER_COEFFICIENT * (1 + size) + PER_CENTRE * centres
    known = training & ~np.isnan(patients.outcome)
    there = min(int(np.sum(own & known)) for own in limiting(spec, patients.outcome == 1))
    return int(min(np.ceil(len(patients.parts) * wanted / max(there, 1)), len(patients.parts)))
