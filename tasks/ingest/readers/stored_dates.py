"""Dates, times and durations from the numbers that SPSS, Stata and SAS store, by their formats.

pyreadstat's conversion wraps a duration at 24 hours, makes a date of a missing code, and
knows only some of the formats.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mnar_kernels.arrays import Floats, Mask

DAY = 86_400
# Before and after these, a number is a code or a slip.
EARLIEST, LATEST = np.datetime64("1800-01-01", "s"), np.datetime64("9999-12-31T23:59:59", "s")
# Among fewer, no date stands out as a code.
LEAST_DATES = 5
_CODES = [0, 9, 88, 98, 99, 888, 998, 999, 8888, 9999, 99999]
_CODES += [-1, -8, -9, -88, -98, -99, -999, -9999]


class Meaning(NamedTuple):
    kind: str  # date, timestamp, time (which may be a duration), duration, or Stata's period
    seconds: float = 1  # in one unit of the stored number
    epoch: str = "1960-01-01"


_SPSS = "1582-10-14"
_FORMATS = {
    "SPSS": {
        r"DATETIME|YMDHMS": Meaning("timestamp", 1, _SPSS),
        r"[AEJS]?DATE|MOYR|QYR|WKYR": Meaning("date", 1, _SPSS),
        r"M?TIME": Meaning("time"),
        r"DTIME": Meaning("duration"),
    },
    "Stata": {
        r"%-?t[cC][Hh]{2}[^DdNnYyJj]*$": Meaning("time", 1e-3),
        r"%-?t[cC]": Meaning("timestamp", 1e-3),
        r"%-?t?d": Meaning("date", DAY),
        **{rf"%-?t{period}": Meaning(period) for period in "wmqh"},
    },
    "SAS": {
        r"DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|NLDATM|EURDFDT|(E|B|IS)8601(D[NTXZ]|LX)": Meaning(
            "timestamp"
        ),
        r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|YYMON|MONYY|YYQ|JULIAN|WEEKDAT|WORDDAT|NLDATE|EURDF"
        r"|(E|B|IS)8601DA|(YEAR|MONTH|MONNAME|QTR|DAY|DOWNAME|WEEKDAY)\d*\.?$": Meaning(
            "date", DAY
        ),
        r"(TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|NLTIME)[\d.]*$|(E|B|IS)8601(T[MZ]|LZ)": Meaning("time"),
    },
}
_MONTHS = {"m": 1, "q": 3, "h": 6}


def meaning_of(package: str, display_format: str | None) -> Meaning | None:
    """What a column's numbers count, or None if its format is not one of time."""
    formats = _FORMATS[package.split()[0]].items()
    return next((m for pattern, m in formats if re.match(pattern, display_format or "")), None)


class Conversion(NamedTuple):
    """How one column's numbers become dates or times, whichever of its rows they are from."""

    meaning: Meaning
    type: pa.DataType
    codes: Floats  # stored numbers that lie among possible dates, and yet are none

    @classmethod
    def of(cls, numbers: Floats, meaning: Meaning) -> "Conversion":
        """From the column's numbers, or enough of the lowest and highest of them."""
        if meaning.kind in ("time", "duration"):
            micros = _micros(numbers, meaning)
            clock = meaning.kind == "time" and not np.any((micros < 0) | (micros >= DAY * 10**6))
            return cls(meaning, pa.time64("us") if clock else pa.duration("us"), np.empty(0))
        codes = numbers[stray_codes(numbers, _seconds(numbers, meaning) / DAY)]
        kind = pa.timestamp("us") if meaning.kind == "timestamp" else pa.date32()
        return cls(meaning, kind, np.unique(codes))

    def __call__(self, numbers: Floats) -> pa.Array:
        """Null for NaN, and for a number that is taken for a code."""
        if self.meaning.kind in ("time", "duration"):
            counts = _micros(numbers, self.meaning)
            return pa.array(counts, from_pandas=True).cast(pa.int64(), safe=False).cast(self.type)
        seconds = _seconds(numbers, self.meaning)
        possible = (seconds >= EARLIEST.astype(float)) & (seconds <= LATEST.astype(float))
        gaps = ~possible | np.isin(numbers, self.codes)
        seconds = np.where(gaps, 0, seconds)
        if self.type == pa.date32():
            return pa.array((seconds // DAY).astype(np.int32), mask=gaps).cast(self.type)
        whole = np.floor(seconds)  # in two parts, as a double cannot hold all the microseconds
        millis = whole.astype(np.int64) * 1000 + np.round((seconds - whole) * 1e3).astype(np.int64)
        return pa.array(millis * 1000, mask=gaps).cast(self.type)


def _micros(numbers: Floats, meaning: Meaning) -> Floats:
    """Of a time or a duration, and NaN for a number too large to be one."""
    seconds = numbers * meaning.seconds
    return np.where(np.abs(seconds) > 1e12, np.nan, seconds * 1e6).round()


def _seconds(numbers: Floats, meaning: Meaning) -> Floats:
    """Since 1970."""
    is_period = len(meaning.kind) == 1
    seconds = _period_starts(numbers, meaning.kind) if is_period else numbers * meaning.seconds
    return np.asarray(seconds + np.datetime64(meaning.epoch, "s").astype(float))


def stray_codes(numbers: Floats, days: Floats) -> Mask:
    """Dates whose stored number is a usual code for a gap, and lies ten years from any other."""
    suspect = np.isin(numbers, _CODES)
    others = days[~suspect & ~np.isnan(days)]
    if len(others) < LEAST_DATES:
        return np.zeros(len(numbers), dtype=bool)
    return suspect & ((days < others.min() - 3652) | (days > others.max() + 3652))


def _period_starts(numbers: Floats, period: str) -> Floats:
    """Seconds from 1960 to the start of each of Stata's weeks, months, quarters or half years."""
    counts = np.nan_to_num(numbers).clip(-1e6, 1e6).astype(np.int64)
    months = counts // 52 * 12 if period == "w" else counts * _MONTHS[period]
    start = np.datetime64("1960-01", "M")
    days = (start + months).astype("datetime64[D]") - start.astype("datetime64[D]")
    total = days.astype(float) + (counts % 52 * 7 if period == "w" else 0)
    return np.where(np.isnan(numbers), np.nan, total * DAY)
