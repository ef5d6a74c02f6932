"""The check of a Cox model's assumption, that each hazard ratio is constant in time."""

from typing import Any

from tasks.outcomes import outcome_of
from tasks.release.results import Results
from tasks.risk.cautions import proportionality


def section(results: Results) -> dict[str, Any]:
    """What the template needs."""
    assert results.risk
    tests = proportionality(outcome_of(results.spec), results.risk.model)
    return {"tests": [] if tests is None else tests.to_dict("records")}
