"""Numbers that are written as text, with either decimal mark and any thousands separator.

Most cells speak for themselves: 1,5 and 1.234,5 have a decimal comma. Only the form 1,234 or 1.234
is ambiguous, and it follows the other cells of its column, or else those of the file's columns that
are numbers throughout. A reading that puts it a thousandfold from its neighbours is refused.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.errors import ExtractError
from expectations.words import is_gap_word
from mnar_kernels.arrays import Floats, Mask
from tasks.ingest.number_text import split_numbers
from tasks.ingest.storage_types import as_floats, is_text, matches, plain

_EXPONENT = r"([eE][+-]?\d+)?"
_PLAIN = rf"^[+-]?((\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))$"
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SPACED = r"^[+-]?[1-9]\d{0,2}([ \x{a0}\x{202f}\x{2009}'’]\d{3})+([.,]\d+)?$"
_WITH_MARK = {
    ".": rf"^[+-]?(\d*\.\d+{_EXPONENT}|[1-9]\d{{0,2}}(,\d{{3}})+(\.\d+)?)$",
    ",": rf"^[+-]?(\d*,\d+{_EXPONENT}|[1-9]\d{{0,2}}(\.\d{{3}})+(,\d+)?)$",
}
_TICKS = r"^\d{1,2}(, ?\d{1,2})*$"
# The decimal "mark" of a column that has no thousands separator, so that 3,260 is 3.26.
EITHER = "either"
SAMPLE_CELLS = 5000
# Halfway to a thousandfold, on a logarithmic scale.
FAR = 30


class AmbiguousNumberError(Exception):
    """Nothing says whether 1,234 is about one, or about a thousand."""


@contextmanager
def naming(column: str) -> Iterator[None]:
    """Turn an ambiguity met in this column into a refusal that names it."""
    try:
        yield
    except AmbiguousNumberError:
        raise ExtractError(
            f"Column {column!r} has numbers written like 1,234 or 1.234, and it is not clear"
            ' whether that mark is the decimal one. Name it in the spec with decimal = "," or ".",'
            " under [reading] for the whole file or under this column alone."
        ) from None


def parse_numbers(texts: pa.Array, decimal: str | None = ".", *, stated: bool = False) -> Floats:
    """NaN where the text is no number. A `stated` decimal mark outranks the column's cells."""
    texts = _normalised(texts)
    ambiguous = matches(texts, _AMBIGUOUS)
    if not ambiguous.any() and not matches(texts, ",|\\..*\\.").any():
        return _plain(texts)
    point, comma = (matches(texts, _WITH_MARK[mark]) & ~ambiguous for mark in ".,")
    shown = bool(point.any() or comma.any())
    if decimal == EITHER:
        decimal, comma = ".", comma | (ambiguous & matches(texts, ","))
        ambiguous = ambiguous & ~comma
    if shown and not stated:
        decimal = None if point.any() and comma.any() else "." if point.any() else ","
    if decimal is None and not shown and _are_thousands(texts, ambiguous):
        decimal = "."
    if ambiguous.any():
        if decimal is None:
            raise AmbiguousNumberError
        point, comma = (point | ambiguous, comma) if decimal == "." else (point, comma | ambiguous)
    swapped = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    ungrouped = pc.replace_substring(texts, ",", "")
    numbers = _plain(pc.if_else(comma, swapped, pc.if_else(point, ungrouped, texts)))
    if ambiguous.any() and not stated and _out_of_scale(np.abs(numbers), ambiguous, shown):
        raise AmbiguousNumberError
    return numbers


def _are_thousands(texts: pa.Array, ambiguous: Mask) -> bool:
    """Whether 1,200 stands among whole numbers in the hundreds."""
    others = _plain(texts.filter(~ambiguous))
    others = others[others > 0]
    commas = matches(texts.filter(ambiguous), ",").all()
    return bool(commas and len(others) > 1 and np.median(others) >= 100 and others.max() < 1000)


def _out_of_scale(sizes: Floats, ambiguous: Mask, shown: bool) -> bool:
    """Whether the other reading of the ambiguous cells would suit the rest of the column better."""
    unclear, others = sizes[ambiguous], sizes[~ambiguous & (sizes > 0) & np.isfinite(sizes)]
    if not others.size:
        return bool(unclear.min() < 1000 <= unclear.max())  # both marks, and nothing else to go by
    if unclear.max() >= 1000:
        return bool(unclear[unclear >= 1000].min() > FAR * others.max())
    return bool(not shown and others.max() < 1000 and np.median(others) > FAR * np.median(unclear))


def shown_decimal(column: pa.Array | pa.ChunkedArray) -> str | None:
    """The decimal mark by which `parse_numbers` reads these cells, if they show just one."""
    shown = [mark for mark, cells in _clear_marks(_number_texts(column)).items() if cells]
    return shown[0] if len(shown) == 1 else None


def decimal_marks(texts: pa.Array) -> dict[str, Mask]:
    """The texts that can be read only with a point, only with a comma, or with "either"."""
    return _marks(_normalised(split_numbers(texts).number))


def _marks(numbers: pa.Array) -> dict[str, Mask]:
    unclear = matches(numbers, _AMBIGUOUS)
    clear = {mark: matches(numbers, pattern) & ~unclear for mark, pattern in _WITH_MARK.items()}
    return clear | {"either": unclear}


def _clear_marks(texts: pa.Array) -> dict[str, int]:
    """How many of the texts can be read with only the one mark, and how many with the other."""
    marks = _marks(texts)
    return {mark: int(marks[mark].sum()) for mark in _WITH_MARK}


def column_decimal(column: pa.Array | pa.ChunkedArray) -> str | None:
    """The decimal mark that a column of text shows, if it is sure enough to guide other columns."""
    # The first rows rule out most columns cheaply.
    for part in [column[:SAMPLE_CELLS], column] if len(column) > SAMPLE_CELLS else [column]:
        texts = _number_texts(part)
        odd = texts.filter(~_is_number(texts))
        if len(odd) > SAMPLE_CELLS or not all(map(is_gap_word, odd.to_pylist())):
            return None
    counts = _clear_marks(texts)
    mark = max(counts, key=counts.__getitem__)
    # One cell may be a slip, and a list of ticks only looks like a number.
    return (
        mark
        if counts[mark] > 1 and not min(counts.values()) and not could_be_ticks(column)
        else None
    )


def file_decimal(columns: Iterable[pa.ChunkedArray], usual: str | None) -> str | None:
    """The mark for a column that shows none itself. `usual` is the habit of this kind of file."""
    texts = [column for column in columns if is_text(column.type)]
    shown = {column_decimal(column) for column in texts} - {None}
    unsettled = {mark for column in texts for mark in _unsettled_marks(column)}
    if shown == {","} and usual == "." and "." in unsettled:
        return None  # a point is too usual here to be taken for a thousands separator
    if shown:
        return shown.pop() if len(shown) == 1 else None
    return None if "," in unsettled else usual


def _unsettled_marks(column: pa.ChunkedArray) -> set[str]:
    """The marks in a column's ambiguous cells, unless its other cells settle them."""
    texts = _number_texts(column)
    ambiguous = texts.filter(matches(texts, _AMBIGUOUS))
    if not len(ambiguous) or _is_number(texts).mean() < 0.5 or column_decimal(column):
        return set()
    return {mark for mark in ".," if pc.any(pc.match_substring(ambiguous, mark)).as_py()}


def could_be_ticks(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether the cells with a comma read as lists of the codes that other cells hold alone."""
    texts = _distinct(column)
    if not 0 < matches(texts, ",").sum() <= SAMPLE_CELLS:
        return False
    listed = matches(texts, _TICKS)
    if not all(map(is_gap_word, texts.filter(~listed).to_pylist())):
        return False
    if are_ticks(column):
        return True
    cells = [text.split(",") for text in texts.filter(listed).to_pylist()]
    alone, lists = {c[0] for c in cells if len(c) == 1}, [c for c in cells if len(c) > 1]
    if not alone or not lists or any(a == b or b[0] == "0" for a, b in lists):
        return False
    # A rare code may never stand alone.
    highest = max(map(int, alone)) + 3
    rising = len(alone) > 2 and all(0 < int(a) < int(b) <= highest for a, b in lists)
    return rising or all(set(pair) <= alone for pair in lists)


def are_ticks(column: pa.Array | pa.ChunkedArray) -> bool:
    """Whether some cells can only be lists, such as 1,2,4 or "1, 3"."""
    texts = _distinct(column)
    return bool(np.any(matches(texts, _TICKS) & matches(texts, ",.*,|, ")))


def _distinct(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.unique(plain(column)).drop_null())


def _number_texts(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return _normalised(split_numbers(_distinct(column)).number)


def _is_number(texts: pa.Array) -> Mask:
    return matches(texts, "|".join([_PLAIN, *_WITH_MARK.values()]))


def as_text(number: float) -> str:
    """A number as text that cannot be misread."""
    text = str(int(number)) if number % 1 == 0 and abs(number) < 2**53 else repr(float(number))
    return f"{text}0" if re.match(_AMBIGUOUS, text) else text


def _normalised(texts: pa.Array) -> pa.Array:
    texts = pc.replace_substring(pc.utf8_trim_whitespace(texts), "−", "-")
    spaced = matches(texts, _SPACED)
    if not spaced.any():
        return texts
    return pc.if_else(spaced, pc.replace_substring_regex(texts, r"[^\d.,+-]", ""), texts)


def _plain(texts: pa.Array) -> Floats:
    numbers = pc.if_else(matches(texts, _PLAIN), texts, None)
    return as_floats(pc.utf8_ltrim(numbers, "+").cast(pa.float64()))
