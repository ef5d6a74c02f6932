"""Select and fit the risk model."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import clone

from expectations.spec import Spec
from mnar_kernels import IncompleteLogisticRegression, Selection, select_covariates
from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.notes import Note, not_converged
from tasks.features.encoding import Encoding
from tasks.features.risk_terms import RiskFeatures, Weights, bendable
from tasks.features.settings import Shifts, risk_settings
from tasks.ingest.centres import LEAST_PATIENTS
from tasks.ingest.extract import Patients
from tasks.quality.outliers import Screened
from tasks.risk import effects
from tasks.risk.support import fewest_patients

# In standard errors.
MATERIAL_MOVE = 1.0
COEFFICIENTS = pa.schema(
    {"term": pa.string()}
    | dict.fromkeys(
        ["estimate", "std_error", "lower", "upper", "odds_ratio", "p_value"], pa.float64()
    )
    | {"column": pa.string(), "penalised": pa.bool_()}
    | {"fewest_patients": pa.int64(), "share_selected": pa.float64()}
)


@dataclass(frozen=True)
class RiskModel:
    """The selected and the full model, with what turns a patient's values into their features."""

    encoding: Encoding
    predictors: list[str]
    selection: Selection
    influence: list[Note] = field(default_factory=list)
    auxiliaries: list[str] = field(default_factory=list)  # they only inform the predictors' gaps
    weights: Weights = field(default_factory=dict)  # of `RiskFeatures`
    fewest: dict[tuple[str, bool], int] = field(default_factory=dict)  # see `fewest_patients`
    rows: tuple[int, int] = (0, 0)  # that it learnt from: the events, and the others

    @cached_property
    def scoring(self) -> IncompleteLogisticRegression:
        """The selected model, which takes a small centre for a new one."""
        model, centres = self.selection.model, self.selection.model.centre_effects_
        if centres is None:
            return model
        return model.only_centres(centres["centre"][centres["rows"] >= LEAST_PATIENTS])

    @property
    def bent(self) -> list[str]:
        """The columns that are curves."""
        return [self.encoding.owners()[feature] for feature in self.selection.model.knots_]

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

    def probabilities(
        self, values: Floats, unshifted: Mask | None = None, centres: Any = None
    ) -> Floats:
        X, marks = self.features(values), self.marks(unshifted)
        return self.scoring.predict_proba(X, unshifted=marks, centres=centres)[:, 1]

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
    spec: Spec,
    patients: Patients,
    self_masked: list[str],
    shifts: Shifts | None = None,
    *,
    risks_only: bool = False,
) -> RiskModel:
    """Learns from the rows that have an outcome. `risks_only` spares all that is reported."""
    known = patients.with_outcome()
    features, event = RiskFeatures.fit(spec, known.values), known.outcome == 1
    encoding = features.encoding
    X = predictor_frame(encoding, spec.known, known.values)
    free = encoding.features(bendable(spec, known))
    curves, straight = (free, []) if spec.model.curves else ([], free)
    selection = select_covariates(
        X,
        event.astype(int),
        spec.model.criterion,
        unshifted=encoding.marks(known.unshifted, spec.known),
        centres=known.centres,
        curves=curves,
        explain=None if risks_only else straight,
        errors=not risks_only,
        **risk_settings(spec, encoding, self_masked, features.shifts(shifts or {})),
    )
    return RiskModel(
        encoding,
        spec.predictors,
        selection,
        [],
        spec.with_role("auxiliary"),
        features.weights,
        {} if risks_only else fewest_patients([encoding[n] for n in spec.predictors], X, event),
        (int(event.sum()), int((~event).sum())),
    )


def _outlier_influence(risk: RiskModel, patients: Patients, flagged: Mask) -> list[Note]:
    """Warnings for the coefficients that leaving out the flagged rows would move materially."""
    model, rest = risk.selection.model, patients[~flagged & ~np.isnan(patients.outcome)]
    if not flagged.any() or len(np.unique(rest.outcome)) < 2:
        return []
    without = clone(model).fit(
        risk.features(rest.values),
        rest.outcome.astype(int),
        unshifted=risk.marks(rest.unshifted),
        centres=rest.centres,
    )
    if not without.converged_:
        return [
            not_converged("The risk model without the suspect rows", "Their influence is unknown.")
        ]
    tables = (effects.effects(risk.encoding, fit, like=model) for fit in (model, without))
    both = pd.merge(*tables, on="term", suffixes=("", "_without"))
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
    """The rows of coefficients.parquet, or of coefficients_full.parquet."""
    table = with_support(risk, effects.coefficients(risk.encoding, model))
    found = pa.Table.from_pandas(table[COEFFICIENTS.names], COEFFICIENTS, preserve_index=False)
    return found.replace_schema_metadata()


def effect_table(risk: RiskModel, model: IncompleteLogisticRegression) -> pd.DataFrame:
    """The same for a reader: without the intercept, and with two odds ratios for each curve."""
    return with_support(risk, effects.effects(risk.encoding, model))


def with_support(risk: RiskModel, table: pd.DataFrame) -> pd.DataFrame:
    """With how many patients each term rests on, and how often it is selected in resamples."""
    found = risk.selection.frequencies
    shares = {} if found is None else dict(zip(found["term"], found["selected"], strict=True))
    keys = [*zip(table["feature"], table["of_gap"], strict=True)]
    names = np.where(table["of_gap"], table["column"] + " was missing", table["column"])
    return table.assign(
        fewest_patients=pd.array([risk.fewest.get(key) for key in keys], "Int64"),
        share_selected=[shares.get(name, np.nan) for name in names],
    )


def term_names(risk: RiskModel, model: IncompleteLogisticRegression) -> dict[str, str]:
    """The published name of each of the model's terms."""
    return effects.term_names(risk.encoding, model)


def predictor_frame(encoding: Encoding, predictors: list[str], values: Floats) -> pd.DataFrame:
    """The predictors' features, from `values` shaped like `Patients.values`."""
    if not predictors:  # the model is then its intercept
        return pd.DataFrame({"no predictor": np.zeros(len(values))})
    return encoding.frame(values, predictors)
