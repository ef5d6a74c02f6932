"""An Excel or OpenDocument workbook."""

import datetime
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from expectations.errors import ExtractError, suggestion
from expectations.spec import ReadingSpec
from tasks.ingest.numbers import as_text
from tasks.ingest.readers import limits
from tasks.ingest.readers.header import (
    SAMPLE_ROWS,
    TOTALS_NOTE,
    UNITS_NOTE,
    column_names,
    find_header,
    has_units_row,
    is_totals_label,
)
from tasks.ingest.readers.source import Source, check_header, damaged

# A sheet with this many times the cells of any other is plainly the extract.
DOMINANT = 10

_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def open_workbook(path: Path, reading: ReadingSpec) -> Source:
    try:
        if zipfile.is_zipfile(path):
            _check_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        name = _sheet(path, book, reading.sheet)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error):
        raise damaged(path, "a workbook without a password") from None
    sample = [
        [_text(cell) or "" for cell in row]
        for row in rows[: SAMPLE_ROWS + (reading.header_row or 0)]
    ]
    position = find_header(path, sample, reading.header_row)
    header = sample[position]
    body = [row for row in rows[position + 1 :] if any(str(cell).strip() for cell in row)]
    notes = {UNITS_NOTE} if has_units_row(sample[position + 1 :]) else set()
    body, leftmost = body[len(notes) :], next(j for j, name in enumerate(header) if name)
    labels = [str(row[leftmost]) for row in body]
    if body and is_totals_label(labels[-1], labels.count(labels[-1])):
        notes.add(TOTALS_NOTE)
        body.pop()
    columns = [_column([row[place] for row in body]) for place in range(len(header))]
    kept = [j for j, column in enumerate(columns) if header[j] or column.null_count < len(body)]
    names = [column_names(header)[j] for j in kept]
    check_header(path, names)
    table = pa.table([columns[j] for j in kept], names=names)
    form = f"workbook, sheet {name!r}, header on row {position + 1}"
    return replace(Source.of(path, form, table), notes=notes)


def _check_size(path: Path) -> None:
    """One stray cell far out makes a sheet a vast rectangle, which is allocated whole."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.within(
            path, size, limits.MAX_WORKBOOK_BYTES, "bytes once unpacked", "Export it as CSV."
        )
        for member in (
            name for name in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", name)
        ):
            letters, height, tail = {b"A"}, 0, b""
            with archive.open(member) as file:
                while chunk := file.read(2**22):
                    cells, tail = _CELL.findall(tail + chunk), chunk[-200:]
                    letters.update(column for column, _ in cells)
                    height = max([height, *(int(row) for _, row in cells[-1:])])
            last = max(letters, key=lambda column: (len(column), column))
            width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
            advice = "Delete any stray cell far below or right of the table, or export it as CSV."
            limits.within(
                path, width * height, limits.MAX_SHEET_CELLS, "cells in one sheet", advice
            )


def _sheet(path: Path, book: CalamineWorkbook, given: str | int | None) -> str:
    names = book.sheet_names
    listed = f"Its sheets are {', '.join(map(repr, names))}."
    listed += " Choose one with sheet under [reading] in the spec."
    if isinstance(given, int) and 1 <= given <= len(names):
        return names[given - 1]
    if given is not None:
        match = [name for name in names if name.strip().casefold() == str(given).strip().casefold()]
        if not match:
            raise ExtractError(
                f"{path}: it has no sheet {given!r}.{suggestion(str(given), names)} {listed}"
            )
        return match[0]
    visible = [
        s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible
    ] or names
    if len(visible) == 1:
        return visible[0]
    sheets = {name: book.get_sheet_by_name(name) for name in visible}
    # A sheet of one column or one row is a note, not a table.
    sizes = {name: max(s.height - 1, 0) * max(s.width - 1, 0) for name, s in sheets.items()}
    first, second, *_ = sorted(sizes, key=sizes.__getitem__, reverse=True)
    same_table = sheets[first].width == sheets[second].width
    if sizes[second] and (same_table or sizes[first] < DOMINANT * sizes[second]):
        raise ExtractError(f"{path}: more than one sheet could be the extract. {listed}")
    return first


def _column(cells: Sequence[Any]) -> pa.Array:
    """Typed where every cell agrees, and otherwise text."""
    values = [None if isinstance(cell, str) and not cell.strip() else cell for cell in cells]
    kinds = {type(value) for value in values if value is not None}
    if kinds and kinds <= {int, float}:
        whole = all(value is None or (value % 1 == 0 and abs(value) < 2**53) for value in values)
        return pa.array(values, pa.float64()).cast(pa.int64() if whole else pa.float64())
    if kinds == {datetime.date, datetime.datetime}:
        return pa.array(
            [value and datetime.datetime.fromisoformat(value.isoformat()) for value in values]
        )
    if len(kinds) == 1 and str not in kinds:
        return pa.array(values)
    return pa.array([_text(value) for value in values], pa.string())


def _text(cell: Any) -> str | None:
    if isinstance(cell, float):
        return as_text(cell)
    return None if cell is None else str(cell).strip()
