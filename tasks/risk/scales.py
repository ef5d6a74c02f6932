"""`Outcome.scale`, for the stages that still pass a spec."""

from expectations.spec import Spec
from tasks.outcomes import outcome_of
from tasks.outcomes.records import Scale

__all__ = ["Scale", "scale_of"]


def scale_of(spec: Spec) -> Scale:
    return outcome_of(spec).scale
