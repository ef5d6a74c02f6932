"""Hides known values, so that an imputer's answers can be marked."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Floats, Seed

MECHANISMS = ("mcar", "mar", "logistic", "probit", "general", "tails")


def ampute(
    X: Any,
    columns: Columns | None = None,
    share: float = 0.3,
    mechanism: str = "mcar",
    *,
    slope: float = 2.5,
    drivers: Columns | None = None,
    random_state: Seed = None,
) -> Any:
    """A copy of X in which `columns`, by default all, lose about `share` of their observed values.

    The log odds of a gap rise by `slope` for each SD of what drives it:

    ============  ==================================================================
    "mcar"        nothing
    "mar"         `drivers`; by default one column, drawn from those that stay whole
    "logistic"    the value itself
    "probit"      the value itself, through the normal distribution function
    "general"     the value and `drivers`; by default two other amputed columns
    "tails"       the value's distance from the column's mean
    ============  ==================================================================
    """
    arrays.one_of("mechanism", mechanism, *MECHANISMS)
    if not 0 <= share < 1:
        raise ValueError(f"share must be at least 0 and below 1, not {share}.")
    table, rng = pd.DataFrame(X, copy=True), np.random.default_rng(random_state)
    targets = _places(table, range(table.shape[1]) if columns is None else columns)
    result = table.copy()
    for j in targets:
        if drivers is None:
            others = _default_drivers(table, targets, j, mechanism, rng)
        else:
            others = _places(table, drivers)
        score = slope * _score(table, j, others, mechanism)
        link = special.ndtr if mechanism == "probit" else special.expit
        chance = _calibrated(link, score, table.iloc[:, j].notna().to_numpy(), share)
        result.isetitem(j, table.iloc[:, j].mask(rng.random(len(table)) < chance))
    return result if isinstance(X, pd.DataFrame) else result.to_numpy(dtype=float, copy=True)


def _places(table: pd.DataFrame, columns: Columns) -> list[int]:
    listed: list[Hashable] = [columns] if isinstance(columns, str | int) else list(columns)
    return [arrays.find(list(table.columns), column) for column in listed]


def _default_drivers(
    table: pd.DataFrame, targets: list[int], j: int, mechanism: str, rng: np.random.Generator
) -> list[int]:
    numeric = [k for k, kind in enumerate(table.dtypes) if pd.api.types.is_numeric_dtype(kind)]
    whole = [k for k in numeric if k not in targets]
    if mechanism == "mar":
        if not whole:
            raise ValueError("MAR needs a column of numbers that keeps its values; name `columns`.")
        return [int(rng.choice(whole))]
    if mechanism == "general":
        return list(rng.permutation([k for k in targets if k != j] or whole)[:2])
    return []


def _score(table: pd.DataFrame, j: int, others: list[int], mechanism: str) -> Floats:
    def standardised(values: Floats) -> Floats:
        return np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1.0))

    def column(k: int) -> Floats:
        return standardised(table.iloc[:, k].to_numpy(dtype=float, na_value=np.nan))

    if mechanism == "mcar":
        return np.zeros(len(table))
    if mechanism == "tails":
        return standardised(np.abs(column(j)))
    causes = {"mar": others, "general": [j, *others]}.get(mechanism, [j])
    return standardised(np.sum([column(k) for k in causes], axis=0))


def _calibrated(link: np.ufunc, score: Floats, observed: arrays.Mask, share: float) -> Floats:
    if not share or not observed.any():
        return np.zeros(len(score))
    reach = np.abs(score).max() + 40
    offset = optimize.brentq(lambda a: link(a + score[observed]).mean() - share, -reach, reach)
    return link(offset + score)
