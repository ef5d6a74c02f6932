"""A declared column's shift in its unit, and how much of it is data and how much assumption."""

from typing import Any

import numpy as np

from expectations.words import label
from mnar_kernels.gaussian.mechanism_table import LOG_ODDS
from tasks.release.results import Results

# Limits on `share_from_data`.
MOSTLY_DATA, MOSTLY_ASSUMED = 0.6, 0.3


def difference(results: Results, name: str) -> str:
    """How the missing values probably differ from those of similar patients."""
    row, column = results.mechanisms.frame.set_index("column").loc[name], results.spec.columns[name]
    used, lower, upper = (
        _in_column_unit(results, name, row, row[key])
        for key in ("shift_sd", "shift_lower", "shift_upper")
    )
    subject = "The missing values are taken to be"
    if row["shift_unit"] == LOG_ODDS:
        levels = column.levels or []
        level = repr(label(levels[1])) if len(levels) == 2 else "a higher level"
        subject = f"Among the missing values, the odds of {level} are taken to be"
    opening = f"{subject} {used if row['shift_sd'] else 'no different'} than in similar patients"
    if np.isnan(row["shift_std_error"]):
        return f"{opening}, as the spec says."
    return f"{opening}. With 95% probability, they are between {lower} and {upper}."


def origin(results: Results, name: str) -> str:
    """What was assumed, and how far the data changed it."""
    row = results.mechanisms.frame.set_index("column").loc[name]
    if np.isnan(share := row["share_from_data"]):
        return ""
    low, high = (
        _in_column_unit(results, name, row, row[f"assumed_{e}"]) for e in ("lower", "upper")
    )
    column = results.spec.columns[name]
    source = "the default assumption"
    if column.shift_range or column.direction:
        source = f"the spec's {'range' if column.shift_range else 'direction'}"
    verdict = "partly data and partly assumption"
    if not MOSTLY_ASSUMED < share < MOSTLY_DATA:
        verdict = "mostly assumption" if share <= MOSTLY_ASSUMED else "mostly data"
    return (
        f"Before the data were seen, {source} allowed for {low} to {high}. By how far the data"
        f" moved or narrowed that, this answer is {verdict}."
    )


def _in_column_unit(results: Results, name: str, row: Any, shift: float) -> str:
    """Such as "12 bpm higher". Logged columns and odds differ by a percentage."""
    fitted, side = results.mechanisms.of(name), "higher" if shift >= 0 else "lower"
    scaling = fitted.gaussian.margins_.scaling
    place = list(fitted.gaussian.feature_names_in_).index(fitted.encoding[name].features[0])
    (k,) = scaling.among_active([place])
    size = shift if row["shift_unit"] == LOG_ODDS else shift * scaling.scale[k]
    if row["shift_unit"] == LOG_ODDS or k in scaling.logged:
        return f"{abs(np.expm1(size)):,.0%} {side}"
    digits = max(1 - int(np.floor(np.log10(scaling.scale[k]))), 0)  # two of the column's SD
    rounded = f"{abs(size):,.{digits}f}"
    return " ".join(filter(None, [rounded, results.spec.columns[name].unit, side]))
