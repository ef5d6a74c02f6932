"""Text that carries a number: 72 kg, 95%, <0.5, 90+, "0 - none"."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from expectations.units import is_unit, unit_key
from expectations.words import key
from tasks.ingest.storage_types import matches

_BELOW = "<=?|=<|≤|less than|under|below|up to|at most"
_ABOVE = ">=?|=>|≥|more than|greater than|over|above|at least"
_NUMBER = r"[+\-−]?(?:\d[\d.,'’ \x{a0}\x{202f}\x{2009}]*\d|\d|[.,]\d+)(?:e[+-]?\d+)?"
_CELL = (
    rf"(?i)^\s*(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE}))?\s*(?P<currency>[$€£]?)\s*"
    rf"(?P<number>{_NUMBER})\s*(?P<rest>.*?)\s*$"
)
_AND_MORE = re.compile(r"^\+|\+$|^plus$|\b(or|and|&) (more|older|over|above|higher|greater|up)$")
_AND_LESS = re.compile(r"\b(or|and|&) (less|fewer|younger|under|below|lower)$")
# A spreadsheet turns 3-4 into 3-Apr, which is no label.
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_LABEL = re.compile(
    rf"(?!-({_MONTH})\b)([-–—,.] |[=:(] ?|-(?=\w{{3}}))(?P<label>[^\W\d]{{2}}.*?)\)?"
)


class Rest(NamedTuple):
    """What follows a number."""

    side: int = 0  # -1 where the value lies below the number, and 1 where it lies above
    unit: str = ""
    label: str = ""
    understood: bool = True


class SplitNumbers(NamedTuple):
    """Each field has one entry for each text."""

    number: pa.Array  # the number alone, or the whole text where it carries none
    side: NDArray[np.int8]
    unit: NDArray[np.object_]  # as written, or ""
    label: NDArray[np.object_]


def split_numbers(texts: pa.Array, unit: str = "") -> SplitNumbers:
    """Take each text apart. `unit` is understood even if it is not a common one."""
    side = np.zeros(len(texts), np.int8)
    units, labels = (np.full(len(texts), "", dtype=object) for _ in range(2))
    wordy = matches(texts, r"[^\d.,-]")
    if not wordy.any():
        return SplitNumbers(texts, side, units, labels)
    # Full-width digits and signs become the ordinary ones. NFKC elsewhere would make 10² into 102.
    if (wide := matches(texts, r"[\x{ff01}-\x{ff5e}]")).any():
        texts = pc.if_else(wide, pc.utf8_normalize(texts, "NFKC"), texts)
    found = pc.extract_regex(pc.if_else(wordy, texts, None), _CELL)
    rows = np.flatnonzero(found.is_valid().to_numpy(zero_copy_only=False))
    below, above, currency, number, rest = found.take(rows).flatten()
    rest = pc.dictionary_encode(pc.binary_join_element_wise(currency, rest, ""))
    distinct = np.array([_rest(text, unit) for text in rest.dictionary.to_pylist()], dtype=object)
    after, written_unit, label, understood = distinct.reshape(-1, 4)[rest.indices.to_numpy()].T
    before = np.sign(pc.subtract(pc.utf8_length(above), pc.utf8_length(below)).to_numpy())
    understood = understood.astype(bool)
    rows = rows[understood]
    side[rows] = np.where(before, before, after)[understood]
    units[rows], labels[rows] = written_unit[understood], label[understood]
    replaced = pa.array(np.isin(np.arange(len(texts)), rows))
    return SplitNumbers(
        pc.replace_with_mask(texts, replaced, number.filter(understood)), side, units, labels
    )


def _rest(text: str, unit: str) -> Rest:
    side = 0
    for direction, pattern in ((1, _AND_MORE), (-1, _AND_LESS)):
        if pattern.search(text.lower()):
            side, text = direction, re.sub(pattern.pattern, "", text, count=1, flags=re.I).strip()
    if text in ("", ".", "*"):
        return Rest(side)
    if is_unit(text) or (unit and unit_key(text) == unit_key(unit)):
        return Rest(side, text.strip("()[]. "))
    labelled = _LABEL.fullmatch(key(text))
    return Rest(side, "", labelled["label"]) if labelled else Rest(understood=False)
