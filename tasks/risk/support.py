"""How few patients an odds ratio rests on."""

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Mask
from tasks.features.encoding import Encoded

HANDFUL = 5


def fewest_patients(
    columns: list[Encoded], X: pd.DataFrame, event: Mask
) -> dict[tuple[str, bool], int]:
    """The smallest cell of each term's table against the outcome, among the recorded values.

    A key is a feature, and whether the term is its being missing. A level is set against the
    reference level, and a number's commonest value against all its others.
    """
    found = {}
    for column in columns:
        values = X[column.features].to_numpy()
        seen = ~np.isnan(values[:, 0])
        found[column.features[0], True] = _smallest(event, seen, ~seen)
        if column.classes is not None:
            reference = seen & ~np.any(values == 1, axis=1)
            for feature, own in zip(column.features, values.T, strict=True):
                found[feature, False] = _smallest(event, own == 1, reference)
        elif seen.any():
            distinct, counts = np.unique(values[seen], return_counts=True)
            usual = values[:, 0] == distinct[counts.argmax()]
            sides = [seen & ~usual, usual] if len(distinct) == 2 else [seen & ~usual]
            found[column.features[0], False] = _smallest(event, *sides)
    return found


def _smallest(event: Mask, *sides: Mask) -> int:
    return min(int(np.sum(side & own)) for side in sides for own in (event, ~event))
