"""The patients' outcomes, as each family's estimator and each measure takes them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from expectations.spec import Spec
from mnar_kernels import IncompleteCoxRegression, IncompleteLinearRegression
from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.regression.estimator import IncompleteRegression
from mnar_kernels.survival import at_horizon
from tasks.ingest.extract import Patients


class Status(NamedTuple):
    """Whether each patient had the event: by the horizon, if there is one."""

    outcome: Floats  # (n,) 1, 0, or NaN where that is not known
    weights: Floats | None = None  # (n,) by which the known ones stand for the censored ones

    def beside(self, risks: Floats) -> "Judged":
        """The patients who have both a status and one of these risks."""
        known = ~(np.isnan(self.outcome) | np.isnan(risks))
        rows = slice(None) if known.all() else known  # which spares a copy
        weights = None if self.weights is None else self.weights[rows]
        return Judged(self.outcome[rows] == 1, risks[rows], weights)


class Judged(NamedTuple):
    event: Mask
    risk: Floats
    weights: Floats | None


def status(spec: Spec, patients: Patients) -> Status:
    """A competing event rules the event out, and so is a known no."""
    if patients.time is None or spec.model.horizon is None:
        return Status(patients.outcome)
    known, (outcome, weights) = ~np.isnan(patients.outcome), np.zeros((2, len(patients)))
    outcome[known], weights[known] = at_horizon(
        patients.time[known], patients.outcome[known], spec.model.horizon
    )
    return Status(np.where(weights > 0, outcome, np.nan), weights)


def had_event(spec: Spec, patients: Patients) -> Floats:
    """(n,) 1, 0 or NaN, over all of follow-up. A number is no event, so it gives zeros."""
    marks = (patients.outcome == 1) & (spec.family != "linear")
    return np.where(np.isnan(patients.outcome), np.nan, marks)


def response(patients: Patients) -> Floats:
    """An estimator's y."""
    if patients.time is None:
        return patients.outcome
    return np.column_stack([patients.time, patients.outcome])


def family_settings(spec: Spec, patients: Patients) -> dict[str, Any]:
    """Those of `select_covariates`. A fold of whole centres may end before the horizon."""
    if patients.time is not None and spec.model.horizon:
        return {"family": "cox", "horizon": min(spec.model.horizon, float(patients.time.max()))}
    if spec.family == "linear":
        return {"family": "linear", "log_outcome": patients.logs_outcome}
    return {}


def predicted(model: Any, X: pd.DataFrame, **given: Any) -> Floats:
    """The risk, or the number."""
    if isinstance(model, IncompleteLinearRegression):
        return model.predict(X, **given)
    return np.asarray(model.predict_proba(X, **given)[:, 1])


def plainly_predicted(model: IncompleteRegression, X: pd.DataFrame, **given: Any) -> Floats | None:
    """What the coefficients alone say, where that differs from `predicted`.

    That is the risk if nothing competed, or the median of a number that was logged.
    """
    if isinstance(model, IncompleteCoxRegression) and model.competing_:
        return model.predict_risk(X, net=True, **given)
    if isinstance(model, IncompleteLinearRegression) and model.log_outcome:
        return np.exp(model.predict_modelled(X, **given)) - model.outcome_offset_
    return None
