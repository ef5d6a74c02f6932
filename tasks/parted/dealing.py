"""Deals a long extract's rows into parts, as cards are dealt, so that each is like the whole.

A stretch is some consecutive rows. It serves whatever treats each row alone. A part has rows from
every stretch, so a model that is fitted to it sees every year and hospital of the extract.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from mnar_kernels.arrays import Ints
from tasks.ingest.readers import is_parquet, open_extract
from tasks.ingest.readers.source import Segment, Source
from tasks.ingest.redcap import is_redcap
from tasks.ingest.resolution import Request
from tasks.parted.shelf import Files, Shelf, Shelved, read_piece, write_pieces

# Unless the spec sets `part_rows`: the most that is held whole, and the size of a part.
HELD_CELLS = 8_000_000
PART_CELLS, LEAST_ROWS = 3_000_000, 50_000
# Rows are dealt in runs of so many, which are quick to move and keep a patient's visits together.
RUN = 16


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
    """Which rows are in each stretch, and in each part."""

    count: int  # of parts
    ends: list[int]  # each stretch's first row, and last the number of rows

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.ends)]

    def parts_of(self, span: slice = slice(0, None)) -> Ints:
        """Each round of runs starts at another part, so no cycle in the rows can match the deal."""
        first, last, _ = span.indices(self.ends[-1])
        runs = np.arange(first // RUN, -(-last // RUN))
        turned = (runs + ((runs // self.count + 1) * 0x9E3779B1 >> 11)) % self.count
        numbers: Ints = turned.astype(np.min_scalar_type(self.count)).repeat(RUN)
        return numbers[first % RUN :][: last - first]

    def by_part(self, table: pa.Table, span: slice) -> Iterator[pa.Table]:
        """A stretch's rows, part by part."""
        parts = self.parts_of(span)
        dealt = table.take(np.argsort(parts, kind="stable"))
        return _cut(dealt, np.bincount(parts, minlength=self.count))

    def by_stretch(self, table: pa.Table, part: int) -> Iterator[pa.Table]:
        """A part's rows, stretch by stretch."""
        return _cut(table, [int(np.sum(self.parts_of(own) == part)) for own in self.spans])

    def in_order(self, pieces: Iterable[pa.Table], span: slice) -> pa.Table:
        """Undoes `by_part`."""
        order = np.argsort(np.argsort(self.parts_of(span), kind="stable"))
        return _joined(pieces).take(order)


@dataclass(frozen=True)
class Dealt:
    """A long extract as it is stored, on the shelf."""

    source: Source
    shelf: Shelf
    layout: Layout
    files: Files  # for each stretch, with a piece for each part

    @property
    def stretches(self) -> Shelved:
        pairs = zip(self.files, self.layout.spans, strict=True)
        sources = [partial(_stretch, self.layout, *pair) for pair in pairs]
        return Shelved(self.shelf, sources, self.files)

    @property
    def parts(self) -> Shelved:
        sources = [partial(_part, [*self.files], k) for k in range(self.layout.count)]
        return Shelved(self.shelf, sources, self.files)

    def first_part(self) -> pa.Table:
        return _part(self.files, 0)

    def rows(self, positions: Ints) -> list[pa.Table]:
        """A few rows, whose positions are in order."""
        ends = self.layout.ends
        stretches = np.searchsorted(ends, positions, "right") - 1
        wanted = np.unique(stretches).tolist()
        work = [partial(_taken, positions[stretches == j] - ends[j]) for j in wanted]
        return [*self.stretches.only(wanted).map(work)]


def deal(source: Source, count: int, shelf: Shelf) -> Dealt:
    """Each worker reads its own segments of the extract. Nothing else ever does."""
    assert source.segments
    size = -(-source.rows // count)
    segments, ends, firsts = source.segments(size), [0], [0]
    for segment in segments:
        stretches, start = max(round(segment.rows / size), 1), ends[-1]
        ends += [start + segment.rows * k // stretches for k in range(1, stretches + 1)]
        firsts.append(len(ends) - 1)
    layout, files = Layout(count, ends), shelf.files(len(ends) - 1)
    calls = [
        partial(_deal, segment, layout, layout.spans[first:last], files[first:last])
        for segment, (first, last) in zip(segments, pairwise(firsts), strict=True)
    ]
    list(shelf.crew(calls))
    return Dealt(source, shelf, layout, files)


def _deal(segment: Segment, layout: Layout, spans: list[slice], files: list[Path]) -> None:
    batches, waiting = segment.batches(), list[pa.Table]()
    for span, file in zip(spans, files, strict=True):
        while sum(map(len, waiting)) < (rows := span.stop - span.start):
            waiting.append(next(batches))
        table = pa.concat_tables(waiting)
        write_pieces(file, layout.by_part(_joined([table.slice(0, rows)]), span))
        waiting = [table.slice(rows)]


def _stretch(layout: Layout, file: Path, span: slice) -> pa.Table:
    return layout.in_order((read_piece(file, k) for k in range(layout.count)), span)


def _part(files: list[Path], number: int) -> pa.Table:
    return _joined(read_piece(file, number) for file in files)


def _taken(rows: Ints, table: pa.Table) -> pa.Table:
    return table.take(rows)


def _cut(table: pa.Table, sizes: Iterable[int]) -> Iterator[pa.Table]:
    ends = np.cumsum([0, *sizes]).tolist()
    return (table.slice(first, last - first) for first, last in pairwise(ends))


def _joined(tables: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()
