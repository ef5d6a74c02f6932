"""Finds the header among a sheet's or a text file's first rows, below any title."""

import re
from collections.abc import Sequence
from pathlib import Path

from expectations.errors import ExtractError
from expectations.words import GAP_WORDS, NOT_APPLICABLE_WORDS, key, tidy

SAMPLE_ROWS = 200
# A title or a note fills fewer than this share of the table's columns.
FULL = 0.75

UNITS_NOTE = "the row below the header holds words above columns of numbers, and was left out."
TOTALS_NOTE = "the last row is labelled as a total, and was left out."

_TOTALS = {"total", "totals", "grand total", "sum", "somme", "summe", "gesamt", "mean", "average"}
_VALUE = re.compile(r"[-+−<>]?[\d\s.,:/T-]*\d[\d\s.,:/T-]*")


def find_header(path: Path, rows: Sequence[Sequence[str]], given: int | None) -> int:
    """The header's position in `rows`. `given` counts from 1."""
    filled = [[place for place, cell in enumerate(row) if cell.strip()] for row in rows]
    if given is not None:
        if given > len(rows) or not filled[given - 1]:
            raise ExtractError(f"{path}: row {given} is empty. Correct header_row under [reading].")
        return given - 1
    if not any(filled):
        raise ExtractError(f"{path}: the file is empty. Export it again.")
    widest = max(filled, key=len)
    # R and pandas leave the first column, of row names, without a name.
    position = next(
        position
        for position, places in enumerate(filled)
        if len(places) >= FULL * len(widest) or (len(places) > 1 and places == widest[1:])
    )
    if looks_like_data(rows[position]):
        # Its cells are not quoted, as they would be a patient's.
        raise ExtractError(
            f"{path}: row {position + 1} should be the header, but it holds numbers. Add a header,"
            " or name the right row with header_row under [reading] in the spec."
        )
    return position


def has_units_row(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first row below the header has words, such as units, atop columns of numbers."""
    if len(rows) < 6 or any(_VALUE.fullmatch(cell.strip()) for cell in rows[0]):
        return False
    words = 0
    for place, cell in enumerate(rows[0]):
        below = [row[place].strip() for row in rows[1:] if place < len(row) and row[place].strip()]
        numbers = sum(bool(_VALUE.fullmatch(value)) for value in below) > max(len(below) / 2, 3)
        word = key(cell) not in {"", *GAP_WORDS, *NOT_APPLICABLE_WORDS}
        words += numbers and word and cell.strip() not in below
    return words >= 2


def is_totals_label(label: str, times: int) -> bool:
    """For the last row's first cell, and how often it occurs in its column."""
    return times == 1 and key(label).rstrip(": ") in _TOTALS


def looks_like_data(row: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return sum(bool(_VALUE.fullmatch(cell)) for cell in cells) > len(cells) / 3


def column_names(header: Sequence[str]) -> list[str]:
    """A column without a name is called by its position."""
    names = [tidy(cell) for cell in header]
    return [name or f"column_{place}" for place, name in enumerate(names, start=1)]
