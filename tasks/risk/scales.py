"""What a coefficient means in each family, and what it is called."""

from typing import Any, NamedTuple

import numpy as np

from expectations.spec import Spec


class Scale(NamedTuple):
    effect: str  # such as "odds ratio"
    key: str  # its name in the release's tables
    predictor: str  # what the linear predictor is
    is_ratio: bool = True

    @property
    def neutral(self) -> int:
        """The effect of a term that has none."""
        return int(self.is_ratio)

    def shown(self, coefficients: Any) -> Any:
        return np.exp(np.minimum(coefficients, 700)) if self.is_ratio else coefficients


ODDS = Scale("odds ratio", "odds_ratio", "log odds")
HAZARD = Scale("hazard ratio", "hazard_ratio", "log hazard ratio")
DIFFERENCE = Scale("difference", "difference", "mean", is_ratio=False)
RATIO = Scale("ratio", "ratio", "mean logarithm")


def scale_of(spec: Spec) -> Scale:
    if spec.family == "linear":
        return RATIO if spec.logs_outcome else DIFFERENCE
    return HAZARD if spec.family == "cox" else ODDS
