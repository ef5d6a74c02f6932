"""Rows among or below the patients that are none: headers, rules, notes, totals and row counts."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.words import is_gap_word, key
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.notes import Note
from tasks.ingest.number_text import split_numbers
from tasks.ingest.numbers import parse_numbers
from tasks.wording import listed

TOTALS_NOTE = "labelled as a total or other summary"
HEADER_AGAIN, RULE, REMARK = "the header again", "a ruled line", "a note or a count of rows"
STATISTICS = "the means or totals of the rows above"
TAIL_ROWS = 30

# Arrow runs these too, so they keep to the syntax that both engines know.
_SUMMARY = (
    r"(?i)^([a-z]+ )?((sub-?)?totals?|sum|somme|summe|gesamt|mean|average|avg|median|moyenne"
    r"|médiane|mittelwert|durchschnitt|std?\.? ?dev\.?|standard deviation|minimum|maximum|overall)"
    r"( (of )?[a-z]+)?\s*([(±].*)?[:.=]?$"
)
# These may also be a name or a level.
_WEAK_SUMMARY = r"(?i)^(n|count|min|max|sd|se|sem|std|iqr|range|all|missing|valid|%)[:.]?$"
_MARKED_NOTE = (
    r"(?i)^(\(?\d+ (rows?|records?|lignes?|zeilen)\b|n ?= ?\d|[*†‡]+ ?[^\d]|#+ |(notes?|source"
    r"|legend|abbreviations?|exported|generated|printed|end of|confidential|total rows|rows?)[: ])"
    r"|:$"
)
_PROSE = r"(?i)[^\d\s]{2,}\s+\S*[^\d\s]{2,}\s+\S|^[^\d]+\s[^\d]+$"
_RULE = r"^[-=_+| ]{3,}$"


class Numbered(NamedTuple):
    """Rows of text, null where a cell is empty, and their numbers in the file."""

    table: pa.Table
    numbers: Ints

    def where(self, kept: Mask) -> "Numbered":
        return self if kept.all() else Numbered(self.table.filter(kept), self.numbers[kept])


class LeftOut(Note):
    """A warning that also counts its rows."""

    rows: int


def left_out(what: str, numbers: Sequence[int]) -> LeftOut:
    """The warning that the rows with these numbers in the file are `what`, and no patients."""
    rows = listed([str(number) for number in sorted(numbers)], 5)
    text = (
        f"Rows {rows} are each {what}, and were left out."
        if len(numbers) > 1
        else f"Row {rows} is {what}, and was left out."
    )
    text += " If a row is a patient, list its number in keep_rows under [reading]."
    note = LeftOut(text, "not_a_patient", "warning")
    note.rows = len(numbers)
    return note


def is_totals_label(label: str, times: int) -> bool:
    """For the first cell of one of the last rows, and how often it occurs in its column."""
    return times == 1 and bool(re.search(_SUMMARY, key(label)))


def what_ragged_row_is(cells: Sequence[str], keyed: bool) -> str:
    """For a row that is not as wide as the header. It is "" if it may be a patient cut short."""
    first = cells[0].strip()
    if re.search(_RULE, "".join(cells)):
        return RULE
    if keyed and re.search(_SUMMARY, first):
        return TOTALS_NOTE
    sentence = len(cells) == 1 and len(first.split()) > 3
    stands_out = keyed and (_is_word(first) or re.search(_PROSE, first))
    return REMARK if sentence or stands_out or re.search(_MARKED_NOTE, first) else ""


def _is_word(cell: str) -> bool:
    return len(cell) > 3 and not re.search(r"\d", cell) and not is_gap_word(cell)


def _are_ids(column: pa.ChunkedArray) -> bool:
    """Whether its first cells all differ, and all have a digit."""
    cells = column[: min(200, max(len(column) - TAIL_ROWS // 3, 3))].to_pylist()
    return len(set(cells)) == len(cells) and all(re.search(r"\d", cell or "") for cell in cells)


def is_keyed(column: Iterable[str | None]) -> bool:
    """Whether a column holds ids, numbers or dates, so that words in it stand out."""
    cells = [cell for cell in column if cell]
    plain = sum(bool(re.search(r"\d", cell)) and not re.search(_PROSE, cell) for cell in cells)
    return plain > 0.6 * len(cells)


class RowFilter:
    """Takes them out of a table that comes in parts, and records the numbers of each kind."""

    def __init__(self, header: Sequence[str], keep_rows: Collection[int]) -> None:
        self.header, self.keep_rows = [cell.strip() for cell in header], list(keep_rows)
        self.found: dict[str, set[int]] = defaultdict(set)

    @property
    def notes(self) -> set[Note]:
        return {left_out(what, sorted(numbers)) for what, numbers in self.found.items() if numbers}

    def patients(self, parts: Iterable[Numbered]) -> Iterator[Numbered]:
        last, whole, keyed = None, True, None
        for part in (part for part in map(_without_blank_rows, parts) if len(part.numbers)):
            keyed = is_keyed(part.table[0][:200].to_pylist()) if keyed is None else keyed
            if last is not None and len(part.numbers) < 10 * TAIL_ROWS:
                tables, numbers = zip(last, part, strict=True)
                part = Numbered(pa.concat_tables(tables), np.concatenate(numbers))
            elif last is not None:
                whole = False
                yield self._without_plain_cases(last, keyed)
            last = part
        if last is not None:
            yield self._without_tail(self._without_plain_cases(last, bool(keyed)), whole)

    def _without_plain_cases(self, part: Numbered, keyed: bool) -> Numbered:
        """Those that can be told wherever they stand."""
        table, first = part.table, part.table[0]
        named = [j for j, name in enumerate(self.header) if name]
        again = np.full(len(first), bool(named))
        for j in named:
            again &= _true(pc.equal(table[j], self.header[j]))
            if not again.any():
                break
        kinds = {HEADER_AGAIN: again, RULE: _matching(first, _RULE)}
        for column in table.columns[1:] if kinds[RULE].any() else ():
            kinds[RULE] &= _matching(column, "^[-=_+]+$") | _true(column.is_null())
        if keyed:
            kinds[TOTALS_NOTE] = _matching(first, _SUMMARY)
            kinds[REMARK] = _matching(first, _MARKED_NOTE) | _matching(first, _PROSE)
            for column in table.columns[1:] if kinds[REMARK].any() else ():
                kinds[REMARK] &= _true(column.is_null())
            for row in np.flatnonzero(kinds[REMARK]):  # "not done" may be all that is known
                kinds[REMARK][row] = not is_gap_word(first[row].as_py())
        kept, wanted = np.ones(len(first), dtype=bool), np.isin(part.numbers, self.keep_rows)
        for what, rows in kinds.items():
            self.found[what].update(part.numbers[rows & kept & ~wanted].tolist())
            kept &= ~rows | wanted
        return part.where(kept)

    def _without_tail(self, part: Numbered, whole: bool) -> Numbered:
        """Those that can only be told below the last patient. `whole` if the part is all rows."""
        end, pending = len(part.numbers), list[tuple[str, int]]()
        for row in range(end - 1, max(end - TAIL_ROWS, 2), -1):
            what, sure = _what_last_row_is(part, row, whole)
            if not what or part.numbers[row] in self.keep_rows:
                break
            pending.append((what, int(part.numbers[row])))
            if sure:
                for kind, number in pending:
                    self.found[kind].add(number)
                end, pending = row, []
        return Numbered(part.table.slice(0, end), part.numbers[:end])


def _without_blank_rows(part: Numbered) -> Numbered:
    used = np.zeros(len(part.numbers), dtype=bool)
    for column in part.table.columns:
        used |= _true(column.is_valid())
    return part.where(used)


def _what_last_row_is(part: Numbered, row: int, whole: bool) -> tuple[str, bool]:
    """What it is, or "" for a patient, and whether that is sure without a summary above it."""
    table = part.table
    cells = [column[row].as_py() for column in table.columns]
    j, label = next((j, cell) for j, cell in enumerate(cells) if cell)
    above, first = table[j].slice(0, row), table[0].slice(0, row)
    times = pc.sum(pc.equal(table[j], label)).as_py()
    steps = np.diff(part.numbers[max(row - 200, 0) : row + 1])
    apart = bool(steps[-1] > np.median(steps))  # by a blank row
    # The first column is blank here, though hardly anywhere else.
    no_id = j > 0 and first.null_count <= min(TAIL_ROWS, 0.25 * row)
    stands_out = is_keyed(above[:200].to_pylist())
    if times == 1 and (j == 0 or no_id):
        if is_totals_label(label, times):
            return TOTALS_NOTE, True
        if re.search(_WEAK_SUMMARY, label):
            return TOTALS_NOTE, stands_out or apart
        alone = sum(map(bool, cells)) == 1 and len(cells) > 1
        if re.search(_MARKED_NOTE, label) and (alone or stands_out):
            return REMARK, True
        if j == 0 and _is_word(label) and _are_ids(above):
            # Beside a full row of values, it may be a patient whose id is a name.
            return REMARK, alone or apart or bool(re.search(_PROSE, label) and not all(cells))
        if alone and re.search(_PROSE, label):
            return REMARK, apart or no_id
    if whole and _are_statistics(table, row, no_id):
        return STATISTICS, True
    return (STATISTICS, True) if no_id and apart and not whole else ("", False)


def _are_statistics(table: pa.Table, row: int, no_id: bool) -> bool:
    """Whether each cell of the row is one and the same statistic of its column's patients."""
    end = row
    while no_id and end and not table[0][end - 1].is_valid:
        end -= 1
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
        if no_id and finer:  # the mean may be of the rows as they once were
            tolerance = max(tolerance, 0.3 * float(np.std(values)))
        fitting = {f for f in fitting if abs(f(values) - value) <= tolerance}  # type: ignore[operator]
        if not fitting:
            return False
        matched += bool(np.ptp(values))
        telling = telling or bool(finer or (np.sum in fitting and value > 3 * values.max() > 0))
    return telling and matched >= (1 if no_id and digits else 2)


def _sd(values: Floats) -> float:
    return float(np.std(values, ddof=1))


def _numbers(texts: pa.ChunkedArray) -> Floats:
    return parse_numbers(split_numbers(texts.combine_chunks()).number, ".", stated=True)


def _matching(column: pa.ChunkedArray, pattern: str) -> Mask:
    return _true(pc.match_substring_regex(column, pattern))


def _true(flags: pa.ChunkedArray) -> Mask:
    return np.array(flags.fill_null(False).to_numpy())
