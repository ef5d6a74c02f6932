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
from tasks.features.encoding import Encoding
from tasks.features.settings import Shifts, risk_settings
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

    def probabilities(self, values: Floats, unshifted: Mask | None = None) -> Floats:
        model = self.selection.model
        return model.predict_proba(self.features(values), unshifted=self.marks(unshifted))[:, 1]

    def marks(self, cells: Mask | None) -> Mask | None:
        """A mask of cells, shaped like `features`."""
        return self.encoding.marks(cells, self.inputs)

    def features(self, values: Floats) -> pd.DataFrame:
        return predictor_frame(self.encoding, self.inputs, values)


def _of_full_model(note: Note) -> Note:
    if note.severity != "warning":
        return note
    return Note(f"In the full model, before selection: {note}", note.kind, "warning", note.column)


def final_risk_model(
    spec: Spec,
    patients: Patients,
    screened: Screened,
    self_masked: list[str],
    shifts: Shifts | None = None,
) -> RiskModel:
    """The model that is released."""
    risk = fit_risk_model(spec, screened.training(spec, patients), self_masked, shifts)
    if spec.imputation.outliers == "exclude":
        return risk
    return replace(risk, influence=_outlier_influence(risk, patients, screened.flagged))


def fit_risk_model(
    spec: Spec, patients: Patients, self_masked: list[str], shifts: Shifts | None = None
) -> RiskModel:
    """Learns from the rows that have an outcome. The last two arguments are `risk_settings`'."""
    known = patients.with_outcome()
    encoding = Encoding.fit(spec, known.values)
    selection = select_covariates(
        predictor_frame(encoding, spec.known, known.values),
        known.outcome.astype(int),
        spec.model.criterion,
        unshifted=encoding.marks(known.unshifted, spec.known),
        **risk_settings(spec, encoding, self_masked, shifts),
    )
    return RiskModel(encoding, spec.predictors, selection, [], spec.with_role("auxiliary"))


def _outlier_influence(risk: RiskModel, patients: Patients, flagged: Mask) -> list[Note]:
    """Warnings for the coefficients that leaving out the flagged rows would move materially."""
    model, rest = risk.selection.model, patients[~flagged & ~np.isnan(patients.outcome)]
    if not flagged.any() or len(np.unique(rest.outcome)) < 2:
        return []
    without = clone(model).fit(
        risk.features(rest.values), rest.outcome.astype(int), unshifted=risk.marks(rest.unshifted)
    )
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
