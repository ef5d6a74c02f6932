"""What was done about each column's gaps, and why, in plain words."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.mechanisms import Verdict

COLUMNS = [
    "column",
    "declared",
    "used",
    "shift_sd",
    "note",
    "shift_std_error",
    "share_missing",
    "supports_mnar",
    "driver",
    "bic_over_none",
    "bic_over_single",
    "bic_over_all",
]


class Shift(NamedTuple):
    """In SDs of the observed values. A shift that the user fixed has no standard error."""

    size: float
    error: float | None


def mechanism_table(
    labels: Sequence[Any],
    shares_missing: Floats,
    declared: Collection[int],
    verdicts: Mapping[int, Verdict],
    shifts: Mapping[int, Shift],
) -> pd.DataFrame:
    rows = []
    for j, (label, share) in enumerate(zip(labels, shares_missing, strict=True)):
        if not share and j not in declared:
            continue
        verdict, shift = verdicts.get(j), shifts.get(j)
        evidence = verdict.evidence if verdict else None
        rows.append(
            [
                label,
                "mnar" if j in declared else "mar",
                "mnar" if shift else "mar",
                shift.size if shift else 0.0,
                _note(j in declared, share, verdict, shift),
                np.nan if shift is None or shift.error is None else shift.error,
                float(share),
                bool(verdict and not verdict.objection),
                verdict.driver if verdict else None,
                evidence.over_none if evidence else np.nan,
                evidence.over_single if evidence else np.nan,
                evidence.over_all if evidence else np.nan,
            ]
        )
    return pd.DataFrame(rows, columns=COLUMNS)


def _note(declared: bool, share: float, verdict: Verdict | None, shift: Shift | None) -> str:
    if shift:
        lean = f"its missing values are taken to lie {_distance(shift.size)} what MAR would give"
        if shift.error is None:
            return f"The shift is fixed, not estimated: {lean}."
        opening = "The data support self-masking" if verdict else "Self-masking was not checked"
        return f"{opening}: {lean} (standard error {shift.error:.2f})."
    if declared:
        idle = "it has no gaps" if not share else "it has too few distinct values to test that"
        return f"Declared MNAR, but {verdict.objection if verdict else idle}. MAR was used."
    if verdict is None:
        return "Treated as MAR; self-masking was not tested."
    if verdict.objection or not verdict.evidence:
        return f"Treated as MAR. There is no case for self-masking: {verdict.objection}."
    return (
        f"Treated as MAR, but its gaps look self-masked, {_distance(verdict.evidence.shift)} what"
        " was filled in. If that makes clinical sense, declare it MNAR."
    )


def _distance(shift: float) -> str:
    return f"{abs(shift):.2f} SD {'above' if shift >= 0 else 'below'}"
