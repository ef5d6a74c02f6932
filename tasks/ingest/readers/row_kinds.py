"""How a note, a summary or a ruled line is told from a patient."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.words import is_gap_word, key
from mnar_kernels.arrays import Floats, Ints
from tasks.ingest.number_text import split_numbers
from tasks.ingest.numbers import parse_numbers

TOTALS_NOTE = "labelled as a total or other summary"
HEADER_AGAIN, RULE, REMARK = "the header again", "a ruled line", "a note or a count of rows"
STATISTICS = "the means or totals of the rows above"
TAIL_ROWS = 30

# Arrow runs these too, so they keep to the syntax that both engines know.
SUMMARY = (
    r"(?i)^([a-z]+ )?((sub-?)?totals?|sum|somme|summe|gesamt|mean|average|avg|median|moyenne"
    r"|médiane|mittelwert|durchschnitt|std?\.? ?dev\.?|standard deviation|minimum|maximum|overall)"
    r"( (of )?[a-z]+)?\s*([(±].*)?[:.=]?$"
)
# These may also be a name or a level.
_WEAK_SUMMARY = r"(?i)^(n|count|min|max|sd|se|sem|std|iqr|range|all|missing|valid|%)[:.]?$"
MARKED_NOTE = (
    r"(?i)^(\(?\d+ (rows?|records?|lignes?|zeilen)\b|n ?= ?\d|[*†‡]+ ?[^\d]|#+ |(notes?|source"
    r"|legend|abbreviations?|exported|generated|printed|end of|confidential|total rows|rows?)[: ])"
    r"|:$"
)
PROSE = r"(?i)[^\d\s]{2,}\s+\S*[^\d\s]{2,}\s+\S|^[^\d]+\s[^\d]+$"
RULED = r"^[-=_+| ]{3,}$"


def what_ragged_row_is(cells: Sequence[str], keyed: bool) -> str:
    """For a row that is not as wide as the header. It is "" if it may be a patient cut short."""
    first = cells[0].strip()
    if re.search(RULED, "".join(cells)):
        return RULE
    if keyed and re.search(SUMMARY, first):
        return TOTALS_NOTE
    sentence = len(cells) == 1 and len(first.split()) > 3
    stands_out = keyed and (_is_word(first) or re.search(PROSE, first))
    return REMARK if sentence or stands_out or re.search(MARKED_NOTE, first) else ""


def _is_word(cell: str) -> bool:
    return len(cell) > 3 and not re.search(r"\d", cell) and not is_gap_word(cell)


def _are_ids(column: pa.ChunkedArray) -> bool:
    """Whether its first cells all differ, and all have a digit."""
    cells = column[: min(200, max(len(column) - TAIL_ROWS // 3, 3))].to_pylist()
    return len(set(cells)) == len(cells) and all(re.search(r"\d", cell or "") for cell in cells)


def is_keyed(column: Iterable[str | None]) -> bool:
    """Whether a column holds ids, numbers or dates, so that words in it stand out."""
    cells = [cell for cell in column if cell]
    plain = sum(bool(re.search(r"\d", cell)) and not re.search(PROSE, cell) for cell in cells)
    return plain > 0.6 * len(cells)


def what_last_row_is(table: pa.Table, numbers: Ints, row: int, whole: bool) -> tuple[str, bool]:
    """What it is, or "" for a patient, and whether that is sure without a summary above it."""
    cells = [column[row].as_py() for column in table.columns]
    j, label = next((j, cell) for j, cell in enumerate(cells) if cell)
    above, first = table[j].slice(0, row), table[0].slice(0, row)
    times = pc.sum(pc.equal(table[j], label)).as_py()
    steps = np.diff(numbers[max(row - 200, 0) : row + 1])
    apart = bool(steps[-1] > np.median(steps))  # by a blank row
    while len(first) and not first[-1].is_valid:
        first = first[:-1]
    no_id = j > 0 and len(first) > 2 and not first.null_count  # blank only from some row on
    stands_out = is_keyed(above[:200].to_pylist())
    if times == 1 and (j == 0 or no_id):
        if re.search(SUMMARY, key(label)):
            # "Total hip" may be a rare level.
            plain = not re.search(r"\w \w", key(label).removeprefix("grand "))
            return TOTALS_NOTE, plain or stands_out or apart
        if re.search(_WEAK_SUMMARY, label):
            return TOTALS_NOTE, stands_out or apart
        alone = sum(map(bool, cells)) == 1 and len(cells) > 1
        if re.search(MARKED_NOTE, label) and (alone or stands_out):
            return REMARK, True
        if j == 0 and _is_word(label) and _are_ids(above):
            # Beside a full row of values, it may be a patient whose id is a name.
            return REMARK, alone or apart or bool(re.search(PROSE, label) and not all(cells))
        if alone and re.search(PROSE, label):
            return REMARK, apart or no_id
    no_id = no_id and _are_ids(first)
    if whole and _are_statistics(table, row, len(first) if no_id else row, no_id):
        return STATISTICS, True
    return (STATISTICS, True) if no_id and apart and not whole else ("", False)


def _are_statistics(table: pa.Table, row: int, end: int, no_id: bool) -> bool:
    """Whether each cell of the row is one and the same statistic of its column's first `end`."""
    fitting = {np.mean, np.sum} | ({np.median, _sd, len} if no_id else set())
    matched, telling = 0, no_id
    for column in (column for column in table.columns if column[row].is_valid):
        (value,), values = _numbers(column.slice(row, 1)), _numbers(column.slice(0, end))
        values = values[np.isfinite(values)]
        if np.isnan(value) or len(values) < 3:
            return False
        digits = len((re.findall(r"[.,](\d+)", column[row].as_py()) or [""])[-1])
        tolerance = max(0.5001 * 10.0**-digits, 1e-9 * abs(value))
        # A patient may be average, but not more precisely than the others were measured.
        finer = digits > (0 if no_id else 1) and np.array_equal(values, values.round(digits - 1))
        finer = finer and value != round(value, digits - 1)
        if no_id and finer:  # the mean may be of the rows as they once were
            tolerance = max(tolerance, 0.3 * float(np.std(values)))
        fitting = {f for f in fitting if abs(f(values) - value) <= tolerance}  # type: ignore[operator]
        if not fitting:
            return False
        matched += bool(np.ptp(values))
        telling = telling or bool(finer or (np.sum in fitting and value > 3 * values.max() > 0))
    return telling and matched >= (1 if no_id and finer else 2)


def _sd(values: Floats) -> float:
    return float(np.std(values, ddof=1))


def _numbers(texts: pa.ChunkedArray) -> Floats:
    return parse_numbers(split_numbers(texts.combine_chunks()).number, ".", stated=True)
