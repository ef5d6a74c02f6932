"""`mnar init` and `mnar check`: how an extract is understood, with nothing fitted."""

from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq

from expectations.spec_file import spec_text
from expectations.suite import Finding
from tasks.files import replacing
from tasks.ingest import Ingested, ingest
from tasks.oddities import oddities
from tasks.quality import check_quality
from tasks.resolution import Request


@dataclass(frozen=True)
class Checked:
    ingested: Ingested
    findings: list[Finding]


def inferred_spec(path: Path, request: Request) -> str:
    """The text of a commented spec."""
    ingested = ingest(path, request)
    extract = ingested.extract
    comments = {
        name: [f"{cells.to_fill.mean():.1%} missing"] * bool(cells.to_fill.any())
        for name, cells in extract.cells.items()
    }
    for finding in oddities(extract):
        comments[finding.column or ""].append(finding.message)
    for name, reason in ingested.passed_through.items():
        comments[name] = [f"passes through ({reason})"]
    return spec_text(extract.spec, comments)


def check(path: Path, request: Request, to: Path | None) -> Checked:
    ingested = ingest(path, request)
    findings = check_quality([ingested.extract])
    if to:
        with replacing(to) as partial:
            pq.write_table(ingested.extract.table(), partial)
    return Checked(ingested, findings)
