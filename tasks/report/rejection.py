"""What is left on record when the quality gate stops a refresh."""

from expectations.suite import Finding
from tasks.ingest.columns import Columns
from tasks.ingest.loading import Ingested
from tasks.release.provenance import Provenance
from tasks.release.publish import write_findings
from tasks.release.store import Draft
from tasks.report import render


def reject(
    draft: Draft, ingested: Ingested[Columns], findings: list[Finding], provenance: Provenance
) -> None:
    """Write the findings, and a page that says what to fix, into the draft."""
    spec = ingested.extract.spec
    write_findings(draft, findings, spec)
    page = render("rejection.html", spec=spec, findings=findings, provenance=provenance)
    (draft.folder / "report.html").write_text(page, "utf-8")
