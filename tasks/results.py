"""Everything that a refresh found, as the report and the release are made from it."""

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from expectations.spec import Spec
from expectations.suite import Finding
from tasks.evaluate import Evaluation
from tasks.extract import Patients
from tasks.impute import Completed
from tasks.ingest import Ingested
from tasks.mechanisms import Mechanisms
from tasks.methods import imputation_notes
from tasks.model import RiskModel, coefficient_table
from tasks.outliers import Screened


@dataclass(frozen=True)
class Risk:
    model: RiskModel
    evaluation: Evaluation
    predictions: pa.Table


@dataclass(frozen=True)
class Results:
    ingested: Ingested
    findings: list[Finding]
    patients: Patients
    screened: Screened
    mechanisms: Mechanisms
    completed: Completed
    risk: Risk | None
    sensitivity: pa.Table

    @property
    def spec(self) -> Spec:
        return self.ingested.extract.spec

    @property
    def terms(self) -> list[str]:
        """Of the selected risk model."""
        if not self.risk:
            return []
        return coefficient_table(self.risk.model, self.risk.model.selection.model)[
            "term"
        ].to_pylist()

    @property
    def warnings(self) -> list[str]:
        """What needs someone's attention."""
        failed = [str(f) for f in self.findings if not f.passed and f.severity != "info"]
        return (
            self.mechanisms.fallbacks
            + (self.risk.model.warnings if self.risk else [])
            + self.completed.warnings
            + failed
        )

    @property
    def notes(self) -> dict[str, list[str]]:
        """Every fallback and numerical rescue, by step."""
        notes = {
            "outliers": self.screened.detector.notes_,
            "imputation": imputation_notes(
                self.spec, self.mechanisms, self.completed.filler.imputer
            ),
            "risk model": self.risk.model.notes if self.risk else [],
        }
        return {step: lines for step, lines in notes.items() if lines}

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        cells = self.completed.cells
        unfilled = cells["value"].null_count + cells["label"].null_count - len(cells)
        counts: dict[str, float | None] = {
            "rows": len(self.patients),
            "filled_cells": len(cells) - unfilled,
            "flagged_rows": int(self.screened.flagged.sum()),
        }
        if not self.risk:
            return counts | {"auc": None}
        model = self.risk.model.selection.model
        fit = {"log_likelihood": model.log_likelihood_, "aic": model.aic_, "bic": model.bic_}
        return counts | self.risk.evaluation.metrics | fit
