"""Read the extract, and apply the spec or infer one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.spec import Spec
from mnar_kernels.arrays import Ints
from mnar_kernels.notes import Note
from tasks.ingest.arrival import await_extract
from tasks.ingest.cells import OBSERVED
from tasks.ingest.extract import Extract
from tasks.ingest.readers import input_hash, open_extract
from tasks.ingest.readers.source import Source, joined
from tasks.ingest.redcap import as_records
from tasks.ingest.resolution import Request, Resolved, declared_spec, resolve
from tasks.ingest.row_order import RowHashes, row_order
from tasks.ingest.sentinel_codes import is_sure_code
from tasks.ingest.storage_types import plain

# A longer extract is not held whole where it need not be, and its sample has this size.
HEAD_CELLS, LEAST_ROWS = 10_000_000, 500
# From each further batch: so many unexpected values of a column, and so many values of one that had
# fewer than that in the sample.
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
    order = row_order(stored, declared_spec(request, source))
    resolved = resolve(request, source, stored.take(order))
    extract = Extract.understand(stored, resolved.spec, row_numbers=source.row_numbers)
    return Ingested.of(source, input_hash(path), replace(extract, known_order=order), resolved)


def ingest_when_ready(path: Path, request: Request) -> Ingested:
    """The table and its hash are of one and the same finished file."""
    arrived = await_extract(path, (request.spec or Spec()).refresh.settle_seconds)
    try:
        return ingest(arrived.path, request)
    finally:
        arrived.confirm_unchanged()  # which also explains a file that seemed damaged


def resolve_streaming(request: Request, source: Source) -> Resolved:
    """From a sample of the extract's rows, and any others that contradict what those implied."""
    return resolved_sample(request, source)[0]


def resolved_sample(request: Request, source: Source) -> tuple[Resolved, Extract]:
    """`resolve_streaming`, with the rows that it rests on. A short extract is its own sample."""
    spec, most = declared_spec(request, source), max(HEAD_CELLS // len(source.schema), LEAST_ROWS)
    held, hashes = list[pa.Table](), list[RowHashes]()
    for batch in source.batches():
        hashes.append(RowHashes.of(batch, spec))
        held = [*held, batch] if sum(len(own.patient) for own in hashes) <= most else []
    if held or not hashes:
        table = joined(source.path, held)
        sample, rest = table.take(RowHashes.joined(hashes).order(spec.imputation.seed)), iter(())
    else:
        sample = _taken(source, RowHashes.joined(hashes).order(spec.imputation.seed)[:most])
        rest = source.batches()
    resolved, sample = resolve_with_surprises(request, source, sample, lambda f: map(f, rest))
    extract = Extract.understand(sample, resolved.spec)
    return resolved, replace(extract, known_order=np.arange(len(extract)))


def _taken(source: Source, rows: Ints) -> pa.Table:
    """These rows, in this order."""
    wanted, pieces, first = np.sort(rows), [], 0
    for batch in source.batches():
        start, stop = np.searchsorted(wanted, [first, first + len(batch)])
        pieces.append(batch.take(wanted[start:stop] - first))
        first += len(batch)
    return joined(source.path, pieces).take(np.searchsorted(wanted, rows))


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
    spec = resolved.spec
    amounts = [spec.time or spec.outcome] if spec.family != "logistic" else []
    names = [name for name in sample.column_names if name in (*resolved.inferred, *amounts)]
    if not names:
        return resolved, sample
    cells = Extract.understand(sample.select(names), spec).cells
    sparse = {name for name, own in cells.items() if np.sum(own.reason == OBSERVED) < SURPRISES}
    if odd := [
        rows for rows in for_the_rest(partial(_surprises, spec, names, sparse)) if len(rows)
    ]:
        resolved = resolve(request, source, sample := joined(source.path, [sample, *odd]))
    return resolved, sample


def _surprises(spec: Spec, names: list[str], sparse: set[str], batch: pa.Table) -> pa.Table:
    """A row for each value that does not fit what was inferred, and a few for `sparse` columns."""
    extract, rows = Extract.understand(batch.select(names), spec), []
    for name, cells in extract.cells.items():
        if (odd := np.flatnonzero(cells.set_aside & ~cells.censored)).size:
            held = plain(cells.stored.take(odd))
            rows += odd[pc.index_in(pc.unique(held)[:SURPRISES], held).to_numpy()].tolist()
        if name in (spec.outcome, spec.time) and not np.isnan(values := cells.values).all():
            for code in filter(is_sure_code, map(float, (np.nanmin(values), np.nanmax(values)))):
                rows += np.flatnonzero(values == code)[:SPARSE_ROWS].tolist()
        if name in sparse:
            rows += np.flatnonzero(cells.reason == OBSERVED)[:SPARSE_ROWS].tolist()
    return batch.take(np.unique(np.array(rows, np.intp)))


def understood_batches(source: Source, spec: Spec) -> Iterator[Extract]:
    """The source's rows under a resolved spec, one batch at a time."""
    first = 0
    for batch in source.batches():
        if batch.num_rows:
            yield Extract.understand(batch, spec, first, source.row_numbers)
            first += batch.num_rows
