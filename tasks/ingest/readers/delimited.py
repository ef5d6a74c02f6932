"""CSV and its relatives. Cells are read as text, so nothing is lost before the spec applies."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from expectations.errors import ExtractError
from expectations.spec import ReadingSpec
from tasks.ingest.readers import limits
from tasks.ingest.readers.encodings import find_encoding, unpacked
from tasks.ingest.readers.header import (
    HEAD_ROWS,
    column_names,
    looks_like_data,
    read_heading,
    repeated_headers,
)
from tasks.ingest.readers.non_patients import Numbered, RowFilter
from tasks.ingest.readers.row_kinds import is_keyed, what_ragged_row_is
from tasks.ingest.readers.row_names import has_row_names, row_names_note
from tasks.ingest.readers.source import RowNumbers, Source, check_header, in_batches
from tasks.ingest.storage_types import matches

# In order of preference: a comma is the likeliest to be part of a value.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
NO_DELIMITER = "\x1f"
_OTHER_DELIMITERS = {NO_DELIMITER: "one column", " ": "spaces"}
# Arrow reads up to 32 blocks ahead, and needs each row to fit into one.
BLOCK_BYTES = 2**22
SAMPLE_CHARACTERS = 2**22
# The last rows of a longer file are compared with this many cells above them, and not with all.
TAIL_CONTEXT_CELLS = 8_000_000


@dataclass(frozen=True)
class _Layout:
    path: Path
    encoding: str
    delimiter: str
    skipped_lines: int  # up to and including the header
    skipped_rows: int  # the same, as a spreadsheet counts them
    width: int
    keyed: bool  # the first column holds ids or numbers


def open_delimited(path: Path, reading: ReadingSpec) -> Source:
    encoding, n_lines = find_encoding(path, reading.encoding)
    with _text(path, encoding) as text:
        lines = list(
            islice(text.readlines(SAMPLE_CHARACTERS), HEAD_ROWS + (reading.header_row or 0))
        )
    if announced := re.match(r"\"?sep=(.)\"?\W*$", lines[0] if lines else ""):  # Excel's hint
        lines[0] = "\n"
    delimiter = reading.delimiter or (announced and announced[1]) or _delimiter(lines)
    ends, rows = _rows(lines, delimiter)
    limits.check_columns(path, max(map(len, rows), default=0))
    named_rows = has_row_names(rows, reading.header_row)
    if named_rows is not None:
        rows[named_rows].insert(0, "")
    heading = read_heading(path, rows, reading)
    body = rows[heading.end :]
    header, notes = _fitted(heading.cells, body), set(heading.notes)
    keyed = is_keyed(row[0].strip() for row in body if row)
    layout = _Layout(
        path, encoding, delimiter, ends[heading.end - 1], heading.end, len(header), keyed
    )
    kept = _columns_in_use(layout, header)
    if named_rows is not None:
        notes.add(row_names_note())
        kept = kept[1:] if all(row[0].isdecimal() for row in body if len(row) > 1) else kept
    every_name = column_names(header)
    names, numbers = [every_name[place] for place in kept], RowNumbers()
    check_header(path, names)

    def batches() -> Iterator[pa.Table]:
        sieve, first = RowFilter([header[place] for place in kept], reading.keep_rows), 0
        parts = _tables(layout, lambda what, number: sieve.found[what].add(number))
        rows = (Numbered(table.select(kept), n) for table, n in parts)
        for part in sieve.patients(rows, TAIL_CONTEXT_CELLS // len(kept)):
            numbers.record(first, part.numbers)
            first += len(part.numbers)
            yield from in_batches(part.table.rename_columns(names))
        notes.update(sieve.notes)

    separator = (DELIMITERS | _OTHER_DELIMITERS).get(delimiter, repr(delimiter))
    return Source(
        path,
        f"text in {encoding}, {separator}, header on line {ends[heading.position]}",
        pa.schema(dict.fromkeys(names, pa.string())),
        batches,
        n_lines,
        notes=notes,
        usual_decimal="." if delimiter == "," else None,
        row_numbers=numbers,
        units={every_name[j]: unit for j, unit in heading.units.items() if j in kept},
        repeated=repeated_headers(header, kept),
        carried={"column_1": "row names"} if kept[0] == 0 and _are_row_names(header, body) else {},
    )


def _columns_in_use(layout: _Layout, header: list[str]) -> list[int]:
    """Those with a name or a value. The rows are read only until each has shown one."""
    blank = {j for j, name in enumerate(header) if not name.strip()}
    for table, _ in _tables(layout, lambda *_: None) if blank else ():
        if not (blank := {j for j in blank if table[j].null_count == len(table)}):
            break
    return [j for j in range(len(header)) if j not in blank]


def _are_row_names(header: list[str], body: list[list[str]]) -> bool:
    firsts = [row[0] for row in body if len(row) > 1]
    return (
        not header[0].strip()
        and len(set(firsts)) == len(firsts)
        and all(map(str.isdecimal, firsts))
    )


@contextmanager
def _text(path: Path, encoding: str) -> Iterator[IO[str]]:
    with unpacked(path) as file:
        yield io.TextIOWrapper(file, encoding)  # which turns every line end into "\n"


def _rows(lines: list[str], delimiter: str) -> tuple[list[int], list[list[str]]]:
    """The sample's rows, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    ends, rows = [], []
    try:
        for row in reader:
            ends.append(reader.line_num)
            rows.append(row)
    except csv.Error:
        pass  # an unclosed quote: reading the rows themselves reports it
    return ends, rows


def _delimiter(lines: list[str]) -> str:
    """The one under which most rows, a header among them, have the same number of cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [row for row in _rows(lines, delimiter)[1] if "".join(row).strip()]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, agreeing = (widths.most_common(1) or [(0, 0)])[0]
        opening = next((row for row in rows if len(row) >= max(width - 1, 2)), None)
        # A single column of decimal commas splits evenly too, but its header does not split.
        split_numbers = opening and opening is not rows[0] and looks_like_data(opening)
        return (0, 0) if split_numbers or 2 * widths.total() < len(rows) else (agreeing, width)

    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0]:
        return best
    # R's write.table separates by spaces, and quotes every name.
    return " " if lines and re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', lines[0]) else NO_DELIMITER


def _fitted(header: list[str], rows: list[list[str]]) -> list[str]:
    """The header at the rows' width, where the two differ only by delimiters at the line's end."""
    rows = [row for row in rows if "".join(row).strip() and not what_ragged_row_is(row, False)]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header)
    if "".join(header[width:]).strip() or any("".join(row[len(header) :]).strip() for row in rows):
        return header
    return (header + [""] * width)[:width]


class _Utf8(io.RawIOBase):
    """The rest of a text stream, as the bytes that Arrow reads."""

    def __init__(self, text: IO[str]) -> None:
        self.text, self.left = text, b"\n"

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if len(self.left) < size:
            self.left += (
                self.text.read(size).replace("\x1a", "").replace("\0", "").encode()
            )  # padding
        chunk, self.left = self.left[:size], self.left[size:]
        return chunk


def _tables(layout: _Layout, skipping: Callable[[str, int], object]) -> Iterator[Numbered]:
    """`skipping` is told what each row of another width is, and its number."""
    names, ragged, skipped = [str(place) for place in range(layout.width)], [], list[int]()
    # Arrow counts from 1, and its first row is the empty line that `_Utf8` starts with.
    offset, read = layout.skipped_rows - 1, 0

    def on_ragged(row: pa.csv.InvalidRow) -> str:
        if row.text.strip(f' \t"{layout.delimiter}'):
            cells = _rows([row.text], layout.delimiter)[1] or [[""]]
            # An unclosed quote makes one row of many lines, and is no note.
            what = "" if "\n" in row.text else what_ragged_row_is(cells[0], layout.keyed)
            if not what:
                ragged.append(row)
                return "error"
            skipping(what, offset + row.number)
        skipped.append(row.number)
        return "skip"

    with _text(layout.path, layout.encoding) as text:
        for _ in range(layout.skipped_lines):
            text.readline()
        try:
            for batch in pa.csv.open_csv(
                _Utf8(text),
                pa.csv.ReadOptions(use_threads=False, block_size=BLOCK_BYTES, column_names=names),
                pa.csv.ParseOptions(
                    delimiter=layout.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_ragged,
                ),
                pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ):
                counted = read + 1 + np.arange(len(batch))
                counted += np.searchsorted(skipped - np.arange(len(skipped)), counted, "right")
                read += len(batch)
                yield Numbered(_cleaned(batch, layout), offset + counted)
        except pa.ArrowException:
            raise _misshapen(layout, ragged[0] if ragged else None) from None


def _cleaned(batch: pa.RecordBatch, layout: _Layout) -> pa.Table:
    """Without stray spaces, and with null for an empty cell."""
    columns = []
    # An unclosed quote swallows the following rows into one cell.
    mark = re.escape(layout.delimiter)
    swallowed = f"\n([^\n{mark}]*{mark}){{{min(layout.width - 1, 50)}}}"
    for column in batch.columns:
        column = pc.utf8_trim_whitespace(column)
        raw = column.buffers()[2].to_pybytes() if column.buffers()[2] else b""
        if b"\n" in raw and layout.width > 2 and matches(column, swallowed).any():
            raise _misshapen(layout, None)
        if b'"' in raw:  # Excel's ="007", and a quote that follows a space
            column = pc.replace_substring_regex(column, r'^=?"([^"]*)"$', r"\1")
        columns.append(pc.if_else(pc.not_equal(column, ""), column, None))
    return pa.table(columns, names=batch.schema.names)


def _misshapen(layout: _Layout, row: pa.csv.InvalidRow | None) -> ExtractError:
    if row is None:
        return ExtractError(
            f"{layout.path}: a quotation mark is opened and not closed. Export it again."
        )
    return ExtractError(
        f"{layout.path}: near line {layout.skipped_lines + row.number - 1}, a row has"
        f" {row.actual_columns} cells where the header has {layout.width}. The file may be cut"
        " short, or a value may hold an unquoted delimiter. Mend that line, or set delimiter or"
        " header_row under [reading] in the spec."
    )
