"""What calamine does not say about a sheet: which cells are percentages, and which are merged."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

Cell = tuple[int, int]  # row and column, from 0
Span = tuple[Cell, Cell]  # the first cell and the last
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


class Formats(NamedTuple):
    percentages: set[Cell]
    merged: list[Span]  # only where calamine cannot tell


def cell_formats(path: Path, sheet: str, height: int, width: int) -> Formats:
    """Of the sheet's first `height` rows and `width` columns."""
    if not zipfile.is_zipfile(path):
        return Formats(set(_xls_percentages(path, sheet)), [])
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "content.xml" in names:
            return _ods_formats(archive, sheet, height, width)
        styles = archive.read("xl/styles.xml") if "xl/styles.xml" in names else b""
    # Most workbooks have no such format, and are spared a second, slower reading.
    used = re.search(rb'<(\w+:)?xf [^>]*numFmtId="(9|10)"|formatCode="[^"]*%', styles)
    return Formats(set(_xlsx_percentages(path, sheet, height, width) if used else ()), [])


def _is_percentage(number_format: str | None) -> bool:
    """A sign that is quoted or escaped is only text, and does not scale the number."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format or "")


def _xlsx_percentages(path: Path, sheet: str, height: int, width: int) -> Iterator[Cell]:
    import openpyxl

    with path.open("rb") as file:
        cells = openpyxl.load_workbook(file, read_only=True, data_only=True)[sheet]
        for i, row in enumerate(cells.iter_rows(1, height, 1, width)):
            yield from ((i, j) for j, cell in enumerate(row) if _is_percentage(cell.number_format))


def _xls_percentages(path: Path, sheet: str) -> Iterator[Cell]:
    import xlrd

    book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())
    codes = {key: found.format_str for key, found in book.format_map.items()}
    styles = {k for k, xf in enumerate(book.xf_list) if _is_percentage(codes.get(xf.format_key))}
    for i, row in enumerate(book.sheet_by_name(sheet).get_rows()):
        yield from ((i, j) for j, cell in enumerate(row) if cell.xf_index in styles)


def _ods_formats(archive: zipfile.ZipFile, sheet: str, height: int, width: int) -> Formats:
    found, inside, i = Formats(set(), []), False, 0
    with archive.open("content.xml") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if element.tag == f"{_TABLE}table":
                inside = event == "start" and element.get(f"{_TABLE}name") == sheet
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if inside:
                    rows = range(i, min(i + _number(element, "rows-repeated"), height))
                    _add_ods_row(found, element, rows, width)
                    i = rows.stop
                element.clear()
    return found


def _add_ods_row(found: Formats, row: ElementTree.Element, rows: range, width: int) -> None:
    j = 0
    for cell in row:
        columns = range(j, min(j + _number(cell, "columns-repeated"), width))
        if cell.get(f"{_OFFICE}value-type") == "percentage":
            found.percentages.update((i, k) for i in rows for k in columns)
        down, across = _number(cell, "rows-spanned") - 1, _number(cell, "columns-spanned") - 1
        if down or across:
            found.merged.extend(((i, k), (i + down, k + across)) for i in rows for k in columns)
        j = columns.stop


def _number(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", "1"))
