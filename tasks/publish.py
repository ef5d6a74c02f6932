"""Step 7: write a release's files into its draft, which the store then commits."""

from dataclasses import asdict

import pyarrow as pa

from expectations.suite import Finding
from tasks.changes import Profile
from tasks.files import file_hash, json_text
from tasks.ingest import Ingested
from tasks.model import coefficient_table
from tasks.provenance import Provenance
from tasks.releases import FORMAT_VERSION
from tasks.report import rejection_page
from tasks.results import Results
from tasks.store import Draft
from tasks.stored_model import StoredModel
from tasks.tables import write_table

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
    for name, table in _tables(results).items():
        write_table(table, draft.folder / f"{name}.parquet", results.spec, draft.name)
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


def reject(
    draft: Draft, ingested: Ingested, findings: list[Finding], provenance: Provenance
) -> None:
    write_table(
        _quality(findings), draft.folder / "quality.parquet", ingested.extract.spec, draft.name
    )
    (draft.folder / "report.html").write_text(
        rejection_page(ingested, findings, provenance), "utf-8"
    )


def _tables(results: Results) -> dict[str, pa.Table]:
    tables = {
        "imputed": results.completed.imputed,
        "cells": results.completed.cells,
        "outliers": results.screened.table,
        "quality": _quality(results.findings),
        "mechanisms": results.mechanisms.table,
        "sensitivity": results.sensitivity,
    }
    if results.risk:
        risk = results.risk.model
        tables["coefficients"] = coefficient_table(risk, risk.selection.model)
        tables["coefficients_full"] = coefficient_table(risk, risk.selection.full_model)
        tables["predictions"] = results.risk.predictions
    return tables


def _quality(findings: list[Finding]) -> pa.Table:
    return pa.Table.from_pylist([asdict(finding) for finding in findings], QUALITY)
