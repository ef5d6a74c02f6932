"""Limits, far above what registries bring, past which an extract is refused before memory grows."""

from pathlib import Path

from expectations.errors import ExtractError

GIB = 2**30
MAX_COLUMNS = 5000
MAX_MODELLED_COLUMNS = 1000
MAX_LEVELS = 5000
MAX_LINE_BYTES = 2**20
# Of a table that is held whole. One that is read in batches may have any length.
MAX_UNPACKED_BYTES = 4 * GIB
MAX_CELLS = 400_000_000
# A table packs to a tenth of its size or so, and a file of nothing but padding to a thousandth.
MAX_PACKING = 200
MAX_WORKBOOK_BYTES = GIB
MAX_SHEET_CELLS = 50_000_000


def within(path: Path | str, amount: int, limit: int, what: str, advice: str) -> None:
    """Refuse the extract if it has more of `what` than the limit."""
    if amount > limit:
        raise ExtractError(f"{path}: it has more than {limit:,} {what}, the limit. {advice}")


def check_columns(path: Path, columns: int) -> None:
    within(path, columns, MAX_COLUMNS, "columns", "Export fewer columns.")


def check_cells(path: Path, cells: int) -> None:
    within(path, cells, MAX_CELLS, "cells", "Export fewer rows or columns.")


def check_unpacked(path: Path, size: int) -> None:
    within(path, size, MAX_UNPACKED_BYTES, "bytes once unpacked", "Export fewer rows or columns.")


def check_gzipped(path: Path, size: int) -> None:
    """Refuse a small file that unpacks to so much that it would fill the disk."""
    limit = max(MAX_UNPACKED_BYTES, MAX_PACKING * path.stat().st_size)
    within(path, size, limit, "bytes once unpacked", "If it is a table, unpack it first.")
