"""Rows among or below the patients that are none: headers, rules, notes, totals and row counts."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.words import is_gap_word
from mnar_kernels.arrays import Ints, Mask
from mnar_kernels.notes import Note
from tasks.ingest.readers.row_kinds import (
    HEADER_AGAIN,
    MARKED_NOTE,
    PROSE,
    REMARK,
    RULE,
    RULED,
    SUMMARY,
    TAIL_ROWS,
    TOTALS_NOTE,
    is_keyed,
    what_last_row_is,
)
from tasks.ingest.storage_types import matches
from tasks.wording import listed


class Numbered(NamedTuple):
    """Rows of text, null where a cell is empty, and their numbers in the file."""

    table: pa.Table
    numbers: Ints

    def where(self, kept: Mask) -> "Numbered":
        return self if kept.all() else Numbered(self.table.filter(kept), self.numbers[kept])

    def slice(self, start: int, end: int | None = None) -> "Numbered":
        return Numbered(self.table[start:end], self.numbers[start:end])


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


class RowFilter:
    """Takes them out of a table that comes in parts, and records the numbers of each kind."""

    def __init__(self, header: Sequence[str], keep_rows: Collection[int]) -> None:
        self.header, self.keep_rows = [cell.strip() for cell in header], list(keep_rows)
        self.found: dict[str, set[int]] = defaultdict(set)

    @property
    def notes(self) -> set[Note]:
        return {left_out(what, sorted(numbers)) for what, numbers in self.found.items() if numbers}

    def patients(self, parts: Iterable[Numbered], context: int) -> Iterator[Numbered]:
        """The end of the table is judged by its last `context` rows, wherever the parts are cut."""
        waiting, rows, keyed = list[Numbered](), 0, None
        for part in map(_without_blank_rows, parts):
            waiting.append(part)
            rows += len(part.numbers)
            while sum(len(later.numbers) for later in waiting[1:]) >= context:
                keyed = _is_keyed(waiting) if keyed is None else keyed
                yield self._without_plain_cases(waiting.pop(0), keyed)
        if rows:
            keyed = _is_keyed(waiting) if keyed is None else keyed
            rest = self._without_plain_cases(last := _joined(waiting), keyed)
            start = int(np.searchsorted(rest.numbers, last.numbers[-context:][0]))
            tail = self._without_tail(rest.slice(start), whole=rows <= context)
            yield rest.slice(0, start + len(tail.numbers))

    def _without_plain_cases(self, part: Numbered, keyed: bool) -> Numbered:
        """Those that can be told wherever they stand."""
        table, first = part.table, part.table[0]
        named = [j for j, name in enumerate(self.header) if name]
        again = np.full(len(first), bool(named))
        for j in named:
            again &= _true(pc.equal(table[j], self.header[j]))
            if not again.any():
                break
        kinds = {HEADER_AGAIN: again, RULE: matches(first, RULED)}
        for column in table.columns[1:] if kinds[RULE].any() else ():
            kinds[RULE] &= matches(column, "^[-=_+]+$") | _true(column.is_null())
        if keyed:
            kinds[TOTALS_NOTE] = matches(first, SUMMARY)
            kinds[REMARK] = matches(first, MARKED_NOTE) | matches(first, PROSE)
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
            what, sure = what_last_row_is(part.table, part.numbers, row, whole)
            if not what or part.numbers[row] in self.keep_rows:
                break
            pending.append((what, int(part.numbers[row])))
            if sure:
                for kind, number in pending:
                    self.found[kind].add(number)
                end, pending = row, []
        return part.slice(0, end)


def _joined(parts: Sequence[Numbered]) -> Numbered:
    tables, numbers = zip(*parts, strict=True)
    return Numbered(pa.concat_tables(tables), np.concatenate(numbers))


def _is_keyed(first_parts: Sequence[Numbered]) -> bool:
    return is_keyed(_joined(first_parts).table[0][:200].to_pylist())


def _without_blank_rows(part: Numbered) -> Numbered:
    used = np.zeros(len(part.numbers), dtype=bool)
    for column in part.table.columns:
        used |= _true(column.is_valid())
    return part.where(used)


def _true(flags: pa.ChunkedArray) -> Mask:
    return np.array(flags.fill_null(False).to_numpy())
