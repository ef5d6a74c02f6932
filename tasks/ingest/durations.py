"""Lengths of time that are stored as durations, or written like 95 days 04:00:00."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from expectations.units import unit_key
from tasks.ingest.numbers import as_text
from tasks.ingest.storage_types import is_text, plain

DAYS = "days"
_DAY = 86_400
SECONDS: dict[str, float] = {"s": 1, "min": 60, "hours": 3600, DAYS: _DAY, "weeks": 7 * _DAY}
SECONDS |= {"months": 365.25 * _DAY / 12, "years": 365.25 * _DAY}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# As pandas, Python, PostgreSQL and ISO 8601 write them.
_WRITTEN = (
    r"^(-?\d{1,5} days?,? \+?\d\d?:[0-5]\d:[0-5]\d(\.\d+)?"
    r"|P\d{1,5}D(T(\d\d?H)?(\d\d?M)?(\d\d?(\.\d+)?S)?)?)$"
)


def holds_durations(stored: pa.Array) -> bool:
    if is_text(stored.type):
        return bool(pc.any(pc.match_substring_regex(plain(stored), _WRITTEN)).as_py())
    return bool(pa.types.is_duration(stored.type))


def in_unit(stored: pa.Array, unit: str) -> pa.Array:
    """With each duration as a number of the unit, if that is a unit of time."""
    if (seconds := SECONDS.get(unit_key(unit))) is None or not holds_durations(stored):
        return stored
    if pa.types.is_duration(stored.type):
        ticks = stored.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, float(seconds * _TICKS[stored.type.unit]))
    written = pc.match_substring_regex(texts := plain(stored), _WRITTEN).fill_null(False)
    numbers = pd.to_timedelta(texts.filter(written).to_pylist()).total_seconds() / seconds
    return pc.replace_with_mask(texts, written, pa.array(map(as_text, numbers), pa.string()))
