"""Dates and clock times that are stored as plain numbers, which must not be modelled as amounts."""

import re

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Floats, Mask

# The share of values that must fit; the rest may be slips.
FITTING = 0.95
MIN_DISTINCT = 5
_DATE_NAME = re.compile(
    r"(^|[\W_])(dt|dat|dte|day|on|at|admit(ted)?|adm|admission|discharged?|born|birth|dod|doa|seen"
    r"|visit|onset|enrolled|diagnosed|start|end|timestamp)$|date|datum|(^|[\W_])dt[\W_]"
)
_CLOCK_NAME = re.compile(r"time|clock|hhmm|heure|zeit|(^|[\W_])(tm|hour|hora|arrival|at)($|[\W_])")
# By their number of digits.
_DIGITS = {
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
    6: ("%Y%m",),
}
# Spans in which hardly any measurement would lie wholly. The first is the years 2000 to 2040.
_COUNTS = {
    "days, as a spreadsheet counts dates": (36_526, 51_136),
    "seconds since 1970": (9e8, 2.3e9),
    "milliseconds since 1970": (9e11, 2.3e12),
    "seconds, as SPSS counts dates": (1.0e10, 1.45e10),
}
# Days since 1900, 1960 or 1970, which only a name can tell from an amount.
_NAMED_DAYS = (7_000, 55_000)


def date_or_time(name: str, values: Floats) -> str:
    """What kind of date or time the numbers look like, in words, or nothing.

    `name` is the column's, in lower case and with its words apart.
    """
    values = _without_codes(np.unique(values[~np.isnan(values)]))
    if len(values) < MIN_DISTINCT:
        return ""
    named = bool(_DATE_NAME.search(name))
    return _date(values[values > 0], named) or _clock(values, bool(_CLOCK_NAME.search(name)))


def _without_codes(distinct: Floats) -> Floats:
    codes = [-1, -9, -99, -999, *(int(digit * n) for digit in "89" for n in range(4, 9))]
    return distinct[~np.isin(distinct, codes)]


def _date(values: Floats, named: bool) -> str:
    if len(values) < MIN_DISTINCT or (len(values) < 10 and not named):
        return ""
    if _mostly((values % 1 == 0) & (values > 1e4) & (values < 1e14)):
        sample = pd.Series(values[:: len(values) // 500 + 1].clip(0, 1e15).astype(np.int64))
        for width, forms in (_DIGITS | ({6: ("%Y%m", "%y%m%d")} if named else {})).items():
            texts = sample.astype(str).str.zfill(width)
            for form in forms if _mostly(texts.str.len() == width) else ():
                dates = pd.to_datetime(texts, format=form, errors="coerce")
                # A parser takes one digit for a month where it can, so it finds dates too easily.
                if _mostly(dates.dt.year.between(1900, 2070) & (dates.dt.strftime(form) == texts)):
                    return "dates written as digits, such as 20240131"
    for what, (low, high) in _COUNTS.items():
        if _mostly((values >= low) & (values <= high)):
            return f"dates in {what}"
    low, high = _NAMED_DAYS
    return "dates counted in days" if named and _mostly((values > low) & (values < high)) else ""


def _clock(values: Floats, named: bool) -> str:
    """Its mark is that no minute is 60 or more, which chance allows only a few values."""
    if values.min() < 0:
        return ""
    if np.all(values % 1 == 0):
        minutes = values % 100
        plain = values.max() <= 2400 and np.sum(values >= 600) > len(values) / 3
        seconds = 60_000 < values.max() < 240_000 and np.all(values // 100 % 100 < 60)
        # Amounts that are rounded to 50 have no minute above 59 either.
        telling = np.sum(minutes % 50 != 0) >= (6 if named else 25)
        if (plain or seconds) and telling and np.all(minutes < 60):
            return "clock times written as digits, such as 1430"
    elif named and len(values) >= 15:
        if values.max() < 1 and np.allclose(values * 1440, np.round(values * 1440), atol=0.02):
            return "clock times as fractions of a day"
        hundredths = np.round(values % 1 * 100, 6)
        if (
            12 < values.max() < 24
            and np.all((hundredths < 60) & (hundredths % 1 == 0))
            and np.sum(hundredths % 25 != 0) >= 10
        ):
            return "clock times written like 14.30"
    return ""


def _mostly(fits: Mask | pd.Series) -> bool:
    return bool(np.mean(fits) >= FITTING)
