"""Step 7: write a release's files, and commit it."""

from dataclasses import asdict
from pathlib import Path

import pyarrow as pa

from expectations.suite import Finding
from tasks.files import json_text
from tasks.ingest import Ingested, file_hash
from tasks.model import coefficient_table
from tasks.provenance import Provenance
from tasks.report import rejection_page
from tasks.results import Results
from tasks.store import Draft, Store
from tasks.stored_model import FORMAT_VERSION, StoredModel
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


def publish(
    store: Store, draft: Draft, results: Results, provenance: Provenance, page: str
) -> Path:
    for name, table in _tables(results).items():
        write_table(table, draft.folder / f"{name}.parquet", results.spec, draft.name)
    model = json_text(StoredModel.of(results).to_json(), indent=None)
    (draft.folder / "model.json").write_text(model, "utf-8")
    (draft.folder / "report.html").write_text(page, "utf-8")
    files = sorted(path for path in draft.folder.rglob("*") if path.is_file())
    manifest = {
        "format_version": FORMAT_VERSION,
        **asdict(provenance),
        "seed": results.spec.imputation.seed,
        "metrics": results.metrics,
        "warnings": results.warnings,
        "notes": results.notes,
        "spec": results.spec.as_json(),
        "files": {path.relative_to(draft.folder).as_posix(): file_hash(path) for path in files},
    }
    (draft.folder / "manifest.json").write_text(json_text(manifest), "utf-8")
    return store.commit(draft)


def reject(store: Store, ingested: Ingested, findings: list[Finding]) -> Path:
    draft = store.draft("rejected")
    write_table(
        _quality(findings), draft.folder / "quality.parquet", ingested.extract.spec, draft.name
    )
    page = rejection_page(ingested, findings, Provenance.of(draft.name, ingested))
    (draft.folder / "report.html").write_text(page, "utf-8")
    return store.reject(draft)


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
