"""Finds the header among a sheet's or text file's first rows: below any title, above any units."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate, zip_longest
from pathlib import Path

from expectations.errors import ExtractError
from expectations.spec import ReadingSpec
from expectations.units import is_unit
from expectations.words import FAILURE_WORDS, is_gap_word, key, tidy
from mnar_kernels.notes import Note
from tasks.ingest.readers.non_patients import left_out

# The first rows of a file, from which its header and layout are told.
HEAD_ROWS = 200
# A title or a note fills fewer than this share of the table's columns.
FULL = 0.75
UNITS_NOTE = "units, or a further header"
MAX_HEADER_ROWS = 5
_VALUE = re.compile(r"[-+−<>]?[\d\s.,:/T-]*\d[\d\s.,:/T-]*(%|\+)?")
_SPAN = re.compile(r"\d+(\.\d+)? ?[-–] ?\d+(\.\d+)?")  # a row of allowed ranges has these
_DASHES = re.compile(r"[-–—=_+ ]+")
_RESULTS = {"neg", "negative", "pos", "positive", "trace", "normal", "high", "low", "none"}

Row = Sequence[str]


@dataclass(frozen=True)
class Heading:
    """All the rows above the patients."""

    cells: list[str]  # each column's lowest header, or ""
    position: int  # of the header's last row, from 0
    end: int  # the position after the last row of units or labels
    units: dict[int, str]  # by column
    notes: set[Note]


def read_heading(path: Path, rows: Sequence[Row], reading: ReadingSpec) -> Heading:
    """From the first rows of a file, blank ones included."""
    position = find_header(path, rows, reading.header_row)
    cells, end = _stacked(rows[position - 1] if position else [], rows[position]), position + 1
    units, further = dict[int, str](), list[int]()
    for at in [k for k in range(end, len(rows)) if "".join(rows[k]).strip()][:MAX_HEADER_ROWS]:
        if at + 1 in reading.keep_rows or not has_units_row(rows[at:]):
            break
        if not further and not reading.header_row and _completes(rows[at], cells):
            cells, position = _stacked(cells, rows[at], always=True), at
        else:
            further.append(at + 1)
            units |= {j: cell.strip("()[] ") for j, cell in enumerate(rows[at]) if is_unit(cell)}
        end = at + 1
    return Heading(
        cells, position, end, units, {left_out(UNITS_NOTE, further)} if further else set()
    )


def find_header(path: Path, rows: Sequence[Row], given: int | None) -> int:
    """The header's position in `rows`. `given` counts from 1."""
    filled = [{place for place, cell in enumerate(row) if cell.strip()} for row in rows]
    if given is not None:
        if given > len(rows) or not filled[given - 1]:
            raise ExtractError(f"{path}: row {given} is empty. Correct header_row under [reading].")
        return given - 1
    if not any(filled):
        raise ExtractError(f"{path}: the file is empty. Export it again.")
    widest = max(filled, key=len)

    def is_full(position: int) -> bool:
        places, above = filled[position], filled[position - 1] if position else set()
        following = rows[position + 1] if position + 1 < len(rows) else []
        if places and rows[position][0].startswith("# ") and not looks_like_data(following):
            return False  # a comment
        if len(above) > 1 and places - above and not looks_like_data(rows[position - 1]):
            places = places | above  # a header of two rows
        # R and pandas leave the first column, of row names, without a name.
        unnamed_first = len(places) > 1 and places == widest - {min(widest)}
        return len(places) >= FULL * len(widest) or unnamed_first

    position = next(filter(is_full, range(len(rows))), filled.index(widest))
    above = rows[position - 1] if position else []
    short = 1 < len(above) < len(rows[position]) and not looks_like_data(above)
    if short and looks_like_data(rows[position]):
        position -= 1  # the rows are longer than their header, which reading them reports
    if looks_like_data(rows[position]):
        # Its cells are not quoted, as they would be a patient's.
        raise ExtractError(
            f"{path}: row {position + 1} should be the header, but it holds numbers. Add a header,"
            " or name the right row with header_row under [reading] in the spec."
        )
    return position


def has_units_row(rows: Sequence[Row]) -> bool:
    """Whether the first row is units, labels or dashes, with nothing of the patients below it."""
    row = [cell.strip() for cell in rows[0]] if len(rows) > 3 else []
    if any(_VALUE.fullmatch(cell) and not _SPAN.fullmatch(cell) for cell in row):
        return False
    words = []
    for place, cell in enumerate(row):
        below = [r[place].strip() for r in rows[1:] if place < len(r) and not is_gap_word(r[place])]
        if is_gap_word(cell) or _DASHES.fullmatch(cell):
            continue
        if _shape(cell) in {_shape(value) for value in below} - {""}:
            return False  # an id or a band like the others
        if sum(bool(_VALUE.fullmatch(value)) for value in below) > max(len(below) / 2, 1):
            if key(cell) in _RESULTS | FAILURE_WORDS or below.count(cell) > len(below) / 10:
                return False
            words.append(cell)
        elif cell in below:
            return False  # a level
    if len(words) == 1:
        return is_unit(words[0]) or not row[0] or row[0] == words[0]
    return bool(words) or (any(row) and all(_DASHES.fullmatch(cell) for cell in row if cell))


def looks_like_data(row: Row) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    return sum(bool(_VALUE.fullmatch(cell)) for cell in cells) > len(cells) / 3


def column_names(header: Row) -> list[str]:
    """A column without a name is called by its position, and a repeated name is numbered."""
    names = [tidy(cell) or f"column_{place}" for place, cell in enumerate(header, start=1)]
    taken, times = set(names), Counter[str]()
    for place, name in enumerate(names):
        times[name] += 1
        while times[name] > 1 and names[place] == name:
            if (numbered := f"{name}_{times[name]}") in taken:
                times[name] += 1
            else:
                names[place] = numbered
                taken.add(numbered)
    return names


def repeated_headers(header: Row, kept: Collection[int]) -> dict[str, str]:
    """The `column_names` of the `kept` columns that share their header, each with that header."""
    names, times = column_names(header), Counter(tidy(header[j]) for j in kept)
    return {
        names[j]: tidy(header[j]) for j in kept if tidy(header[j]) and times[tidy(header[j])] > 1
    }


def _shape(cell: str) -> str:
    """Equal for P001 and P002, and empty for a word."""
    return re.sub(r"\d+", "9", cell) if re.search(r"\d", cell) else ""


def _completes(row: Row, header: Row) -> bool:
    """Whether the row names columns that the header, being one of groups, leaves without a name."""
    times = Counter(header)
    return any(
        cell.strip()
        and not is_unit(cell)
        and not _DASHES.fullmatch(cell)
        and j
        and (not name.strip() or times[name] > 1)
        for j, (name, cell) in enumerate(zip_longest(header, row, fillvalue=""))
    )


def _stacked(above: Row, row: Row, *, always: bool = False) -> list[str]:
    """Each column's lowest header. One that is repeated takes its group's name before it."""
    if not always and (
        "".join(above).startswith("# ")
        or sum(bool(cell.strip()) for cell in above) < 2
        or looks_like_data(above)
    ):
        return list(row)  # only a title
    row, above = zip(*zip_longest(map(tidy, row), map(tidy, above), fillvalue=""), strict=True)
    cells = [low or high for low, high in zip(row, above, strict=True)]
    groups: list[str] = list(accumulate(above, lambda group, cell: cell or group))
    times = Counter(cells)
    return [
        f"{group} {cell}".strip() if cell and times[cell] > 1 and group != cell else cell
        for group, cell in zip(groups, cells, strict=True)
    ]
