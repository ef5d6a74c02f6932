"""Numbers that are written as text, with either decimal mark and any thousands separator.

Most cells speak for themselves: 1,5 and 1.234,5 have a decimal comma. Only the form 1,234 or 1.234
is ambiguous, and it follows the other cells of its column, or else those of the file.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.errors import ExtractError
from mnar_kernels.arrays import Floats
from tasks.ingest.storage_types import as_floats, is_text, plain

_EXPONENT = r"([eE][+-]?\d+)?"
_PLAIN = rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))$"
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SPACED = r"^[+-]?[1-9]\d{0,2}([ \x{a0}\x{202f}\x{2009}'’]\d{3})+([.,]\d+)?$"
_WITH_MARK = {
    ".": rf"^[+-]?(\d*\.\d+{_EXPONENT}|[1-9]\d{{0,2}}(,\d{{3}})+(\.\d+)?)$",
    ",": rf"^[+-]?(\d*,\d+{_EXPONENT}|[1-9]\d{{0,2}}(\.\d{{3}})+(,\d+)?)$",
}
SAMPLE_CELLS = 5000


class AmbiguousNumberError(Exception):
    """Nothing says whether 1,234 is about one, or about a thousand."""


@contextmanager
def naming(column: str) -> Iterator[None]:
    """Turn an ambiguity met in this column into a refusal that names it."""
    try:
        yield
    except AmbiguousNumberError:
        raise ExtractError(
            f"Column {column!r} has numbers written like 1,234 or 1.234, and nothing shows whether"
            ' that mark is the decimal one. Name it in the spec: [reading] decimal = "," or ".".'
        ) from None


def parse_numbers(texts: pa.Array, decimal: str | None = ".", *, stated: bool = False) -> Floats:
    """NaN where the text is no number. A `stated` decimal mark outranks the column's own cells."""
    texts = _normalised(texts)
    ambiguous = _matches(texts, _AMBIGUOUS)
    commas = _matches(texts, ",|\\..*\\.")
    if not commas.any() and (decimal == "." or not ambiguous.any()):
        return _plain(texts)
    point, comma = (_matches(texts, _WITH_MARK[mark]) & ~ambiguous for mark in ".,")
    if not stated and point.any() != comma.any():
        decimal = "." if point.any() else ","
    elif not stated and point.any():
        decimal = None  # the column uses both
    if ambiguous.any():
        if decimal is None:
            raise AmbiguousNumberError
        point, comma = (
            point | (ambiguous & (decimal == ".")),
            comma | (ambiguous & (decimal == ",")),
        )
    swapped = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    ungrouped = pc.replace_substring(texts, ",", "")
    return _plain(pc.if_else(comma, swapped, pc.if_else(point, ungrouped, texts)))


def file_decimal(columns: Iterable[pa.ChunkedArray], usual: str | None) -> str | None:
    """The decimal mark that a table's text shows. `usual` is trusted only without commas."""
    shown, doubtful = set(), False
    for column in (column for column in columns if is_text(column.type)):
        texts = _normalised(plain(column.slice(0, SAMPLE_CELLS).combine_chunks()).drop_null())
        ambiguous = _matches(texts, _AMBIGUOUS)
        marked = {mark: _matches(texts, pattern) for mark, pattern in _WITH_MARK.items()}
        # A few cells that look like numbers, in a column of codes or notes, show nothing.
        if np.sum(marked["."] | marked[","] | _matches(texts, _PLAIN)) > len(texts) / 2:
            shown |= {mark for mark, cells in marked.items() if np.any(cells & ~ambiguous)}
            doubtful |= bool(np.any(ambiguous & _matches(texts, ",")))
    if shown:
        return shown.pop() if len(shown) == 1 else None
    return None if doubtful else usual


def as_text(number: float) -> str:
    """A number as text that cannot be misread."""
    text = str(int(number)) if number % 1 == 0 and abs(number) < 2**53 else repr(float(number))
    return f"{text}0" if re.match(_AMBIGUOUS, text) else text


def _normalised(texts: pa.Array) -> pa.Array:
    texts = pc.replace_substring(pc.utf8_trim_whitespace(texts), "−", "-")
    spaced = _matches(texts, _SPACED)
    if not spaced.any():
        return texts
    return pc.if_else(spaced, pc.replace_substring_regex(texts, r"[^\d.,+-]", ""), texts)


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _plain(texts: pa.Array) -> Floats:
    numbers = pc.if_else(_matches(texts, _PLAIN), texts, None)
    return as_floats(pc.utf8_ltrim(numbers, "+").cast(pa.float64()))
