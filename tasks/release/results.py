"""Everything that a refresh found, as the report and the release are made from it."""

from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from expectations.spec import Spec
from expectations.suite import QUESTION_CHANGES, Finding
from mnar_kernels.notes import Note
from tasks.features.outcomes import Judged, had_event, status
from tasks.imputation.censored import LimitModels
from tasks.imputation.draw_summary import DrawSummary
from tasks.imputation.fills import Completed
from tasks.imputation.mechanisms import Mechanisms
from tasks.imputation.methods import imputation_notes
from tasks.ingest.cells import Cells
from tasks.ingest.extract import Patients
from tasks.ingest.loading import Ingested
from tasks.quality.gate import worst_first
from tasks.quality.notices.events import scarcest
from tasks.quality.outliers import Screened
from tasks.risk.cautions import cautions
from tasks.risk.centres import CentreComparison
from tasks.risk.characteristics import characteristics
from tasks.risk.effects import CURVES, curve_table
from tasks.risk.model import RiskModel, coefficient_table
from tasks.risk.sensitivity import sensitivity_notes
from tasks.risk.validation import Validation


@dataclass(frozen=True)
class Risk:
    """The released risk model, how it did out of fold, and the rows of predictions.parquet."""

    model: RiskModel
    evaluation: Validation
    predictions: pa.Table
    fold_notes: list[Note] = field(default_factory=list)
    centres: CentreComparison | None = None


@dataclass(frozen=True)
class Results:
    """Each stage's result. `findings` are the quality gate's alone, and `checks` has them all."""

    ingested: Ingested
    findings: list[Finding]
    patients: Patients
    screened: Screened
    mechanisms: Mechanisms
    completed: Completed
    risk: Risk | None
    sensitivity: pa.Table
    draws: DrawSummary = field(default_factory=DrawSummary)
    limit_models: LimitModels | None = None
    parts: int = 1  # with more, the tables of rows are in the draft already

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
    def warnings(self) -> list[Note]:
        """What needs attention: a change in the question, the models' warnings, the extract's."""
        failed = [f for f in self.findings if not f.passed and f.severity != "info"]
        notes = self._model_warnings + [Note(str(f), f.check, "warning", f.column) for f in failed]
        return sorted(notes, key=lambda note: note.kind not in QUESTION_CHANGES)

    @property
    def checks(self) -> list[Finding]:
        """The rows of quality.parquet: the gate's findings, and each warning of the models."""
        warned = [
            Finding(note.kind, note.column, "warning", False, 0, note.message)
            for note in self._model_warnings
        ]
        return worst_first([*warned, *self.findings])

    @property
    def notes(self) -> dict[str, list[Note]]:
        """Every fallback and numerical rescue, by step."""
        imputer = self.completed.filler.imputer
        notes = {
            "parts": self._about_parts,
            "outliers": self.screened.detector.notes_,
            "censored cells": self.limit_models.notes if self.limit_models else [],
            "imputation": imputation_notes(self.spec, self.mechanisms, imputer),
            "draws": list(dict.fromkeys(self.draws.notes)),
            "risk model": self.risk.model.notes if self.risk else [],
            "validation": self.risk.fold_notes if self.risk else [],
            "sensitivity": sensitivity_notes(self.sensitivity),
        }
        return {step: lines for step, lines in notes.items() if lines}

    @property
    def _about_parts(self) -> list[Note]:
        text = (
            f"The extract was worked through in {self.parts} parts. Its types were inferred, and"
            f" the outlier and imputation models learnt, from {len(self.patients.sample):,} rows"
            " taken from all through it. The coefficients and the draws learnt from every row."
        )
        return [Note(text, "sampled")] if self.parts > 1 else []

    @property
    def _model_warnings(self) -> list[Note]:
        rescues = [note for notes in self.notes.values() for note in notes]
        return [
            *self.mechanisms.fallbacks,
            *(note for note in rescues if note.severity == "warning"),
            *(self.risk.model.influence if self.risk else []),
            *self.completed.warnings,
            *(self.risk.centres.notes if self.risk and self.risk.centres else []),
            *(self._cautions if self.risk else []),
        ]

    @cached_property
    def _cautions(self) -> list[Note]:
        assert self.risk
        return cautions(self.spec, self.patients, self.risk.model, self.risk.evaluation)

    @cached_property
    def metrics(self) -> dict[str, float | None]:
        counts: dict[str, float | None] = {
            "rows": len(self.patients),
            "filled_cells": sum(count for count, _ in self.completed.filled().values()),
            "flagged_rows": int(self.screened.flagged.sum()),
        }
        if neediest := self.draws.neediest(self.spec):
            counts["fraction_missing"] = neediest.fraction_missing
            counts["draws_needed"] = neediest.draws_needed
        if not self.risk:
            return counts | {"auc": None}
        model = self.risk.model.selection.model
        fit: dict[str, float | None] = {
            "log_likelihood": model.log_likelihood_,
            "aic": model.aic_,
            "bic": model.bic_,
        }
        rows, offered = self.risk.model.rows, self.risk.model.selection.offered
        fit["training_rows"], limiting = sum(rows), scarcest(self.spec, *rows)[1]
        if self.spec.family == "linear":
            fit["residual_sd"] = model.sigma_
        else:
            fit["training_events"] = rows[0]
        fit["events_per_parameter"] = limiting / offered if offered else None
        of_centres = self.risk.centres.metrics if self.risk.centres else {}
        return counts | self.risk.evaluation.metrics | fit | of_centres

    @cached_property
    def judged(self) -> Judged:
        """The outcomes beside their out-of-fold risks."""
        assert self.risk
        return status(self.spec, self.patients).beside(self.risk.evaluation.out_of_fold)

    @cached_property
    def characteristics(self) -> pa.Table:
        """The rows of summary.parquet."""
        events = self.patients.in_file_order(had_event(self.spec, self.patients))
        return characteristics(self.ingested.extract, events)

    @cached_property
    def cell_counts(self) -> dict[str, tuple[int, int]]:
        """By column, the cells that apply, and the suspect ones."""
        extract = self.ingested.extract
        return extract.by_column(dict.fromkeys(extract.cells, _cell_counts))

    @cached_property
    def curves(self) -> pa.Table:
        """The rows of curves.parquet."""
        if not self.risk:
            return CURVES.empty_table()
        risk = self.risk.model
        return curve_table(
            self.spec, risk.encoding, risk.selection.model, self.patients.sample.values
        )


def _cell_counts(cells: Cells) -> tuple[int, int]:
    return int((~cells.idle).sum()), 0 if cells.suspect is None else int(cells.suspect.sum())
