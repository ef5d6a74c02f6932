"""CSV and its relatives. Cells are read as text, so nothing is lost before the spec applies."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from expectations.errors import ExtractError
from expectations.spec import ReadingSpec
from tasks.ingest.readers import limits
from tasks.ingest.readers.encodings import find_encoding, unpacked
from tasks.ingest.readers.header import (
    SAMPLE_ROWS,
    TOTALS_NOTE,
    UNITS_NOTE,
    column_names,
    find_header,
    has_units_row,
    is_totals_label,
    looks_like_data,
)
from tasks.ingest.readers.source import Source, check_header

# In order of preference: a comma is the likeliest to be part of a value.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
NO_DELIMITER = "\x1f"
BLOCK_BYTES = 2**24
SAMPLE_CHARACTERS = 2**22


@dataclass(frozen=True)
class _Layout:
    path: Path
    encoding: str
    delimiter: str
    skipped_lines: int  # up to and including the header
    width: int


def open_delimited(path: Path, reading: ReadingSpec) -> Source:
    encoding, n_lines = find_encoding(path, reading.encoding)
    with _text(path, encoding) as text:
        lines = list(
            islice(text.readlines(SAMPLE_CHARACTERS), SAMPLE_ROWS + (reading.header_row or 0))
        )
    if announced := re.match(r"\"?sep=(.)\"?\W*$", lines[0] if lines else ""):  # Excel's own hint
        lines[0] = "\n"
    delimiter = reading.delimiter or (announced and announced[1]) or _delimiter(lines)
    ends, rows = _rows(lines, delimiter)
    limits.check_columns(path, max(map(len, rows), default=0))
    position = find_header(path, rows, reading.header_row)
    header = _fitted(rows[position], rows[position + 1 :])
    notes = {UNITS_NOTE} if has_units_row(rows[position + 1 :]) else set()
    layout = _Layout(path, encoding, delimiter, ends[position + len(notes)], len(header))
    kept = [place for place, name in enumerate(header) if name.strip()]
    if unnamed := set(range(len(header))) - set(kept):
        used = {j for table in _tables(layout) for j in unnamed if table[j].null_count < len(table)}
        kept = sorted({*kept, *used})
    every_name = column_names(header)
    names = [every_name[place] for place in kept]
    check_header(path, names)

    def batches() -> Iterator[pa.Table]:
        tables = (table.select(kept).rename_columns(names) for table in _tables(layout))
        return _without_totals(tables, notes)

    separator = DELIMITERS.get(
        delimiter, "one column" if delimiter == NO_DELIMITER else repr(delimiter)
    )
    form = f"text in {encoding}, {separator}, header on line {ends[position]}"
    schema = pa.schema(dict.fromkeys(names, pa.string()))
    return Source(
        path,
        form,
        schema,
        batches,
        n_lines,
        notes=notes,
        usual_decimal="." if delimiter == "," else None,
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
    return best if merits[best][0] else NO_DELIMITER


def _fitted(header: list[str], rows: list[list[str]]) -> list[str]:
    """The header at the rows' width, where the two differ only by delimiters at the line's end."""
    rows = [row for row in rows if "".join(row).strip()]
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


def _tables(layout: _Layout) -> Iterator[pa.Table]:
    names, ragged = [str(place) for place in range(layout.width)], []

    def on_ragged(row: pa.csv.InvalidRow) -> str:
        if not row.text.strip(f' \t"{layout.delimiter}'):
            return "skip"
        ragged.append(row)
        return "error"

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
                    invalid_row_handler=on_ragged,
                ),
                pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ):
                yield _cleaned(batch, layout)
        except pa.ArrowException:
            raise _misshapen(layout, ragged[0] if ragged else None) from None


def _without_totals(tables: Iterator[pa.Table], notes: set[str]) -> Iterator[pa.Table]:
    last = None
    for table in (table for table in tables if len(table)):
        if last is not None:
            yield last
        last = table
    if last is not None:
        label = last[0][-1].as_py() or ""
        if is_totals_label(label, pc.sum(pc.equal(last[0], label)).as_py()):
            notes.add(TOTALS_NOTE)
            last = last.slice(0, len(last) - 1)
        yield last


def _cleaned(batch: pa.RecordBatch, layout: _Layout) -> pa.Table:
    """Without stray spaces and blank rows."""
    columns, used = [], pa.repeat(False, len(batch))
    # An unclosed quote swallows the following rows into one cell.
    mark = re.escape(layout.delimiter)
    swallowed = f"\n([^\n{mark}]*{mark}){{{min(layout.width - 1, 50)}}}"
    for column in batch.columns:
        column = pc.utf8_trim_whitespace(column)
        raw = column.buffers()[2].to_pybytes() if column.buffers()[2] else b""
        if (
            b"\n" in raw
            and layout.width > 2
            and pc.any(pc.match_substring_regex(column, swallowed)).as_py()
        ):
            raise _misshapen(layout, None)
        if b'"' in raw:  # Excel's ="007", and a quote that follows a space
            column = pc.replace_substring_regex(column, r'^=?"([^"]*)"$', r"\1")
        filled = pc.not_equal(column, "")
        columns.append(pc.if_else(filled, column, None))
        used = pc.or_(used, filled)
    return pa.table(columns, names=batch.schema.names).filter(used)


def _misshapen(layout: _Layout, row: pa.csv.InvalidRow | None) -> ExtractError:
    if row is None:
        return ExtractError(
            f"{layout.path}: a quotation mark is opened and not closed. Export it again."
        )
    return ExtractError(
        f"{layout.path}: near line {layout.skipped_lines + row.number}, a row has"
        f" {row.actual_columns} cells where the header has {layout.width}. The file may be cut"
        " short, or a value may hold an unquoted delimiter. Mend that line, or set delimiter or"
        " header_row under [reading] in the spec."
    )
