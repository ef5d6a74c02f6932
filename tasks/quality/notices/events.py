import numpy as np

from expectations.spec import Spec
from tasks.outcomes import Observed, outcome_of


def scarcest(spec: Spec, events: int, others: int) -> tuple[str, int]:
    """`Outcome.scarcest`, from two counts."""
    return outcome_of(spec).scarcest(Observed(np.repeat([1.0, 0.0], [events, others])))
