"""Reads a long extract, settles its spec on a sample, and puts every row through the gate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from expectations.spec import Spec
from expectations.suite import Finding
from tasks.ingest.arrival import await_extract
from tasks.ingest.cells import Cells
from tasks.ingest.extract import Extract, Whole
from tasks.ingest.loading import Ingested, resolve_with_surprises
from tasks.ingest.readers import input_hash, open_extract
from tasks.ingest.resolution import Request, declared_spec
from tasks.parted.columns import Columns, LongExtract, column_pieces
from tasks.parted.dealing import Dealt, deal
from tasks.parted.shelf import Shelf
from tasks.quality.gate import Gate, id_keys
from tasks.quality.notices import acted_on, identifiers, leakage
from tasks.quality.notices.notice import View


def deal_and_resolve(
    path: Path, request: Request, count: int, shelf: Shelf
) -> tuple[Dealt, Ingested]:
    """The extract on the shelf, and its first part, with any rows that contradict that part."""
    arrived = await_extract(path, (request.spec or Spec()).refresh.settle_seconds)
    try:
        source = open_extract(arrived.path, request.spec)
        dealt = deal(source, declared_spec(request, source), count, shelf)
        sha256 = input_hash(arrived.path)
    finally:
        arrived.confirm_unchanged()  # which also explains a file that seemed damaged
    others = dealt.parts.only(range(1, count))
    resolved, sample = resolve_with_surprises(request, source, dealt.first_part(), others.map)
    return dealt, Ingested.of(source, sha256, Extract.understand(sample, resolved.spec), resolved)


@dataclass(frozen=True)
class _Surveyed:
    gate: Gate
    names: list[str]  # of the columns that have cells
    kept: pa.Table  # the centre, and the keys of whatever looks like a patient's id


def check_rows(dealt: Dealt, sample: Ingested) -> tuple[Ingested, list[Finding]]:
    """The whole extract under the sample's spec, and the quality gate's findings."""
    spec, rows = sample.extract.spec, dealt.layout.ends[-1]
    id_like = identifiers.id_like(sample.extract)
    work = [partial(_survey, spec, id_like, span.start) for span in dealt.layout.spans]
    files, found = dealt.stretches.in_pieces(work)
    gate, cells = found[0].gate, Columns(dealt.shelf, files, found[0].names)
    for stretch in found[1:]:
        gate.merge(stretch.gate)
    kept = pa.concat_tables(stretch.kept for stretch in found).unify_dictionaries()
    del found
    stored = pa.table(dict.fromkeys(dealt.source.schema.names, pa.nulls(rows)))
    extract = LongExtract(spec, _with(stored, kept, id_like), cells, known_order=dealt.order)
    # Repeats that lie far apart do not show in a sample.
    notes = {note for note in sample.notes if note.kind != identifiers.KIND}
    notes |= {found.note for found in identifiers.repeated_identifiers(View(extract))}
    extract = replace(extract, stored=_with(stored, kept, [spec.centre]))
    if set(spec.required) <= set(stored.column_names):  # or else the gate refuses it
        # Nor does a leak of a rare outcome.
        spec, leaks = acted_on(leakage.leaks, extract, sample.guessed)
        said = {(note.kind, note.column) for note in notes}
        notes |= {leak.note for leak in leaks if (leak.kind, leak.column) not in said}
        extract = replace(extract, spec=spec)
    findings = gate.judged(extract, notes)
    if not any(finding.stops for finding in findings):
        extract = replace(extract, whole=Whole(extract.stand_ins(), extract.unmeasured()))
    return replace(sample, extract=extract, notes=notes), findings


def _survey(
    spec: Spec, id_like: list[str], first_row: int, table: pa.Table
) -> tuple[Iterator[Cells], _Surveyed]:
    stretch = Extract.understand(table, spec, first_row)
    gate = Gate(stretch)
    gate.add(stretch)
    kept = {name: pa.array(id_keys(table[name].combine_chunks())) for name in id_like}
    if spec.centre and spec.centre in table.column_names:
        kept[spec.centre] = table[spec.centre]
    return column_pieces(stretch), _Surveyed(gate, [*stretch.cells], pa.table(kept))


def _with(table: pa.Table, other: pa.Table, names: list[str] | list[str | None]) -> pa.Table:
    for name in (name for name in names if name in other.column_names):
        table = table.set_column(table.column_names.index(name), name, other[name])
    return table
