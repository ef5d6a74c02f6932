"""Predict each patient with a pipeline that never saw them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold

from expectations.spec import Spec
from mnar_kernels.arrays import Ints, Mask
from mnar_kernels.notes import NOT_CONVERGED, Note, has_kind, not_converged
from tasks.cohort import Cohort
from tasks.features.encoding import Encoding
from tasks.outcomes import outcome_of
from tasks.pipeline.fitted import FittedPipeline
from tasks.risk.validation import Validation

# Of the patients that limit the model. With so many, a fold's calibration slope is within about
# 0.005 of what all the rows would give it.
PER_COEFFICIENT, PER_CENTRE = 500, 100
CURVE_COEFFICIENTS = 3


class CrossValidation(NamedTuple):
    by_patient: Validation
    by_centre: Validation | None  # by pipelines that never saw the patient's centre
    notes: list[Note]


class Fold(NamedTuple):
    validation: Validation  # of its test rows
    converged: bool  # every fit behind it
    learnt_from: int


def cross_validate(spec: Spec, cohort: Cohort) -> CrossValidation:
    """Everything that learns from data is fitted again in each fold."""
    by_patient, folds = _validated(spec, cohort, patient_folds(spec, cohort))
    by_centre, more = None, list[Fold]()
    if (numbers := centre_folds(spec, cohort)).max() >= 0:
        by_centre, more = _validated(spec, cohort, numbers)
    return CrossValidation(by_patient, by_centre, _notes(len(cohort), [*folds, *more]))


def _validated(spec: Spec, cohort: Cohort, numbers: Ints) -> tuple[Validation, list[Fold]]:
    folds, store = range(numbers.max() + 1), cohort.store
    size = max(_rows_needed(spec, cohort, numbers != k) for k in folds)
    training = partial(_training, spec, cohort, share=size / len(cohort))
    calls = (
        partial(fit_fold, spec, training(numbers != k, place=k / len(folds)), cohort[numbers == k])
        for k in folds
    )
    fitted = [*(store.for_fits if size > cohort.training_rows else store.executor).map(calls)]
    return Validation.pooled(cohort.observed, numbers, [fold.validation for fold in fitted]), fitted


def patient_folds(spec: Spec, cohort: Cohort) -> Ints:
    """(n,) the fold that tests each patient, or -1 for one without an outcome.

    Each stratum is cut into runs in the order of the hashes, so most patients stay in their fold
    as the registry grows.
    """
    strata, numbers = outcome_of(spec).strata(cohort.observed), _untested(cohort)
    for stratum in np.unique(strata[~np.isnan(strata)]):
        runs = np.array_split(np.flatnonzero(strata == stratum), spec.model.folds)
        for k, rows in enumerate(runs):
            numbers[rows] = k
    return numbers


def centre_folds(spec: Spec, cohort: Cohort) -> Ints:
    """The same for folds of whole centres. One that would leave too few events is left out."""
    numbers = _untested(cohort)
    if cohort.centres is None:
        return numbers
    known = np.flatnonzero(cohort.observed.known & ~cohort.centres.isna())
    codes, kinds = cohort.centres.codes[known], outcome_of(spec).limiting(cohort.observed).values()
    size = min(spec.model.folds, len(np.unique(codes)))
    for _, test in GroupKFold(size).split(known, groups=codes) if size > 1 else ():
        if 2 * min(np.delete(kind, known[test]).sum() for kind in kinds) >= spec.model.min_events:
            numbers[known[test]] = numbers.max() + 1
    return numbers


def fit_fold(spec: Spec, training: Cohort, test: Cohort) -> Fold:
    pipeline = FittedPipeline.fit_for_risks(spec, training)
    return Fold(pipeline.evaluate(test), not has_kind(pipeline.notes, NOT_CONVERGED), len(training))


def _untested(cohort: Cohort) -> Any:
    return np.full(len(cohort), -1, np.int8)


def _training(spec: Spec, cohort: Cohort, rows: Mask, share: float, place: float) -> Cohort:
    """A share of the `rows` of each stratum, from a place between their start, 0, and their end, 1.

    Each fold takes another place, so that their errors do not add up.
    """
    strata, taken = np.nan_to_num(outcome_of(spec).strata(cohort.observed), nan=-1), []
    for stratum in np.unique(strata):
        found = np.flatnonzero(rows & (strata == stratum))
        size = int(np.ceil(share * len(found)))
        taken.append(found[int(place * (len(found) - size)) :][:size])
    return cohort[np.sort(np.concatenate(taken))]


def _rows_needed(spec: Spec, cohort: Cohort, training: Mask) -> int:
    """As many as any model learns from, or more where events are rare."""
    if not cohort.is_sampled:
        return len(cohort)
    features = Encoding.fit(spec, cohort.sample.values).features(spec.predictors)
    size = len(features) * (CURVE_COEFFICIENTS if spec.model.curves else 1)
    centres = 0 if cohort.centres is None else len(cohort.centres.categories)
    wanted = PER_COEFFICIENT * (1 + size) + PER_CENTRE * centres
    _, there = outcome_of(spec).scarcest(cohort.observed.at(training))
    return min(max(len(cohort) * wanted // max(there, 1), cohort.training_rows), len(cohort))


def _notes(rows: int, folds: list[Fold]) -> list[Note]:
    notes = []
    if failed := sum(not fold.converged for fold in folds):
        fit = f"A fit in {failed} of the {len(folds)} folds"
        notes.append(not_converged(fit, "The out-of-fold figures are approximate."))
    if sizes := [f.learnt_from for f in folds if f.learnt_from + len(f.validation.plain) < rows]:
        text = (
            f"Each fold's model learnt from a sample of {min(sizes):,} or more of its"
            " training rows, and was tested on all its other rows."
        )
        notes.append(Note(text, "sampled"))
    return notes
