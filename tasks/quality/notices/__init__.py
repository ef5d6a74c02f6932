"""The names under which the flows and the long extracts still import `findings`."""

from tasks.quality.findings import acted_on, identifiers, leakage
from tasks.quality.findings import with_findings as with_notices

__all__ = ["acted_on", "identifiers", "leakage", "with_notices"]
