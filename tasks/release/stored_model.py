"""model.json: all that scoring needs, as data."""

from dataclasses import asdict, dataclass
from typing import Any

from expectations.spec import Spec
from mnar_kernels import IncompleteLogisticRegression, LikelihoodOutlierDetector, from_data, to_data
from mnar_kernels.arrays import Floats
from mnar_kernels.notes import FELL_BACK, Note, not_converged
from tasks.features.encoding import Encoded, Encoding
from tasks.imputation.fills import Filler
from tasks.release.releases import FORMAT_VERSION
from tasks.release.results import Results
from tasks.risk.model import predictor_frame


@dataclass(frozen=True)
class StoredRisk:
    encoding: Encoding
    predictors: list[str]
    model: IncompleteLogisticRegression

    def probabilities(self, values: Floats) -> Floats:
        return self.model.predict_proba(predictor_frame(self.encoding, self.predictors, values))[
            :, 1
        ]


@dataclass(frozen=True)
class StoredModel:
    """The spec and the fitted models of a release, without any patient's row."""

    spec: Spec
    detector: LikelihoodOutlierDetector
    filler: Filler
    risk: StoredRisk | None

    @classmethod
    def of(cls, results: Results) -> "StoredModel":
        risk = None
        if results.risk:
            fitted = results.risk.model
            risk = StoredRisk(fitted.encoding, fitted.predictors, fitted.selection.model)
        return cls(results.spec, results.screened.detector, results.completed.filler, risk)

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
        return found + [note for note in imputer.notes_ if note.kind == FELL_BACK]

    def to_json(self) -> dict[str, Any]:
        risk = self.risk and {
            "encoding": asdict(self.risk.encoding)["columns"],
            "predictors": self.risk.predictors,
            "model": to_data(self.risk.model),
        }
        return {
            "format_version": FORMAT_VERSION,
            "spec": self.spec.as_json(),
            "outliers": to_data(self.detector),
            "imputation": {
                "encoding": asdict(self.filler.encoding)["columns"],
                "imputer": to_data(self.filler.imputer),
                "relations": to_data(self.filler.relations),
            },
            "risk": risk,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "StoredModel":
        filling, risk = data["imputation"], data["risk"]
        return cls(
            Spec.model_validate(data["spec"]),
            from_data(data["outliers"]),
            Filler(
                _encoding(filling), from_data(filling["imputer"]), from_data(filling["relations"])
            ),
            risk and StoredRisk(_encoding(risk), risk["predictors"], from_data(risk["model"])),
        )


def _encoding(data: dict[str, Any]) -> Encoding:
    return Encoding([Encoded(**column) for column in data["encoding"]])
