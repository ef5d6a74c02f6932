"""Select and fit the risk model."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import clone

from expectations.spec import Spec
from mnar_kernels import IncompleteLogisticRegression, Selection, select_covariates
from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.notes import Note, not_converged
from mnar_kernels.scaling import Scaling
from tasks.features.encoding import Encoding
from tasks.features.settings import risk_settings
from tasks.imputation.mechanisms import fit_own
from tasks.imputation.submodels import fit_submodels, own_columns
from tasks.ingest.extract import Patients
from tasks.quality.outliers import Screened

# In standard errors.
MATERIAL_MOVE = 1.0


@dataclass(frozen=True)
class RiskModel:
    """The selected and the full model, with what turns a patient's values into their features."""

    encoding: Encoding
    predictors: list[str]
    selection: Selection
    influence: list[Note] = field(default_factory=list)
    auxiliaries: list[str] = field(default_factory=list)  # they only inform the predictors' gaps

    @property
    def inputs(self) -> list[str]:
        return [*self.predictors, *self.auxiliaries]

    @property
    def notes(self) -> list[Note]:
        own = self.selection.model.notes_
        return list(
            dict.fromkeys(
                [
                    *own,
                    *(_of_full_model(n) for n in self.selection.full_model.notes_ if n not in own),
                ]
            )
        )

    @property
    def warnings(self) -> list[Note]:
        return [note for note in self.notes if note.severity == "warning"] + self.influence

    def probabilities(self, values: Floats) -> Floats:
        return self.selection.model.predict_proba(self.features(values))[:, 1]

    def features(self, values: Floats) -> pd.DataFrame:
        return predictor_frame(self.encoding, self.inputs, values)


def _of_full_model(note: Note) -> Note:
    if note.severity != "warning":
        return note
    return Note(f"In the full model, before selection: {note}", note.kind, "warning", note.column)


def final_risk_model(
    spec: Spec, patients: Patients, screened: Screened, self_masked: list[str]
) -> RiskModel:
    """The model that is released."""
    risk = fit_risk_model(spec, screened.training(spec, patients), self_masked)
    if spec.imputation.outliers == "exclude":
        return risk
    return replace(risk, influence=_outlier_influence(risk, patients, screened.flagged))


def fit_risk_model(spec: Spec, patients: Patients, self_masked: list[str]) -> RiskModel:
    """Learns from the rows that have an outcome."""
    known = patients.with_outcome()
    encoding = Encoding.fit(spec, known.values)
    selection = select_covariates(
        predictor_frame(encoding, spec.known, known.values),
        known.outcome.astype(int),
        spec.model.criterion,
        **risk_settings(_with_own_shifts(spec, known), encoding, self_masked),
    )
    return RiskModel(encoding, spec.predictors, selection, [], spec.with_role("auxiliary"))


def _with_own_shifts(spec: Spec, patients: Patients) -> Spec:
    """A column that does not apply to everyone has its shift found among those to whom it does."""
    declared = [
        name
        for name in own_columns(spec, patients)
        if name in spec.known
        and (spec.columns[name].missing == "mnar" or spec.columns[name].shift_sd is not None)
    ]
    for name, own in fit_submodels(spec, patients, declared, fit_own).items():
        shift = own.model.frame.set_index("column")["shift_sd"][name] if own.model else 0.0
        spec = spec.with_column(name, shift_sd=shift * sd_ratio(spec, patients, name) or None)
    return spec


def sd_ratio(spec: Spec, patients: Patients, name: str) -> float:
    """A column's SD where it applies, over its SD in the risk model, which has the stand-ins."""
    own = patients.only([list(spec.modelled).index(name)])
    log = [0] if spec.columns[name].transform == "log" else []
    rows = ~own.exempt[0] if own.exempt else slice(None)
    if not len(own.values[rows]):
        return 1.0
    applying, whole = (Scaling.fit(v, log).scale for v in (own.values[rows], own.values))
    return float(applying[0] / whole[0]) if applying.size else 1.0


def _outlier_influence(risk: RiskModel, patients: Patients, flagged: Mask) -> list[Note]:
    """Warnings for the coefficients that leaving out the flagged rows would move materially."""
    model, rest = risk.selection.model, patients[~flagged & ~np.isnan(patients.outcome)]
    if not flagged.any() or len(np.unique(rest.outcome)) < 2:
        return []
    without = clone(model).fit(risk.features(rest.values), rest.outcome.astype(int))
    if not without.converged_:
        return [
            not_converged("The risk model without the suspect rows", "Their influence is unknown.")
        ]
    both = model.summary().merge(without.summary(), on="term", suffixes=("", "_without"))[1:]
    moves = (both["estimate_without"] - both["estimate"]).abs() / both["std_error"]
    return [
        Note(
            f"Leaving out the {flagged.sum():,} suspect rows would move the coefficient of {term}"
            f' by {move:.1f} standard errors. Check them, or set outliers = "exclude".',
            "influential_outliers",
            "warning",
        )
        for term, move in zip(both["term"], moves, strict=True)
        if move > MATERIAL_MOVE
    ]


def coefficient_table(risk: RiskModel, model: IncompleteLogisticRegression) -> pa.Table:
    """The model's summary, with each term's column and whether a penalty held it."""
    summary, owners = model.summary(), risk.encoding.owners()
    features = ["", *model.feature_names_in_, *model.missing_coef_]
    columns = [owners.get(f) for f, free in zip(features, model.free_, strict=True) if free]
    table = {name: pa.array(summary[name].tolist()) for name in summary}
    table["term"] = pa.array(summary["term"].map(term_names(risk, model)).tolist())
    table["column"] = pa.array(columns, pa.string())
    table["penalised"] = pa.array(summary["term"].isin(model.separated_).tolist())
    return pa.table(table)


def term_names(risk: RiskModel, model: IncompleteLogisticRegression) -> dict[str, str]:
    """The published name of each term: a category is missing as a whole, not level by level."""
    owners = risk.encoding.owners()
    renamed = {f"{f} was missing": f"{owners[f]} was missing" for f in model.missing_coef_}
    return {term: renamed.get(term, term) for term in model.terms_}


def predictor_frame(encoding: Encoding, predictors: list[str], values: Floats) -> pd.DataFrame:
    """The predictors' features, from `values` shaped like `Patients.values`."""
    if not predictors:  # the model is then its intercept
        return pd.DataFrame({"no predictor": np.zeros(len(values))})
    return encoding.frame(values, predictors)
