"""R's write.table starts each row with its name, and gives the header one cell fewer."""

import re
from collections.abc import Sequence

from mnar_kernels.notes import Note

_ID = re.compile(r"(?i)(^|[\W_])(id|no|nr|number|record|patient|subject|case|row)($|[\W_])|id$")


def has_row_names(rows: Sequence[Sequence[str]], header_row: int | None) -> int | None:
    """The header's position if it lacks a cell for the row names, or else None.

    An unquoted decimal comma also makes every row too long, and must not shift the columns.
    """
    position = (header_row or 1) - 1
    body = [row for row in rows[position + 1 :] if row]
    if (
        not body
        or len(rows[position]) < 2
        or any(len(row) != len(rows[position]) + 1 for row in body)
    ):
        return None
    firsts, seconds = ({row[j] for row in body} for j in (0, 1))
    if len(firsts) < len(body) or not any(row[-1].strip() for row in body):
        return None
    if _ID.search(rows[position][0]):
        return position if len(seconds) == len(body) else None
    return position if _numbered(firsts) else None


def _numbered(names: set[str]) -> bool:
    """Row names are words, or the numbers of most of an earlier table's rows."""
    if not all(map(str.isdecimal, names)):
        return not any(re.fullmatch(r"[\d.]+", name) for name in names)
    return min(map(int, names)) <= 10 and max(map(int, names)) <= 10 * len(names)


def row_names_note() -> Note:
    text = (
        "Each row has one cell more than the header, so its first cell was taken for R's row name."
        " Check that the columns are the right ones."
    )
    return Note(text, "row_names", "warning")
