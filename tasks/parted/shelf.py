"""Where a long extract's parts lie between steps, and how work gets to them."""

import pickle
import struct
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from mnar_kernels.parts import Work, for_each

R = TypeVar("R")
# Runs calls side by side, perhaps in other processes, and gives their results in order.
Crew = Callable[[Sequence[Callable[[], Any]]], Iterator[Any]]
_OFFSET = struct.Struct("<q")


def one_by_one(calls: Sequence[Callable[[], R]]) -> Iterator[R]:
    return (call() for call in calls)


@dataclass(frozen=True)
class Shelf:
    """A folder that every worker can reach, and the workers. Whoever names it removes it."""

    folder: Path
    crew: Crew = one_by_one

    def files(self, count: int) -> "Files":
        """Names for new files, which are removed once nothing here refers to them."""
        # It holds patients' rows, and pickles that are loaded again, so it is its owner's alone.
        self.folder.mkdir(mode=0o700, exist_ok=True)
        name = uuid.uuid4().hex
        files = Files(self.folder / f"{name}-{k}" for k in range(count))
        weakref.finalize(files, _remove, [*files])
        return files


class Files(list[Path]):
    pass


@dataclass(frozen=True)
class Shelved:
    """The kernels' `Parts`. Each source loads one of them, in whichever process calls it."""

    shelf: Shelf
    sources: Sequence[Callable[[], Any]]
    files: Files | None = None  # that must last as long as this does

    def __len__(self) -> int:
        return len(self.sources)

    def only(self, numbers: Iterable[int]) -> "Shelved":
        return Shelved(self.shelf, [self.sources[k] for k in numbers], self.files)

    def map(self, work: Work[R]) -> Iterator[R]:
        pairs = zip(for_each(work, len(self)), self.sources, strict=True)
        yield from self.shelf.crew([partial(_apply, *pair) for pair in pairs])

    def derived(self, work: Work[tuple[Any, R]]) -> tuple["Shelved", list[R]]:
        each = [partial(_one_piece, function) for function in for_each(work, len(self))]
        files, results = self.in_pieces(each)
        return Shelved(self.shelf, [partial(read_piece, file, 0) for file in files], files), results

    def in_pieces(self, work: Work[tuple[Iterable[Any], R]]) -> tuple[Files, list[R]]:
        """As `derived`, with a file of pieces for each part, of which any can be read alone."""
        files = self.shelf.files(len(self))
        pairs = zip(for_each(work, len(self)), files, strict=True)
        return files, [*self.map([partial(_keeping, *pair) for pair in pairs])]


def _apply(function: Callable[[Any], R], source: Callable[[], Any]) -> R:
    return function(source())


def _one_piece(function: Callable[[Any], tuple[Any, R]], part: Any) -> tuple[list[Any], R]:
    piece, result = function(part)
    return [piece], result


def _keeping(function: Callable[[Any], tuple[Iterable[Any], R]], file: Path, part: Any) -> R:
    pieces, result = function(part)
    write_pieces(file, pieces)
    return result


def write_pieces(path: Path, pieces: Iterable[Any]) -> None:
    """The file ends with each piece's offset, the first one last."""
    with path.open("wb") as file:
        offsets = []
        for piece in pieces:
            offsets.append(file.tell())
            pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
            pickler.dispatch_table = {pa.Table: _as_stream}
            pickler.dump(piece)
        file.writelines(map(_OFFSET.pack, reversed(offsets)))


def read_piece(path: Path, number: int) -> Any:
    with path.open("rb") as file:
        file.seek(-_OFFSET.size * (number + 1), 2)
        file.seek(*_OFFSET.unpack(file.read(_OFFSET.size)))
        return pickle.load(file)


def _as_stream(table: pa.Table) -> tuple[Callable[[bytes], pa.Table], tuple[bytes]]:
    """A slice's own pickle would hold the whole table that it was cut from."""
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return _from_stream, (sink.getvalue().to_pybytes(),)


def _from_stream(stream: bytes) -> pa.Table:
    return pa.ipc.open_stream(stream).read_all()


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):  # it goes with the folder, at the latest
            path.unlink()
