"""One column of a sheet as an Arrow array: typed where its cells agree, and otherwise text."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from expectations.words import is_gap_word
from tasks.ingest.numbers import as_text
from tasks.ingest.readers.stored_dates import stray_codes

_ORIGIN = datetime.datetime(1899, 12, 30)
_OF_TIME = {datetime.date, datetime.datetime, datetime.time, datetime.timedelta}
# Spreadsheets count a 29 February 1900, so an earlier day's number is one less.
_LEAP = 61


def sheet_column(cells: Sequence[Any]) -> tuple[pa.Array, int]:
    """The column, and how many cells among dates were taken for codes."""
    values = [None if isinstance(cell, str) and not cell.strip() else cell for cell in cells]
    kinds = {type(value) for value in values if value is not None}
    if kinds and kinds <= {int, float}:
        whole = all(value is None or (value % 1 == 0 and abs(value) < 2**53) for value in values)
        return pa.array(values, pa.float64()).cast(pa.int64() if whole else pa.float64()), 0
    if kinds & _OF_TIME and (times := _times(values)):
        return times
    if kinds == {bool}:
        return pa.array(values), 0
    return pa.array([cell_text(value) for value in values], pa.string()), 0


def cell_text(cell: Any) -> str | None:
    """A cell as text that cannot be misread, or None if it is empty."""
    if isinstance(cell, float):
        return as_text(cell)
    return None if cell is None else str(cell).strip() or None


def _times(values: Sequence[Any]) -> tuple[pa.Array, int] | None:
    """Dates, clock times or durations, unless some cell holds something else."""
    values = [None if isinstance(v, str) and is_gap_word(v) else v for v in values]
    if any(isinstance(value, str | bool) for value in values):
        return None
    days = np.array([_days(value) for value in values])
    formatted = np.array([type(value) in _OF_TIME for value in values])
    dated = np.array([isinstance(value, datetime.date) for value in values]) & (days >= _LEAP)
    codes = stray_codes(days, days) if dated.any() else np.zeros(len(days), dtype=bool)
    if np.any(~np.isnan(days) & ~(dated if dated.any() else formatted) & ~codes):
        return None
    kept = [None if code else value for value, code in zip(values, codes, strict=True)]
    kinds = {type(value) for value in kept if value is not None}
    if len(kinds) == 1 and (dated.any() or kinds <= {datetime.time, datetime.timedelta}):
        return pa.array(kept), int(codes.sum())
    if dated.any():
        return pa.array([value and _moment(value) for value in kept]), int(codes.sum())
    # Under a clock's format, 25 hours come as one in the morning on the first day of 1900.
    lengths = [
        None if np.isnan(d) else datetime.timedelta(seconds=round(d * 86_400, 3)) for d in days
    ]
    return pa.array(lengths, pa.duration("us")), 0


def _moment(value: datetime.date) -> datetime.datetime:
    return datetime.datetime.fromisoformat(value.isoformat())


def _days(value: Any) -> float:
    """The number that the sheet stores."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_ORIGIN, value) - _ORIGIN
    if isinstance(value, datetime.date):
        days = (_moment(value) - _ORIGIN) / datetime.timedelta(days=1)
        return days - 1 if days < _LEAP else days
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return np.nan if value is None else float(value)
