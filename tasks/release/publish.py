"""Write a release's files into its draft, which the store then commits."""

from dataclasses import asdict

import pyarrow as pa

from expectations.spec import Spec
from expectations.suite import Finding
from tasks.files import file_hash, json_text
from tasks.imputation.draws import Drawn, Sampler, draw_table
from tasks.imputation.fills import Filler
from tasks.ingest.extract import Extract, Patients
from tasks.quality.drift import Profile
from tasks.release.provenance import Provenance
from tasks.release.releases import FORMAT_VERSION
from tasks.release.results import Results
from tasks.release.store import Draft
from tasks.release.stored_model import StoredModel
from tasks.risk.model import coefficient_table
from tasks.tables import write_table

OF_ROWS = ("imputed", "cells", "outliers", "predictions")
QUALITY = pa.schema(
    {
        "check": pa.string(),
        "column": pa.string(),
        "severity": pa.string(),
        "passed": pa.bool_(),
        "failing_rows": pa.int64(),
        "message": pa.string(),
        "first_rows": pa.list_(pa.int64()),
    }
)


def write_release(
    draft: Draft, results: Results, provenance: Provenance, profile: Profile, page: str
) -> None:
    """Write all but the draws, and last the manifest, which holds every other file's hash."""
    for name, table in _tables(results).items():
        write_table(table, draft.folder / f"{name}.parquet", results.spec, draft.name)
    write_findings(draft, results.checks, results.spec)
    model = json_text(StoredModel.of(results).to_json(), indent=None)
    (draft.folder / "model.json").write_text(model, "utf-8")
    (draft.folder / "report.html").write_text(page, "utf-8")
    files = sorted(
        path for path in draft.folder.rglob("*") if path.is_file() and path.name != "manifest.json"
    )
    manifest = {
        "format_version": FORMAT_VERSION,
        **asdict(provenance),
        "seed": results.spec.imputation.seed,
        "metrics": results.metrics,
        "terms": results.terms,
        "profile": profile,
        "warnings": results.warnings,
        "notes": results.notes,
        "spec": results.spec.as_json(),
        "files": {path.relative_to(draft.folder).as_posix(): file_hash(path) for path in files},
    }
    (draft.folder / "manifest.json").write_text(json_text(manifest), "utf-8")


def write_draw(
    extract: Extract,
    patients: Patients,
    sampler: Sampler,
    filler: Filler,
    draft: Draft,
    number: int,
) -> Drawn:
    """Make one draw and write it into the draft."""
    table, drawn = draw_table(extract, patients, sampler, filler, number)
    path = draft.folder / f"draws/mnar_draw={number}/part-0.parquet"
    write_table(table, path, extract.spec, draft.name)
    return drawn


def write_findings(draft: Draft, findings: list[Finding], spec: Spec) -> None:
    """Write quality.parquet, which a refusal has as well as a release."""
    table = pa.Table.from_pylist([asdict(finding) for finding in findings], QUALITY)
    write_table(table, draft.folder / "quality.parquet", spec, draft.name)


def _tables(results: Results) -> dict[str, pa.Table]:
    tables = {
        "imputed": results.completed.imputed,
        "cells": results.completed.cells,
        "outliers": results.screened.table,
        "mechanisms": results.mechanisms.table,
        "sensitivity": results.sensitivity,
        "draw_summary": results.draws.table,
        "summary": results.characteristics,
        "curves": results.curves,
    }
    if results.risk:
        risk = results.risk.model
        tables["coefficients"] = coefficient_table(risk, risk.selection.model)
        tables["coefficients_full"] = coefficient_table(risk, risk.selection.full_model)
        tables["predictions"] = results.risk.predictions
        if results.risk.centres:
            tables["centres"] = results.risk.centres.table
    return {n: t for n, t in tables.items() if results.parts == 1 or n not in OF_ROWS}
