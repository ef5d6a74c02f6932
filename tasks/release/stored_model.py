"""model.json: all that scoring needs, as data."""

from dataclasses import asdict, dataclass, field
from typing import Any

from expectations.spec import Spec
from mnar_kernels import LikelihoodOutlierDetector, from_data, to_data
from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.notes import FELL_BACK, Note, not_converged
from mnar_kernels.regression.estimator import IncompleteRegression
from tasks.features.encoding import Encoded, Encoding
from tasks.features.outcomes import predicted
from tasks.imputation.censored import LimitModels
from tasks.imputation.fills import Filler
from tasks.imputation.nesting import Implication, Nesting
from tasks.imputation.submodels import Submodel
from tasks.ingest.centres import large
from tasks.release.releases import FORMAT_VERSION
from tasks.release.results import Results
from tasks.risk.model import predictor_frame
from tasks.wording import listed


@dataclass(frozen=True)
class StoredRisk:
    encoding: Encoding
    predictors: list[str]  # and the auxiliary columns
    model: IncompleteRegression

    def probabilities(
        self, values: Floats, unshifted: Mask | None = None, centres: Any = None
    ) -> Floats:
        features = predictor_frame(self.encoding, self.predictors, values)
        marks = self.encoding.marks(unshifted, self.predictors)
        return predicted(self.model, features, unshifted=marks, centres=centres)


@dataclass(frozen=True)
class StoredModel:
    """The spec and the fitted models of a release, without any patient's row."""

    spec: Spec
    detector: LikelihoodOutlierDetector
    filler: Filler
    risk: StoredRisk | None
    stand_ins: dict[str, float] = field(default_factory=dict)
    limit_models: LimitModels | None = None
    shifts_every_gap: bool = False  # whatever its reason, as format 1 did
    unmeasured: dict[str, list[str]] = field(default_factory=dict)  # of `Extract`
    centres: list[str] = field(default_factory=list)  # those that are not scored as new ones

    @classmethod
    def of(cls, results: Results) -> "StoredModel":
        risk = None
        if results.risk:
            fitted = results.risk.model
            risk = StoredRisk(fitted.encoding, fitted.inputs, fitted.scoring)
        joint, limits = results.mechanisms, results.limit_models
        return cls(
            results.spec,
            results.screened.detector,
            results.completed.filler,
            risk,
            results.ingested.extract.stand_ins(),
            limits and limits.or_else(joint.encoding, joint.gaussian),
            unmeasured=results.ingested.extract.unmeasured(),
            centres=[] if results.patients.centres is None else large(results.patients.centres),
        )

    @property
    def warnings(self) -> list[Note]:
        """What whoever scores with these fits must know about them."""
        imputer = self.filler.imputer
        fits: dict[str, Any] = {
            f"The release's imputation method, {self.spec.imputation.method},": imputer,
            "The release's outlier model": self.detector,
            "The release's risk model": self.risk and self.risk.model,
        }
        advice = "Refresh the registry before relying on its results."
        found = [not_converged(name, advice) for name, f in fits.items() if f and not f.converged_]
        if later := [name for name in self.spec.with_role("later") if name not in self.filler.own]:
            text = (
                f"This release fills other columns with the help of {listed(later)}, which may not"
                " be known at the moment of prediction. A refresh mends that."
            )
            found.append(Note(text, "fills_use_later", "warning"))
        return found + [note for note in imputer.notes_ if note.kind == FELL_BACK]

    def to_json(self) -> dict[str, Any]:
        risk = self.risk and {
            "encoding": asdict(self.risk.encoding)["columns"],
            "predictors": self.risk.predictors,
            "model": to_data(self.risk.model),
        }
        limits = self.limit_models and {
            "encoding": asdict(self.limit_models.encoding)["columns"],
            "known": to_data(self.limit_models.known),
            "later": to_data(self.limit_models.later),
        }
        return {
            "format_version": FORMAT_VERSION,
            "spec": self.spec.as_json(),
            "outliers": to_data(self.detector),
            "imputation": _filler_data(self.filler),
            "risk": risk,
            "stand_ins": self.stand_ins,
            "censored": limits,
            "unmeasured": self.unmeasured,
            "centres": self.centres,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "StoredModel":
        risk, limits = data["risk"], data.get("censored")
        return cls(
            Spec.model_validate(data["spec"]),
            from_data(data["outliers"]),
            _filler(data["imputation"]),
            risk and StoredRisk(_encoding(risk), risk["predictors"], from_data(risk["model"])),
            data.get("stand_ins", {}),
            limits
            and LimitModels(_encoding(limits), *map(from_data, [limits["known"], limits["later"]])),
            data["format_version"] == 1,
            data.get("unmeasured", {}),
            data.get("centres", []),
        )


def _filler_data(filler: Filler) -> dict[str, Any]:
    return {
        "encoding": asdict(filler.encoding)["columns"],
        "imputer": to_data(filler.imputer),
        "relations": to_data(filler.relations),
        "implications": filler.nesting.implications,
        "ranked_levels": list(filler.nesting.ranked.items()),
        "own": {
            name: {"columns": own.columns, "model": own.model and _filler_data(own.model)}
            for name, own in filler.own.items()
        },
    }


def _filler(data: dict[str, Any]) -> Filler:
    own = {
        name: Submodel(part["columns"], part["model"] and _filler(part["model"]))
        for name, part in data.get("own", {}).items()
    }
    implications = [Implication(*row) for row in data.get("implications", ())]
    nesting = Nesting(implications, dict(data.get("ranked_levels", ())))
    imputer, relations = from_data(data["imputer"]), from_data(data["relations"])
    return Filler(_encoding(data), imputer, relations, own, nesting)


def _encoding(data: dict[str, Any]) -> Encoding:
    return Encoding([Encoded(**column) for column in data["encoding"]])
