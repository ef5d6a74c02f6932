"""How few patients a coefficient rests on."""

import numpy as np
import pandas as pd

from expectations.spec import Spec
from mnar_kernels.arrays import Mask
from tasks.features.encoding import Encoded

HANDFUL = 5


def limiting(spec: Spec, event: Mask) -> list[Mask]:
    """The kinds of patient that a model cannot do without."""
    return {"logistic": [event, ~event], "cox": [event], "linear": [event | True]}[spec.family]


def fewest_patients(
    columns: list[Encoded], X: pd.DataFrame, kinds: list[Mask]
) -> dict[tuple[str, bool], int]:
    """The smallest cell of each term's table against the outcome, among the recorded values.

    A key is a feature, and whether the term is its being missing. A level is set against the
    reference level, and a number's commonest value against all its others.
    """
    found = {}
    for column in columns:
        values = X[column.features].to_numpy()
        seen = ~np.isnan(values[:, 0])
        found[column.features[0], True] = _smallest(kinds, seen, ~seen)
        if column.classes is not None:
            reference = seen & ~np.any(values == 1, axis=1)
            for feature, own in zip(column.features, values.T, strict=True):
                found[feature, False] = _smallest(kinds, own == 1, reference)
        elif seen.any():
            own = np.ascontiguousarray(values[:, 0])
            distinct, counts = np.unique(own[seen], return_counts=True)
            usual = own == distinct[counts.argmax()]
            sides = [seen & ~usual, usual] if len(distinct) == 2 else [seen & ~usual]
            found[column.features[0], False] = _smallest(kinds, *sides)
    return found


def _smallest(kinds: list[Mask], *sides: Mask) -> int:
    return min(int(np.count_nonzero(side & own)) for side in sides for own in kinds)
