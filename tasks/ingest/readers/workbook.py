"""An Excel or OpenDocument workbook."""

import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from expectations.errors import ExtractError, suggestion
from expectations.spec import ReadingSpec
from tasks.ingest.numbers import as_text
from tasks.ingest.readers import limits
from tasks.ingest.readers.cell_formats import Span, cell_formats
from tasks.ingest.readers.header import (
    HEAD_ROWS,
    column_names,
    read_heading,
    repeated_headers,
)
from tasks.ingest.readers.non_patients import Numbered, RowFilter
from tasks.ingest.readers.sheet_columns import cell_text, sheet_column
from tasks.ingest.readers.source import (
    RowNumbers,
    Source,
    check_header,
    damaged,
    date_codes_note,
    joined,
)

# A sheet with this many times the cells of any other is plainly the extract.
DOMINANT = 10

_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def open_workbook(path: Path, reading: ReadingSpec) -> Source:
    name, rows, merged = _read(path, reading.sheet)
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            row[left] = rows[top][left]
    sample = rows[: HEAD_ROWS + (reading.header_row or 0)]
    heading = read_heading(
        path, [[cell_text(cell) or "" for cell in row] for row in sample], reading
    )
    header, leftmost = heading.cells, next(j for j, cell in enumerate(heading.cells) if cell)
    for (top, left), (bottom, right) in merged:
        # One that starts in the first column is a note or a heading, and no patient's value.
        for row in rows[top : bottom + 1] if top >= heading.end and left > leftmost else ():
            row[left : right + 1] = [row[left]] * len(row[left : right + 1])
    body, every_name = rows[heading.end :], column_names(header)
    texts = [pa.array([cell_text(row[j]) for row in body], pa.string()) for j in range(len(header))]
    kept = [j for j, column in enumerate(texts) if header[j] or column.null_count < len(body)]
    names = [every_name[j] for j in kept]
    check_header(path, names)
    sieve = RowFilter([header[j] for j in kept], reading.keep_rows)
    table = pa.table([texts[j] for j in kept], names=names)
    parts = list(
        sieve.patients([Numbered(table, heading.end + 1 + np.arange(len(body)))], len(rows))
    )
    joined(path, [part.table for part in parts])  # refuses a sheet with no patients
    numbers, notes, columns = RowNumbers(), heading.notes | sieve.notes, {}
    numbers.record(0, parts[0].numbers)
    for j, title in zip(kept, names, strict=True):
        columns[title], codes = sheet_column([rows[number - 1][j] for number in parts[0].numbers])
        notes.update([date_codes_note(title, codes)] if codes else [])
    form = f"workbook, sheet {name!r}, header on row {heading.position + 1}"
    return replace(
        Source.of(path, form, pa.table(columns)),
        notes=notes,
        row_numbers=numbers,
        units={every_name[j]: unit for j, unit in heading.units.items() if j in kept},
        repeated=repeated_headers(header, kept),
    )


def _read(path: Path, given: str | int | None) -> tuple[str, list[list[Any]], list[Span]]:
    """The sheet's name, its rows with each percentage as it is shown, and its merged cells."""
    try:
        if zipfile.is_zipfile(path):
            _check_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        name = _sheet(path, book, given)
        sheet = book.get_sheet_by_name(name)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error):
        raise damaged(path, "a workbook without a password") from None
    height, width = len(rows), len(rows[0]) if rows else 0
    formats = cell_formats(path, name, height, width)
    for i, j in formats.percentages:
        if i < height and j < width and type(rows[i][j]) in (int, float):
            rows[i][j] = f"{as_text(float(f'{rows[i][j] * 100:.15g}'))}%"
    spans = [*(sheet.merged_cell_ranges or ()), *formats.merged]
    return name, rows, [span for span in spans if span[0][0] < height and span[0][1] < width]


def _check_size(path: Path) -> None:
    """One stray cell far out makes a sheet a vast rectangle, which is allocated whole."""
    with zipfile.ZipFile(path) as archive:
        if any(
            name.lower().endswith((".csv", ".tsv", ".sav", ".dta", ".xlsx"))
            for name in archive.namelist()
            if "embeddings/" not in name
        ):
            raise ExtractError(f"{path}: it is a zip archive. Unpack it, and name the file inside.")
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
