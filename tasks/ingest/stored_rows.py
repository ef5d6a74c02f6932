"""An extract's rows as they are stored, in partitions of consecutive rows. Any format is read so.

How the rows are partitioned is a matter of memory alone, and must never change a result.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Ints
from tasks.ingest.readers.source import RowNumbers, Source, joined
from tasks.ingest.row_order import RowHashes
from tasks.partitions import Loader, Partitioned, PartitionStore

# Unless the spec sets `part_rows`: the most that is held in memory, and the size of a partition.
HELD_CELLS, PARTITION_CELLS, LEAST_ROWS = 8_000_000, 3_000_000, 20_000
# Some rows on their way to another partition, and the place that each is to have among all.
Moving = tuple[Ints, pa.Table]


@dataclass(frozen=True)
class StoredRows:
    tables: Partitioned[pa.Table]
    schema: pa.Schema
    ends: list[int]  # each partition's first row, and last the number of rows
    order: Ints  # the rows' positions, in the order of their hashes
    row_numbers: RowNumbers = field(default_factory=RowNumbers)

    def __len__(self) -> int:
        return self.ends[-1]

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.ends)]

    def ranks(self) -> Ints:
        """Each row's place in the `order`."""
        ranks = np.empty_like(self.order)
        ranks[self.order] = np.arange(len(ranks))
        return ranks

    def sample(self, ranks: Ints) -> tuple[pa.Table, Ints]:
        """The rows of these ranks as the file has them, and their positions there by rank."""
        positions = np.sort(self.order[ranks])
        tables, rows = self.tables.locate(positions, self.ends)
        table = _concatenated(tables.map([partial(_taken, within) for within in rows]))
        return table, np.searchsorted(positions, self.order[ranks])

    def shuffled(self, ends: list[int], store: PartitionStore) -> "StoredRows":
        """The same rows in the order of their hashes, cut at these `ends`."""
        ranks = self.ranks()
        pieces, _ = self.tables.keep([partial(_sent, ranks[span], ends) for span in self.spans])
        arriving = zip(*pieces, strict=True)
        tables, _ = store.keep([partial(_received, loaders) for loaders in arriving])
        order = np.arange(len(self), dtype=self.order.dtype)
        return StoredRows(Partitioned(store, [*chain(*tables)]), self.schema, ends, order)


def read_rows(source: Source, spec: Spec, store: PartitionStore) -> StoredRows:
    """Goes through the source once. A short one stays in memory, whatever the store.

    Where the store has no folder, a long one is read again whenever its rows are wanted.
    """
    width, asked = len(source.schema), spec.refresh.part_rows
    most = asked or max(HELD_CELLS // width, LEAST_ROWS)
    size = asked or max(PARTITION_CELLS // width, LEAST_ROWS)
    if source.segments and source.rows > most and store.folder:
        store.executor.expect(source.rows * width)
        size = -(-source.rows // -(-source.rows // size))  # so that the last is no shorter
        calls = [partial(_hashed, part.batches, size, spec) for part in source.segments(size)]
    else:
        batches, head = source.batches(), list[pa.Table]()
        while sum(map(len, head)) <= most and (batch := next(batches, None)) is not None:
            head.append(batch)
        store.executor.expect((rows := sum(map(len, head))) * width)
        if rows <= most:
            head, size, store = [joined(source.path, head)], most, store.in_memory
        elif not store.folder:
            hashes = [RowHashes.of(table, spec) for table in _cut(_rest(head, batches), size)]
            again = _Rereader(source, size)
            loaders = [partial(again.partition, k) for k in range(len(hashes))]
            return _in_order(source, spec, Partitioned(store, loaders), hashes)
        calls = [partial(_hashed, partial(_rest, head, batches), size, spec)]
    kept, found = store.keep(calls)
    return _in_order(source, spec, Partitioned(store, [*chain(*kept)]), [*chain(*found)])


def scattered(table: pa.Table, places: Ints, ends: Sequence[int]) -> Iterator[Moving]:
    """A table's rows, for each of the partitions with these `ends`. `gathered` takes them in."""
    order = np.argsort(places)
    places, table = places[order], table.take(order)
    for first, last in pairwise(np.searchsorted(places, ends).tolist()):
        yield places[first:last].copy(), table.slice(first, last - first)


def gathered(pieces: Iterable[Loader[Moving]]) -> pa.Table:
    """One partition's rows, from all that were sent to it."""
    places, tables = zip(*(load() for load in pieces), strict=True)
    table = _concatenated(tables)
    return table.take(np.argsort(np.concatenate(places))) if len(tables) > 1 else table


def _in_order(
    source: Source, spec: Spec, tables: Partitioned[pa.Table], hashes: list[RowHashes]
) -> StoredRows:
    ends = np.cumsum([0, *(len(found.patient) for found in hashes)]).tolist()
    order = RowHashes.joined(hashes).order(spec.imputation.seed)
    order = order.astype("i4" if len(order) < 2**31 else "i8")
    return StoredRows(tables, source.schema, ends, order, source.row_numbers)


def _hashed(
    batches: Callable[[], Iterable[pa.Table]], size: int, spec: Spec
) -> tuple[Iterator[pa.Table], list[RowHashes]]:
    """Partitions of this size, and a list that gains each one's hashes as it is taken."""
    hashes = list[RowHashes]()

    def partitions() -> Iterator[pa.Table]:
        for table in _cut(batches(), size):
            hashes.append(RowHashes.of(table, spec))
            yield table

    return partitions(), hashes


def _rest(head: list[pa.Table], batches: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Lets go of each batch of the `head` as it is taken."""
    while head:
        yield head.pop(0)
    yield from batches


def _cut(batches: Iterable[pa.Table], size: int) -> Iterator[pa.Table]:
    """The same rows in tables of this size, but for the last."""
    waiting = list[pa.Table]()
    for batch in batches:
        waiting.append(batch)
        while sum(map(len, waiting)) >= size:
            table = pa.concat_tables(waiting)
            yield _concatenated([table.slice(0, size)])
            waiting = [table.slice(size)]
    if sum(map(len, waiting)):
        yield _concatenated(waiting)


class _Rereader:
    """Gives a source's partitions without keeping any. It is quick if they are taken in order."""

    def __init__(self, source: Source, size: int) -> None:
        self.source, self.size = source, size
        self.tables: Iterator[pa.Table] = iter(())
        self.taken = np.inf

    def partition(self, number: int) -> pa.Table:
        if number < self.taken:
            self.tables, self.taken = _cut(self.source.batches(), self.size), 0
        table = next(islice(self.tables, int(number - self.taken), None))
        self.taken = number + 1
        return table


def _taken(rows: Ints, table: pa.Table) -> pa.Table:
    return table if len(rows) == len(table) else table.take(rows)


def _sent(places: Ints, ends: list[int], table: pa.Table) -> tuple[Iterator[Moving], None]:
    return scattered(table, places, ends), None


def _received(pieces: Iterable[Loader[Moving]]) -> tuple[list[pa.Table], None]:
    return [gathered(pieces)], None


def _concatenated(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()
