"""Deals a long extract's rows into parts, as cards are dealt, so that each is like the whole.

A stretch is some consecutive rows of the file. It serves whatever treats each row alone. The parts
are dealt in the order of the rows' hashes, and keep that order. So a model that is fitted to one
sees every year and hospital of the extract, and the same patients wherever the file has them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Ints
from tasks.ingest.readers import is_parquet, open_extract
from tasks.ingest.readers.source import Segment, Source
from tasks.ingest.redcap import is_redcap
from tasks.ingest.resolution import Request
from tasks.ingest.row_order import RowHashes
from tasks.parted.shelf import Files, Shelf, Shelved, read_piece, write_pieces

# Unless the spec sets `part_rows`: the most that is held whole, and the size of a part.
HELD_CELLS = 8_000_000
PART_CELLS, LEAST_ROWS = 3_000_000, 50_000


def part_count(path: Path, request: Request) -> int:
    """One, for an extract that is to be held whole. It depends on the table's shape alone."""
    if not is_parquet(path):
        return 1
    source, asked = open_extract(path), request.spec and request.spec.refresh.part_rows
    if not asked and source.rows * len(source.schema) <= HELD_CELLS:
        return 1
    rows = asked or max(PART_CELLS // len(source.schema), LEAST_ROWS)
    return 1 if is_redcap(source, request.reading) else max(-(-source.rows // rows), 1)


@dataclass(frozen=True)
class Layout:
    """Which rows are in each stretch, and in each part.

    A row's rank is its place in the order of the hashes. Its part is its rank modulo `count`.
    """

    count: int  # of parts
    ends: list[int]  # each stretch's first row, and last the number of rows
    files: Files  # one, with each stretch's ranks and then each part's positions in the extract

    @classmethod
    def of(cls, count: int, ends: list[int], order: Ints, shelf: Shelf) -> "Layout":
        layout, ranks = cls(count, ends, shelf.files(1)), np.empty_like(order)
        ranks[order] = np.arange(len(order))
        positions = (order[k::count].copy() for k in range(count))
        write_pieces(layout.files[0], [*(ranks[span] for span in layout.spans), *positions])
        return layout

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.ends)]

    def ranks(self, span: slice | None = None) -> Ints:
        """Of one stretch's rows, or of them all."""
        numbers = range(len(self.spans)) if span is None else [self.ends.index(span.start)]
        return np.concatenate([read_piece(self.files[0], number) for number in numbers])

    def by_part(self, table: pa.Table, span: slice) -> Iterator[pa.Table]:
        """A stretch's rows, part by part."""
        parts = self.ranks(span) % self.count
        dealt = table.take(np.argsort(parts, kind="stable"))
        return _cut(dealt, np.bincount(parts, minlength=self.count))

    def as_stretch(self, pieces: Iterable[pa.Table], span: slice) -> pa.Table:
        """Undoes `by_part`."""
        order = np.argsort(np.argsort(self.ranks(span) % self.count, kind="stable"))
        return _joined(pieces).take(order)

    def by_stretch(self, table: pa.Table, part: int) -> Iterator[pa.Table]:
        """A part's rows, stretch by stretch and in the file's order."""
        order = np.argsort(positions := self._positions(part))
        return _cut(table.take(order), np.diff(np.searchsorted(positions[order], self.ends)))

    def as_part(self, pieces: Iterable[pa.Table], part: int) -> pa.Table:
        """Undoes `by_stretch`."""
        return _joined(pieces).take(np.argsort(np.argsort(self._positions(part))))

    def _positions(self, part: int) -> Ints:
        return np.asarray(read_piece(self.files[0], len(self.spans) + part))


@dataclass(frozen=True)
class Dealt:
    """A long extract as it is stored, on the shelf."""

    source: Source
    shelf: Shelf
    layout: Layout
    files: Files  # for each stretch, with a piece for each part
    order: Ints  # as `Extract.order`

    @property
    def stretches(self) -> Shelved:
        pairs = zip(self.files, self.layout.spans, strict=True)
        sources = [partial(_stretch, self.layout, *pair) for pair in pairs]
        return Shelved(self.shelf, sources, self.files)

    @property
    def parts(self) -> Shelved:
        sources = [partial(_part, self.layout, [*self.files], k) for k in range(self.layout.count)]
        return Shelved(self.shelf, sources, self.files)

    def first_part(self) -> pa.Table:
        return _part(self.layout, self.files, 0)

    def rows(self, ranks: Ints) -> list[pa.Table]:
        """A table of a few rows in the order of these ranks, unless there are none."""
        ends, positions = self.layout.ends, np.sort(self.order[ranks])
        stretches = np.searchsorted(ends, positions, "right") - 1
        wanted = np.unique(stretches).tolist()
        work = [partial(_taken, positions[stretches == j] - ends[j]) for j in wanted]
        tables = [*self.stretches.only(wanted).map(work)]
        return (
            [_joined(tables).take(np.searchsorted(positions, self.order[ranks]))] if tables else []
        )


def deal(source: Source, spec: Spec, count: int, shelf: Shelf) -> Dealt:
    """Each worker reads its own segments of the extract. Nothing else ever does."""
    assert source.segments
    size = -(-source.rows // count)
    segments, ends, firsts = source.segments(size), [0], [0]
    for segment in segments:
        stretches, start = max(round(segment.rows / size), 1), ends[-1]
        ends += [start + segment.rows * k // stretches for k in range(1, stretches + 1)]
        firsts.append(len(ends) - 1)
    hashes = RowHashes.joined(shelf.crew([partial(_hashes, own, spec) for own in segments]))
    order: Ints = hashes.order(spec.imputation.seed).astype("i4" if ends[-1] < 2**31 else "i8")
    del hashes
    layout, files = Layout.of(count, ends, order, shelf), shelf.files(len(ends) - 1)
    calls = [
        partial(_deal, segment, layout, layout.spans[first:last], files[first:last])
        for segment, (first, last) in zip(segments, pairwise(firsts), strict=True)
    ]
    list(shelf.crew(calls))
    return Dealt(source, shelf, layout, files, order)


def _hashes(segment: Segment, spec: Spec) -> RowHashes:
    return RowHashes.joined(RowHashes.of(batch, spec) for batch in segment.batches())


def _deal(segment: Segment, layout: Layout, spans: list[slice], files: list[Path]) -> None:
    batches, waiting = segment.batches(), list[pa.Table]()
    for span, file in zip(spans, files, strict=True):
        while sum(map(len, waiting)) < (rows := span.stop - span.start):
            waiting.append(next(batches))
        table = pa.concat_tables(waiting)
        write_pieces(file, layout.by_part(_joined([table.slice(0, rows)]), span))
        waiting = [table.slice(rows)]


def _stretch(layout: Layout, file: Path, span: slice) -> pa.Table:
    return layout.as_stretch((read_piece(file, k) for k in range(layout.count)), span)


def _part(layout: Layout, files: list[Path], number: int) -> pa.Table:
    return layout.as_part((read_piece(file, number) for file in files), number)


def _taken(rows: Ints, table: pa.Table) -> pa.Table:
    return table.take(rows)


def _cut(table: pa.Table, sizes: Iterable[int]) -> Iterator[pa.Table]:
    ends = np.cumsum([0, *sizes]).tolist()
    return (table.slice(first, last - first) for first, last in pairwise(ends))


def _joined(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()
