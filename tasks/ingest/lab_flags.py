"""A laboratory's marks on a result, as in 5.4 H or 2.6 (L). The number is the value."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.units import unit_key
from expectations.words import key
from tasks.ingest.number_text import split_numbers
from tasks.ingest.numbers import FAR, parse_numbers
from tasks.ingest.storage_types import matches, plain

_MARK = (
    r"[*!]*[(\[]?(?:hh?|ll?|n|a|hi|lo|ch|cl|(?:crit(?:ical)?\.? ?)?(?:high|low)|crit(?:ical)?"
    r"|abn(?:ormal)?|normal|[↑↓▲▼]+|[*!]+)[)\]]?[*!]*"
)
# The mark follows the number or its unit, or else comes first. The L of mmol/L is none.
_AFTER = rf"(?i)^\s*(?P<value>.*?\d|.*?\d.*?[^\s/]\s)\s*(?P<mark>{_MARK})\s*$"
_BEFORE = rf"(?i)^\s*(?P<mark>{_MARK})\s*(?P<value>[<>≤≥]?-?\d.*)$"
_HIGH_OR_LOW = r"(?i)h|l|[↑↓▲▼!]|crit|abn"
# What a lone letter may be instead, with the units and names that would say so.
_AS_UNIT = {
    "H": re.compile(r"hours?|days?|weeks?|min|time|duration|los|stay|delay"),
    "L": re.compile(r"[mdc]?l|vol(ume)?|fluids?|output|intake|flow"),
}
MIN_DISTINCT = 8


def without_flags(texts: pa.Array) -> pa.Array:
    after = pc.replace_substring_regex(texts, _AFTER, r"\1")
    return pc.replace_substring_regex(after, _BEFORE, r"\2")


def has_flags(name: str, stored: pa.ChunkedArray, unit: str) -> bool:
    """Whether a column of text holds results, some of which are marked as high or low."""
    tally = pc.value_counts(plain(stored).drop_null())
    texts, counts = tally.field("values"), tally.field("counts").to_numpy()
    if not matches(texts, _HIGH_OR_LOW).any():
        return False
    found = (pc.struct_field(pc.extract_regex(texts, form), "mark") for form in (_AFTER, _BEFORE))
    marks = pc.coalesce(*found, "")
    telling = {*pc.unique(marks.filter(matches(marks, _HIGH_OR_LOW))).to_pylist()}
    if not telling:
        return False
    numbers = parse_numbers(split_numbers(without_flags(texts)).number, ".", stated=True)
    if len(np.unique(numbers[~np.isnan(numbers)])) < MIN_DISTINCT:
        return False
    letter, *others = {mark.upper().strip("()[]") for mark in telling}
    if others or letter not in _AS_UNIT:
        return True
    words = [*re.findall(r"[^\W_]+", key(name)), *unit_key(unit).split("/")[:1]]
    if any(map(_AS_UNIT[letter].fullmatch, words)) or all(map(str.islower, telling)):
        return False
    marked = pc.is_in(marks, pa.array(telling)).to_numpy(zero_copy_only=False)
    flagged, rest = (
        np.repeat(numbers[rows], counts[rows]) * (1 if letter == "H" else -1)
        for rows in (marked & ~np.isnan(numbers), ~marked & ~np.isnan(numbers))
    )
    if not (flagged.size and rest.size):
        return False
    beyond = np.quantile(flagged, 0.1) > np.quantile(rest, 0.75)
    return bool(beyond and abs(np.median(rest)) < FAR * abs(np.median(flagged)))
