"""For each column declared MNAR: how its mean and the odds ratios depend on the shift."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from sklearn.base import clone

from expectations.spec import Spec
from mnar_kernels import coefficients_by_shift, mean_by_shift
from mnar_kernels.notes import Note, not_converged
from mnar_kernels.sensitivity import tipping_shift
from tasks.imputation.mechanisms import Mechanisms
from tasks.ingest.extract import Patients
from tasks.risk.model import RiskModel, sd_ratio, term_names

STEP, REACH = 0.5, 2.0
SCHEMA = pa.schema(
    {
        "column": pa.string(),
        "shift_sd": pa.float64(),
        "quantity": pa.string(),
        "estimate": pa.float64(),
        "lower": pa.float64(),
        "upper": pa.float64(),
        "term": pa.string(),
        "used": pa.bool_(),
        "tipping_shift_sd": pa.float64(),
        "converged": pa.bool_(),
    }
)


def columns_to_vary(mechanisms: Mechanisms) -> list[str]:
    """Declared columns that have both gaps and something to fill them from."""
    declared = mechanisms.frame.query("declared == 'mnar' and share_missing > 0")
    return [name for name in declared["column"] if _varies(mechanisms.of(name), name)]


def _varies(mechanisms: Mechanisms, name: str) -> bool:
    gaussian, (feature,) = mechanisms.gaussian, mechanisms.encoding[name].features
    return feature in gaussian.feature_names_in_[gaussian.margins_.scaling.active]


def vary_shift(
    spec: Spec, training: Patients, mechanisms: Mechanisms, risk: RiskModel | None, name: str
) -> pa.Table:
    """The rows of sensitivity.parquet for the column `name`."""
    used = float(mechanisms.frame.set_index("column")["shift_sd"][name])
    reach = max(REACH, np.ceil(abs(used) / STEP + 1) * STEP)
    shifts = sorted({*np.arange(-reach, reach + STEP / 2, STEP).tolist(), used})
    own = mechanisms.of(name)
    applying = mechanisms.own[name].patients(training) if name in mechanisms.own else training
    (feature,) = own.encoding[name].features
    means = mean_by_shift(own.gaussian, own.encoding.frame(applying.values), feature, shifts)
    parts = [means.assign(quantity="mean", converged=own.gaussian.converged_)]
    if risk and name in spec.predictors:
        parts += _odds_ratios(risk, training, feature, shifts, used, sd_ratio(spec, training, name))
    frame = pd.concat(parts).assign(column=name, used=lambda t: t["shift_sd"] == used)
    frame = frame.reindex(columns=SCHEMA.names).astype(object)
    return pa.Table.from_pylist(frame.where(frame.notna(), None).to_dict("records"), SCHEMA)


def sensitivity_notes(curves: pa.Table) -> list[Note]:
    """A warning for each column whose curves rest on a fit that did not converge."""
    failed = curves.filter(~pc.field("converged"))["column"].unique().to_pylist()
    where = "sensitivity.parquet marks the shifts."
    return [not_converged("A fit of its sensitivity analysis", where, name) for name in failed]


def _odds_ratios(
    risk: RiskModel,
    training: Patients,
    feature: str,
    shifts: list[float],
    used: float,
    ratio: float,
) -> list[pd.DataFrame]:
    scaled = [shift * ratio for shift in shifts]
    known, model = training.with_outcome(), risk.selection.model
    X, y = risk.features(known.values), known.outcome.astype(int)
    table = coefficients_by_shift(model, X, y, feature, scaled)
    if feature not in risk.selection.selected:
        # Selection dropped the column, which is itself a conclusion that the shift might change.
        wider = clone(model).set_params(covariates=[*risk.selection.selected, feature])
        own = model.terms_[1 + list(X.columns).index(feature)]
        added = coefficients_by_shift(wider, X, y, feature, scaled)
        table = pd.concat([table, added[added["term"] == own]])
    table["term"] = table["term"].map(term_names(risk, model))
    parts = []
    for term, rows in table[table["term"] != "intercept"].groupby("term", sort=False):
        z = (rows["estimate"] / rows["std_error"]).to_numpy()
        ratios = np.exp(rows[["estimate", "lower", "upper"]])
        tipping = tipping_shift(np.array(shifts), z, used)
        parts.append(
            ratios.assign(
                converged=rows["converged"],
                shift_sd=shifts,
                quantity=f"odds_ratio:{term}",
                term=term,
                tipping_shift_sd=tipping,
            )
        )
    return parts
