"""Read the extract, and apply the spec or infer one."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.notes import Note
from tasks.ingest.arrival import await_extract
from tasks.ingest.cells import NOT_WHOLE, UNKNOWN_LEVEL
from tasks.ingest.extract import Extract
from tasks.ingest.readers import input_hash, open_extract
from tasks.ingest.readers.source import Source, joined
from tasks.ingest.redcap import as_records
from tasks.ingest.resolution import Request, Resolved, resolve

# A longer extract is not held whole where it need not be.
HEAD_CELLS = 10_000_000
SURPRISES = 200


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
    notes = {*source.notes, *resolved.notes}
    return Ingested(
        path,
        source.form,
        input_hash(path),
        extract,
        resolved.passed_through,
        notes,
        source.comments,
        resolved.guessed,
    )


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
    resolved = resolve(request, source, joined(source.path, head))
    surprises = []
    for batch in rest if resolved.inferred else ():
        extract = Extract.understand(batch.select(resolved.inferred), resolved.spec)
        odd = (np.isin(c.reason, [UNKNOWN_LEVEL, NOT_WHOLE]) for c in extract.cells.values())
        rows = np.unique([row for cells in odd for row in np.flatnonzero(cells)[:SURPRISES]])
        surprises += [batch.take(rows)] if rows.size else []
    return (
        resolve(request, source, joined(source.path, head + surprises)) if surprises else resolved
    )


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
