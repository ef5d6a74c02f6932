"""Version 0.1's stages, which took one table in memory and returned whole tables."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels import LikelihoodOutlierDetector, select_covariates
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.notes import Note
from mnar_moves.adapters.reporting import risk_settings
from tasks.cohort import Cohort
from tasks.compare.design import Design, plan_comparison
from tasks.dataset import Dataset
from tasks.features.encoding import Encoding
from tasks.imputation.cell_table import Gaps, cell_tables
from tasks.imputation.draws import Drawn, Sampler, draw_table
from tasks.imputation.filled_rows import blocks, fill_warnings, settled
from tasks.imputation.fills import Filler
from tasks.imputation.mechanisms import Mechanisms
from tasks.ingest import loading
from tasks.ingest.arrival import await_extract
from tasks.ingest.extract import Extract
from tasks.ingest.patients import Patients
from tasks.ingest.readers.source import Source
from tasks.ingest.request import Request
from tasks.ingest.resolution import Resolved, declared_spec
from tasks.ingest.stored_rows import read_rows
from tasks.outcomes import outcome_of
from tasks.partitions import PartitionStore
from tasks.pipeline.fitted import FittedPipeline
from tasks.pipeline.folds import fit_fold, patient_folds
from tasks.quality.outliers import outlier_table, ranks, screen_cohort
from tasks.release.store import Draft
from tasks.risk.model import RiskModel, outlier_influence, predictor_frame, select_risk_model
from tasks.risk.sensitivity import by_shift
from tasks.score import Scored, score_rows
from tasks.tables import write_table


def ingest(path: Path, request: Request) -> loading.Ingested[Extract]:
    """The `extract` has every row, however many there are."""
    return _whole(loading.ingest(path, request))


def ingest_when_ready(path: Path, request: Request) -> loading.Ingested[Extract]:
    arrived = await_extract(path, (request.spec or Spec()).refresh.settle_seconds)
    return _whole(loading.ingest_arrived(arrived, request, PartitionStore()))


def _whole(ingested: loading.Ingested[Extract]) -> loading.Ingested[Extract]:
    rows, sample = ingested.rows, ingested.extract
    if rows is None or len(rows) == len(sample):
        return ingested
    table, _ = rows.sample(np.arange(len(rows)))
    return replace(ingested, extract=Extract.understand(table, sample.spec, 0, rows.row_numbers))


def resolve_streaming(request: Request, source: Source) -> Resolved:
    rows = read_rows(source, declared_spec(request, source), PartitionStore())
    return loading.resolved_sample(request, source, rows)[0]


def understood_batches(source: Source, spec: Spec) -> Iterator[Extract]:
    first = 0
    for batch in (batch for batch in source.batches() if batch.num_rows):
        yield Extract.understand(batch, spec, first, source.row_numbers)
        first += batch.num_rows


@dataclass(frozen=True)
class Screened:
    detector: LikelihoodOutlierDetector
    table: pa.Table
    flagged: Mask

    def training(self, spec: Spec, patients: Patients) -> Patients:
        return patients[~self.flagged] if spec.imputation.outliers == "exclude" else patients


def screen(extract: Extract, patients: Patients) -> Screened:
    found = screen_cohort(extract.spec, Cohort.of(patients))
    table = outlier_table(found.detector, extract, patients, ranks(found.log_p_values))
    return Screened(found.detector, table, found.flagged)


@dataclass(frozen=True)
class Completed:
    filler: Filler
    imputed: pa.Table
    cells: pa.Table
    warnings: list[Note]


def partitions(patients: Patients) -> list[Floats]:
    return [patients.values[rows] for rows in blocks(patients)]


def assemble(extract: Extract, filler: Filler, parts: list[list[Gaps]]) -> Completed:
    filled = settled(extract.spec, extract, extract.patients(), filler, parts)
    warnings = [*fill_warnings(extract.spec, filled.tally())]
    return Completed(filler, filled.table, pa.concat_tables(filled.cells().values()), warnings)


def cell_table(extract: Extract, gaps: dict[str, Gaps], imputed: pa.Table) -> pa.Table:
    return pa.concat_tables(cell_tables(extract, gaps, imputed).values())


def write_draw(
    extract: Extract,
    patients: Patients,
    sampler: Sampler,
    filler: Filler,
    draft: Draft,
    number: int,
) -> Drawn:
    table, drawn = draw_table(extract, patients, sampler, filler, number)
    path = draft.folder / f"draws/mnar_draw={number}/part-0.parquet"
    write_table(table, path, extract.spec, draft.name)
    return drawn


def fit_risk_model(spec: Spec, patients: Patients, self_masked: list[str]) -> RiskModel:
    known = patients.with_outcome()
    encoding = Encoding.fit(spec, known.values)
    settings = risk_settings(spec, encoding, self_masked)
    if not settings["mnar"]:
        return select_risk_model(spec, Cohort.of(patients), {})
    X, outcome = predictor_frame(encoding, spec.known, known.values), outcome_of(spec)
    settings |= outcome.settings(known.observed)
    selection = select_covariates(
        X, outcome.response(known.observed), spec.model.criterion, **settings
    )
    auxiliaries = spec.with_role("auxiliary")
    return RiskModel(encoding, spec.predictors, selection, [], auxiliaries, outcome=outcome)


def final_risk_model(
    spec: Spec, patients: Patients, screened: Screened, self_masked: list[str]
) -> RiskModel:
    risk = fit_risk_model(spec, screened.training(spec, patients), self_masked)
    if spec.imputation.outliers == "exclude":
        return risk
    return replace(risk, influence=outlier_influence(risk, Cohort.of(patients), screened.flagged))


@dataclass(frozen=True)
class Evaluation:
    out_of_fold: Floats
    metrics: dict[str, float | None]

    @property
    def plain(self) -> Floats:
        return self.out_of_fold


def folds(spec: Spec, patients: Patients) -> list[Ints]:
    """The patients are in the file's order, so they are shuffled first."""
    rows = np.random.default_rng(spec.imputation.seed).permutation(len(patients))
    numbers = patient_folds(spec, Cohort.of(patients[rows]))
    return [np.sort(rows[numbers == k]) for k in range(spec.model.folds)]


def predict_fold(spec: Spec, patients: Patients, test: Ints) -> Floats:
    training = Cohort.of(patients[np.delete(np.arange(len(patients)), test)])
    return fit_fold(spec, training, Cohort.of(patients[test])).validation.out_of_fold


def evaluate(
    spec: Spec, patients: Patients, tests: list[Ints], predicted: list[Floats]
) -> Evaluation:
    risks = np.full(len(patients), np.nan)
    risks[np.concatenate(tests)] = np.concatenate(predicted)
    return Evaluation(risks, outcome_of(spec).measures(patients.observed, risks, risks))


def prediction_table(
    extract: Extract, patients: Patients, risk: RiskModel, evaluation: Evaluation
) -> pa.Table:
    outcome = outcome_of(extract.spec)
    columns = outcome.prediction_columns(len(patients), risk.scorer.predict(patients))
    columns |= outcome.out_of_fold_columns(evaluation.out_of_fold, evaluation.plain)
    return pa.table(extract.row_keys() | columns)


def vary_shift(
    spec: Spec, training: Patients, mechanisms: Mechanisms, risk: RiskModel | None, name: str
) -> pa.Table:
    return by_shift(spec, Cohort.of(training), mechanisms, risk, name)


def score_batch(model: FittedPipeline, spec: Spec, batch: pa.Table) -> Scored:
    return score_rows(model, spec, batch)[0]


def design_comparison(extract: Extract, repeats: int, max_rows: int) -> Design:
    return plan_comparison(Dataset.of(extract), repeats, max_rows)
