"""The report: one self-contained page. It names rows by position, and shows no one's values."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from expectations.suite import Finding
from tasks.ingest import Ingested
from tasks.provenance import Provenance
from tasks.report.headlines import headlines
from tasks.results import Results

_TEMPLATES = Environment(
    loader=PackageLoader("tasks.report"), autoescape=True, undefined=StrictUndefined
)


def release_page(results: Results, provenance: Provenance) -> str:
    return _TEMPLATES.get_template("release.html").render(
        spec=results.spec, results=results, provenance=provenance, headlines=headlines(results)
    )


def rejection_page(ingested: Ingested, findings: list[Finding], provenance: Provenance) -> str:
    return _TEMPLATES.get_template("rejection.html").render(
        spec=ingested.extract.spec, findings=findings, provenance=provenance
    )
