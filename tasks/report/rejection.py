"""What is left on record when the quality gate stops a refresh."""

from expectations.suite import Finding
from tasks.ingest.columns import Columns
from tasks.ingest.loading import Ingested
from tasks.release.provenance import Provenance
from tasks.release.publish import write_findings
from tasks.release.store import Draft
from tasks.report import rejection_page


def reject(
    draft: Draft, ingested: Ingested[Columns], findings: list[Finding], provenance: Provenance
) -> None:
    """Write the findings, and a page that says what to fix, into the draft."""
    write_findings(draft, findings, ingested.extract.spec)
    page = rejection_page(ingested, findings, provenance)
    (draft.folder / "report.html").write_text(page, "utf-8")
