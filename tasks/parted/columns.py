"""A long extract's cells, for whatever needs all the rows of one column at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tasks.ingest.cells import Cells
from tasks.ingest.extract import Extract
from tasks.parted.shelf import Files, Shelf, Shelved, read_piece

R = TypeVar("R")
# What a stretch that lacks one of these would have in it.
_OPTIONAL = {
    "kept_empty": False,
    "suspect": False,
    "applies": 1.0,
    "breaks_condition": False,
    "breaks_formula": False,
}


class Columns(Mapping[str, Cells]):
    """Loads a column whenever it is asked for one. Its cells lack their `stored` values."""

    def __init__(self, shelf: Shelf, files: Files, names: list[str]) -> None:
        self.names = names
        sources = [partial(_column, [*files], k) for k in range(len(names))]
        self.shelved = Shelved(shelf, sources, files)

    def __getitem__(self, name: str) -> Cells:
        if name not in self:
            raise KeyError(name)
        cells: Cells = self.shelved.sources[self.names.index(name)]()
        return cells

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class LongExtract(Extract):
    """`stored` has the centre, and otherwise only the columns' names and the number of rows."""

    def by_column(self, work: Mapping[str, Callable[[Cells], R]]) -> dict[str, R]:
        assert isinstance(self.cells, Columns)
        columns = self.cells.shelved.only(map(self.cells.names.index, work))
        return dict(zip(work, columns.map([*work.values()]), strict=True))

    def patients(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A long extract's patients are read part by part.")


def column_pieces(stretch: Extract) -> Iterator[Cells]:
    """What `Columns` reads, for one stretch."""
    return (replace(cells, stored=None) for cells in stretch.cells.values())


def _column(files: list[Path], number: int) -> Cells:
    pieces: list[Cells] = [read_piece(file, number) for file in files]
    reasons = [*dict.fromkeys(reason for own in pieces for reason in own.reasons)]
    reason = [
        own.reason
        if own.reasons == reasons[: len(own.reasons)]
        else np.array([*map(reasons.index, own.reasons)], np.int16)[own.reason]
        for own in pieces
    ]
    optional = {}
    for name, default in _OPTIONAL.items():
        found = [getattr(own, name) for own in pieces]
        if any(own is not None for own in found):
            pairs = zip(found, map(len, reason), strict=True)
            optional[name] = np.concatenate(
                [np.full(size, default) if own is None else own for own, size in pairs]
            )
    read = np.concatenate([own.read for own in pieces])
    return Cells(None, read, np.concatenate(reason), reasons, **optional)
