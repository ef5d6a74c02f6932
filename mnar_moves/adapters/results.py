"""Version 0.1's `tasks.results` and `tasks.stored_model`, which today's functions accept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.spec import Spec
from expectations.suite import Finding
from mnar_kernels.notes import Note
from mnar_moves.adapters.stages import Completed, Screened
from tasks.cohort import Cohort
from tasks.dataset import Dataset
from tasks.imputation.mechanisms import Mechanisms
from tasks.ingest.loading import Ingested
from tasks.ingest.patients import Patients
from tasks.partitions import held
from tasks.pipeline.fitted import FitDetails, FittedPipeline
from tasks.pipeline.preparation import Preparation
from tasks.pipeline.row_tables import RowTables, filled_counts
from tasks.quality.outliers import Screening
from tasks.release import results
from tasks.risk.model import RiskModel, RiskScorer


class _Delegating:
    """Answers for the attributes of today's class with those of its `current`."""

    def __getattr__(self, name: str) -> Any:
        if name == "current" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.current, name)


@dataclass(frozen=True)
class Risk(_Delegating):
    model: RiskModel
    evaluation: Any
    predictions: pa.Table

    @cached_property
    def current(self) -> results.Risk:
        return results.Risk(self.model, self.evaluation)


@dataclass(frozen=True)
class Results(_Delegating):
    ingested: Ingested[Any]
    findings: list[Finding]
    patients: Patients
    screened: Screened
    mechanisms: Mechanisms
    completed: Completed
    risk: Risk | None
    sensitivity: pa.Table

    @property
    def spec(self) -> Spec:
        return self.current.spec

    @property
    def terms(self) -> list[str]:
        return self.current.terms

    @property
    def warnings(self) -> list[Note]:
        return self.current.warnings

    @property
    def notes(self) -> dict[str, list[Note]]:
        return self.current.notes

    @cached_property
    def dataset(self) -> Dataset:
        """Its patients are in the file's order."""
        extract = self.ingested.extract
        return Dataset.of(replace(extract, known_order=np.arange(len(extract))))

    @cached_property
    def current(self) -> results.Results:
        dataset, cohort, risk = self.dataset, Cohort.of(self.patients), self.risk
        screening = Screening(self.screened.detector, self.screened.table["log_p_value"].to_numpy())
        fit = FitDetails(screening, self.mechanisms, risk.model if risk else None)
        preparation = Preparation(dataset.stand_ins(), dataset.unmeasured())
        return results.Results(
            dataset,
            self.ingested.passed_through,
            self.findings,
            cohort,
            FittedPipeline.of_fit(dataset.spec, fit, self.completed.filler, preparation, cohort),
            screening,
            self.mechanisms,
            self._rows(),
            risk.current if risk else None,
            self.sensitivity,
        )

    def _rows(self) -> RowTables:
        table, outliers = self.completed.cells, self.screened.table
        names = [*dict.fromkeys([*self.dataset.spec.modelled, *table["column"].to_pylist()])]
        cells = {name: table.filter(pc.field("column") == name) for name in names}
        predictions = self.risk.predictions if self.risk else pa.table({})
        in_fold = [name for name in predictions.column_names if "out_of_fold" not in name]
        return RowTables(
            [held(self.completed.imputed)],
            {name: [held(rows)] for name, rows in cells.items()},
            [held(outliers)],
            [held(predictions.select(in_fold))],
            outliers.filter(outliers["flagged"]),
            filled_counts(cells),
            self.completed.warnings,
        )


class StoredModel(FittedPipeline):
    @classmethod
    def of(cls, results: Any) -> "StoredModel":
        return cls(**vars(results.pipeline))


StoredRisk = RiskScorer
