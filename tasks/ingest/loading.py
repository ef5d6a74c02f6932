"""Read the extract, and apply the spec or infer one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.spec import Spec
from mnar_kernels.notes import Note
from tasks.ingest.arrival import await_extract
from tasks.ingest.cells import OBSERVED
from tasks.ingest.extract import Extract
from tasks.ingest.readers import input_hash, open_extract
from tasks.ingest.readers.source import Source, joined
from tasks.ingest.redcap import as_records
from tasks.ingest.resolution import Request, Resolved, resolve
from tasks.ingest.storage_types import plain

# A longer extract is not held whole where it need not be.
HEAD_CELLS = 10_000_000
# From each later batch: so many unexpected values of a column, and so many values of one that had
# fewer than that at first.
SURPRISES, SPARSE_ROWS = 200, 20


@dataclass(frozen=True)
class Ingested:
    """An extract as it was understood, with where it came from and the reader's notes."""

    path: Path
    form: str
    sha256: str
    extract: Extract
    passed_through: dict[str, str]  # column: why
    notes: set[Note]
    comments: dict[str, list[str]] = field(default_factory=dict)  # from a data dictionary
    guessed: list[str] = field(default_factory=list)  # modelled, although no spec lists them

    @classmethod
    def of(cls, source: Source, sha256: str, extract: Extract, resolved: Resolved) -> "Ingested":
        notes, passed = {*source.notes, *resolved.notes}, resolved.passed_through
        known = source.comments, resolved.guessed
        return cls(source.path, source.form, sha256, extract, passed, notes, *known)


def open_request(path: Path, request: Request) -> Source:
    """Open an extract as the spec and flags say, with one row for each of REDCap's records."""
    stated = request.spec or Spec()
    outcome, time = request.outcome or stated.outcome, request.time or stated.time
    return as_records(open_extract(path, request.spec), request.reading, outcome, time)


def ingest(path: Path, request: Request) -> Ingested:
    """Read a whole extract into memory, under the request's spec or an inferred one."""
    source = open_request(path, request)
    stored = source.table()
    resolved = resolve(request, source, stored)
    extract = Extract.understand(stored, resolved.spec, row_numbers=source.row_numbers)
    return Ingested.of(source, input_hash(path), extract, resolved)


def ingest_when_ready(path: Path, request: Request) -> Ingested:
    """The table and its hash are of one and the same finished file."""
    arrived = await_extract(path, (request.spec or Spec()).refresh.settle_seconds)
    try:
        return ingest(arrived.path, request)
    finally:
        arrived.confirm_unchanged()  # which also explains a file that seemed damaged


def resolve_streaming(request: Request, source: Source) -> Resolved:
    """From the extract's first rows, and any later ones that contradict what those implied."""
    rest = source.batches()
    head = _head(rest)
    return resolve_with_surprises(
        request, source, joined(source.path, head), lambda f: map(f, rest)
    )[0]


def resolve_with_surprises(
    request: Request,
    source: Source,
    sample: pa.Table,
    for_the_rest: Callable[..., Iterable[pa.Table]],
) -> tuple[Resolved, pa.Table]:
    """From a sample, and whatever other rows it did not lead one to expect; and all those rows.

    `for_the_rest` applies a function to each batch of the other rows.
    """
    resolved = resolve(request, source, sample)
    if not resolved.inferred:
        return resolved, sample
    cells = Extract.understand(sample.select(resolved.inferred), resolved.spec).cells
    sparse = {name for name, own in cells.items() if np.sum(own.reason == OBSERVED) < SURPRISES}
    if odd := [rows for rows in for_the_rest(partial(_surprises, resolved, sparse)) if len(rows)]:
        resolved = resolve(request, source, sample := joined(source.path, [sample, *odd]))
    return resolved, sample


def _surprises(resolved: Resolved, sparse: set[str], batch: pa.Table) -> pa.Table:
    """A row for each value that does not fit what was inferred, and a few for `sparse` columns."""
    extract, rows = Extract.understand(batch.select(resolved.inferred), resolved.spec), []
    for name, cells in extract.cells.items():
        if (odd := np.flatnonzero(cells.set_aside & ~cells.censored)).size:
            values = plain(cells.stored.take(odd))
            rows += odd[pc.index_in(pc.unique(values)[:SURPRISES], values).to_numpy()].tolist()
        if name in sparse:
            rows += np.flatnonzero(cells.reason == OBSERVED)[:SPARSE_ROWS].tolist()
    return batch.take(np.unique(np.array(rows, np.intp)))


def first_rows(source: Source) -> pa.Table:
    """As many as it is reasonable to hold."""
    return joined(source.path, _head(source.batches()))


def _head(batches: Iterator[pa.Table]) -> list[pa.Table]:
    head, cells = [], 0
    while cells < HEAD_CELLS and (batch := next(batches, None)) is not None:
        head.append(batch)
        cells += batch.num_rows * batch.num_columns
    return head


def understood_batches(source: Source, spec: Spec) -> Iterator[Extract]:
    """The source's rows under a resolved spec, one batch at a time."""
    first = 0
    for batch in source.batches():
        if batch.num_rows:
            yield Extract.understand(batch, spec, first, source.row_numbers)
            first += batch.num_rows
