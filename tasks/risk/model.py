"""Select and fit the risk model."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import clone

from expectations.spec import Spec
from mnar_kernels import IncompleteCoxRegression, Selection, select_covariates
from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.notes import Note, not_converged
from mnar_kernels.regression.estimator import IncompleteRegression
from mnar_kernels.shift.distribution import used_shift
from tasks.features import outcomes
from tasks.features.encoding import Encoding
from tasks.features.risk_terms import RiskFeatures, Weights, bendable
from tasks.features.settings import Shifts, risk_settings
from tasks.ingest.centres import LEAST_PATIENTS
from tasks.ingest.extract import Patients
from tasks.quality.outliers import Screened
from tasks.risk import effects
from tasks.risk.support import fewest_patients, limiting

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
OF_HAZARDS = pa.schema(dict.fromkeys(["hazard_ratio", "proportional_p_value"], pa.float64()))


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
    def scoring(self) -> IncompleteRegression:
        """The selected model. It takes a small centre for a new one, and keeps few event times."""
        model: IncompleteRegression = self.selection.model
        if isinstance(model, IncompleteCoxRegression):
            model = model.until()
        if (centres := model.centre_effects_) is None:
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
        """Each patient's risk; for a linear model, their expected outcome."""
        X, marks = self.features(values), self.marks(unshifted)
        return outcomes.predicted(self.scoring, X, unshifted=marks, centres=centres)

    def plain_predictions(self, patients: Patients) -> Floats | None:
        """See `outcomes.plainly_predicted`."""
        X, marks = self.features(patients.values), self.marks(patients.unshifted)
        return outcomes.plainly_predicted(
            self.scoring, X, unshifted=marks, centres=patients.centres
        )

    def marks(self, cells: Mask | None) -> Mask | None:
        """A mask of cells, shaped like `features`."""
        return self.encoding.marks(cells, self.inputs)

    def design(self, patients: Patients) -> tuple[Any, Mask | None]:
        """A regression's X and `unshifted`."""
        return patients.design(partial(_design, self.encoding, self.inputs))

    def features(self, values: Floats) -> pd.DataFrame:
        return predictor_frame(self.encoding, self.inputs, values)


def _design(
    encoding: Encoding, inputs: list[str], patients: Patients
) -> tuple[pd.DataFrame, Mask | None]:
    marks = encoding.marks(patients.unshifted, inputs)
    return predictor_frame(encoding, inputs, patients.values), marks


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
    sample = (known := patients.with_outcome()).sample
    features, event = RiskFeatures.fit(spec, sample.values), outcomes.had_event(spec, known) == 1
    encoding = features.encoding
    X, unshifted = known.design(partial(_design, encoding, spec.known))
    free = encoding.features(bendable(spec, sample))
    curves, straight = (free, []) if spec.model.curves else ([], free)
    selection = select_covariates(
        X,
        outcomes.response(known),
        spec.model.criterion,
        unshifted=unshifted,
        centres=known.centres,
        curves=curves,
        explain=None if risks_only else straight,
        errors=not risks_only,
        rough=risks_only,
        **outcomes.family_settings(spec, known),
        **risk_settings(spec, encoding, self_masked, features.shifts(shifts or {})),
    )
    columns, sides = [encoding[name] for name in spec.predictors], limiting(spec, event)
    return RiskModel(
        encoding,
        spec.predictors,
        selection,
        [],
        spec.with_role("auxiliary"),
        features.weights,
        {}
        if risks_only
        else fewest_patients(columns, X, sides, _design(encoding, spec.known, sample)[0]),
        (int(event.sum()), int((~event).sum())),
    )


def _outlier_influence(risk: RiskModel, patients: Patients, flagged: Mask) -> list[Note]:
    """Warnings for the coefficients that leaving out the flagged rows would move materially."""
    if not flagged.any():
        return []
    model, rest = risk.selection.model, patients[~flagged & ~np.isnan(patients.outcome)]
    if len(np.unique(rest.outcome)) < 2:
        return []
    # Only its estimates are wanted, so the shifts' spread need not be worked out.
    held = {feature: used_shift(shift) for feature, shift in (model.shifts or {}).items()}
    template = clone(model).set_params(shifts=held)
    if rest.time is not None:
        if not np.any(rest.outcome == 1):
            return []
        template.set_params(horizon=None)
    X, unshifted = risk.design(rest)
    without = template.fit(X, outcomes.response(rest), unshifted=unshifted, centres=rest.centres)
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


def coefficient_table(risk: RiskModel, model: IncompleteRegression) -> pa.Table:
    """The rows of coefficients.parquet, or of coefficients_full.parquet."""
    table = with_support(risk, effects.coefficients(risk.encoding, model))
    schema = COEFFICIENTS
    if isinstance(model, IncompleteCoxRegression):
        tests = proportional_hazards(risk, model).set_index("term")["p_value"]
        table["proportional_p_value"] = tests.reindex(_groups(table)).to_numpy()
        schema = pa.unify_schemas([schema, OF_HAZARDS])
    table = table.reindex(columns=schema.names)
    return pa.Table.from_pandas(table, schema, preserve_index=False).replace_schema_metadata()


def proportional_hazards(risk: RiskModel, model: IncompleteCoxRegression) -> pd.DataFrame:
    """The test of each of the model's columns, and last that of all together."""
    return model.proportional_hazards({n: risk.encoding[n].features for n in risk.predictors})


def _groups(table: pd.DataFrame) -> np.ndarray:
    """The name by which each row's term comes and goes."""
    return np.where(table["of_gap"], table["column"].fillna("") + " was missing", table["column"])


def effect_table(risk: RiskModel, model: IncompleteRegression) -> pd.DataFrame:
    """The same for a reader: without the intercept, and with two effects for each curve."""
    return with_support(risk, effects.effects(risk.encoding, model))


def with_support(risk: RiskModel, table: pd.DataFrame) -> pd.DataFrame:
    """With how many patients each term rests on, and how often it is selected in resamples."""
    found = risk.selection.frequencies
    shares = {} if found is None else dict(zip(found["term"], found["selected"], strict=True))
    keys = [*zip(table["feature"], table["of_gap"], strict=True)]
    return table.assign(
        fewest_patients=pd.array([risk.fewest.get(key) for key in keys], "Int64"),
        share_selected=[shares.get(name, np.nan) for name in _groups(table)],
    )


def term_names(risk: RiskModel, model: IncompleteRegression) -> dict[str, str]:
    """The published name of each of the model's terms."""
    return effects.term_names(risk.encoding, model)


def predictor_frame(encoding: Encoding, predictors: list[str], values: Floats) -> pd.DataFrame:
    """The predictors' features, from `values` shaped like `Patients.values`."""
    if not predictors:  # the model is then its intercept
        return pd.DataFrame({"no predictor": np.zeros(len(values))})
    return encoding.frame(values, predictors)
