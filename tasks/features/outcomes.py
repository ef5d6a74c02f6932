"""`Outcome`'s methods, for the stages that still pass a spec and patients."""

from typing import Any

import numpy as np
import pandas as pd

from expectations.spec import Spec
from mnar_kernels import IncompleteCoxRegression, IncompleteLinearRegression
from mnar_kernels.arrays import Floats
from tasks.ingest.extract import Patients
from tasks.outcomes import KINDS, Observed, Outcome, outcome_of
from tasks.outcomes.records import Judged, Status

__all__ = ["Judged"]


def status(spec: Spec, patients: Patients) -> Status:
    return outcome_of(spec).status(Observed.of(patients))


def had_event(spec: Spec, patients: Patients) -> Floats:
    return outcome_of(spec).strata(Observed.of(patients))


def response(patients: Patients) -> Floats:
    if patients.time is None:
        return patients.outcome
    return np.column_stack([patients.time, patients.outcome])


def family_settings(spec: Spec, patients: Patients) -> dict[str, Any]:
    return outcome_of(spec).settings(Observed.of(patients))


def predicted(model: Any, X: pd.DataFrame, **given: Any) -> Floats:
    return _outcome(model).predict(model, X, **given)


def plainly_predicted(model: Any, X: pd.DataFrame, **given: Any) -> Floats | None:
    return _outcome(model).predict_plain(model, X, **given)


def _outcome(model: Any) -> Outcome:
    families = {IncompleteCoxRegression: "cox", IncompleteLinearRegression: "linear"}
    return KINDS[families.get(type(model), "logistic")](Spec())
