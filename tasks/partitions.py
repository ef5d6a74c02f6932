"""Where the partitions of a table lie between stages, and how work gets to them.

A short table is one partition in memory. A long one has many, in a folder that every worker can
reach. Code that is given `Partitioned` does not know which it has.
"""

import pickle
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa

from mnar_kernels.arrays import Ints
from mnar_kernels.partitions import Work, for_each
from tasks.executor import SERIAL, Executor

T = TypeVar("T")
R = TypeVar("R")
# Gives something that a store keeps, in whichever process calls it.
Loader = Callable[[], T]


def held(item: T) -> Loader[T]:
    """The loader of something that stays in memory."""
    return partial(_same, item)


@dataclass(frozen=True)
class PartitionStore:
    """Keeps partitions in memory or, given a folder, on disk. Whoever names that removes it."""

    executor: Executor = SERIAL
    folder: Path | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker has no workers of its own."""
        return PartitionStore, (SERIAL, self.folder)

    @property
    def in_memory(self) -> "PartitionStore":
        return replace(self, folder=None)

    @property
    def for_partitions(self) -> Executor:
        """Runs the work on each partition. What is in memory is not worth copying to a worker."""
        return self.executor if self.folder else SERIAL

    @property
    def for_fits(self) -> Executor:
        """Runs several fits to the same rows. They take turns if partitions use the workers."""
        return SERIAL if self.folder else self.executor

    def keep(
        self, calls: Sequence[Callable[[], tuple[Iterable[Any], R]]], *, costly: bool = False
    ) -> tuple[list[list[Loader[Any]]], list[R]]:
        """Each call gives some pieces to keep, and a result. Returns the loaders and the results.

        `costly` calls go to the workers even if their arguments must be copied there.
        """
        executor = self.executor if costly else self.for_partitions if len(calls) > 1 else SERIAL
        files = [_File.new_in(self.folder) if self.folder else None for _ in calls]
        found = [*executor.map(partial(_kept, *pair) for pair in zip(calls, files, strict=True))]
        loaders = [
            [partial(file.read, piece) if file else held(piece) for piece in pieces]
            for file, (pieces, _) in zip(files, found, strict=True)
        ]
        return loaders, [result for _, result in found]


@contextmanager
def temporary_store() -> Iterator[PartitionStore]:
    """For a command that has no folder of its own. Only a long extract is written there."""
    with TemporaryDirectory(prefix="mnar-") as folder:
        yield PartitionStore(SERIAL, Path(folder))


@dataclass(frozen=True)
class Partitioned(Generic[T]):
    """Something for each partition of a table, such as its rows: the kernels' `Partitions`."""

    store: PartitionStore
    loaders: Sequence[Loader[T]]

    def __len__(self) -> int:
        return len(self.loaders)

    def only(self, numbers: Iterable[int]) -> "Partitioned[T]":
        return replace(self, loaders=[self.loaders[k] for k in numbers])

    def locate(self, positions: Ints, ends: Sequence[int]) -> "tuple[Partitioned[T], list[Ints]]":
        """The partitions that have any of these sorted rows, and where each has them.

        `ends` are the partitions' bounds, from zero. For no rows it is the first, with none.
        """
        cuts = np.searchsorted(positions, ends)
        used = np.flatnonzero(np.diff(cuts)).tolist() or [0]
        return self.only(used), [positions[cuts[k] : cuts[k + 1]] - ends[k] for k in used]

    def map(self, work: Work[R]) -> Iterator[R]:
        """What one function, or a function for each, makes of the partitions. It must pickle."""
        yield from self.store.for_partitions.map(self._calls(work))

    def keep(self, work: Work[tuple[Iterable[Any], R]]) -> tuple[list[list[Loader[Any]]], list[R]]:
        """`PartitionStore.keep`, for work on the partitions."""
        return self.store.keep(self._calls(work))

    def derived(self, work: Work[tuple[Any, R]]) -> tuple["Partitioned[Any]", list[R]]:
        """The work gives pairs: a new partition, which is kept, and something to return."""
        kept, results = self.keep([partial(_one_piece, f) for f in for_each(work, len(self))])
        return Partitioned(self.store, [loader for (loader,) in kept]), results

    def _calls(self, work: Work[R]) -> list[Callable[[], R]]:
        pairs = zip(for_each(work, len(self)), self.loaders, strict=True)
        return [partial(_applied, *pair) for pair in pairs]


class _File:
    """Pickled pieces. It is removed when the process that named it has no loader of them left."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def new_in(cls, folder: Path) -> "_File":
        # It holds patients' rows, and pickles that are loaded again, so it is its owner's alone.
        folder.mkdir(mode=0o700, exist_ok=True)
        file = cls(folder / uuid.uuid4().hex)
        weakref.finalize(file, _remove, file.path)
        return file

    def write(self, pieces: Iterable[Any]) -> list[int]:
        """Returns each piece's offset."""
        with self.path.open("wb") as file:
            offsets = []
            for piece in pieces:
                offsets.append(file.tell())
                pickler = pickle.Pickler(file, pickle.HIGHEST_PROTOCOL)
                pickler.dispatch_table = {pa.Table: _as_stream}
                pickler.dump(piece)
        return offsets

    def read(self, offset: int) -> Any:
        with self.path.open("rb") as file:
            file.seek(offset)
            return pickle.load(file)


def _same(item: T) -> T:
    return item


def _applied(function: Callable[[T], R], loader: Loader[T]) -> R:
    return function(loader())


def _one_piece(function: Callable[[T], tuple[Any, R]], partition: T) -> tuple[list[Any], R]:
    piece, result = function(partition)
    return [piece], result


def _kept(call: Callable[[], tuple[Iterable[Any], R]], file: _File | None) -> tuple[list[Any], R]:
    pieces, result = call()
    return file.write(pieces) if file else [*pieces], result


def _as_stream(table: pa.Table) -> tuple[Callable[[bytes], pa.Table], tuple[bytes]]:
    """A slice's usual pickle would hold the whole table that it was cut from."""
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return _from_stream, (sink.getvalue().to_pybytes(),)


def _from_stream(stream: bytes) -> pa.Table:
    return pa.ipc.open_stream(stream).read_all()


def _remove(path: Path) -> None:
    with suppress(OSError):  # it goes with the folder, at the latest
        path.unlink()
