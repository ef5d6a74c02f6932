"""A long extract's tables of rows. Workers make them stretch by stretch, and join them in files."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.spec import Spec
from mnar_kernels import LikelihoodOutlierDetector
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.notes import Note
from tasks.imputation import fills
from tasks.imputation.fills import Completed, Filler
from tasks.imputation.mechanisms import Mechanisms
from tasks.ingest.extract import Extract, Patients
from tasks.parted.dealing import Dealt
from tasks.parted.folds import Folds
from tasks.parted.patients import LongPatients, Reader
from tasks.parted.shelf import Files, read_piece
from tasks.quality import outliers
from tasks.quality.outliers import Screened
from tasks.release.store import Draft
from tasks.risk.model import RiskModel
from tasks.risk.validation import Validation, prediction_table
from tasks.tables import batch_writer

Piece = Callable[[], pa.Table]


def join(path: Path, spec: Spec, release: str, pieces: Sequence[Piece]) -> None:
    """Write one file of a release, with one piece in memory at a time."""
    with batch_writer(path, release) as write:
        for k, piece in enumerate(pieces):
            if len(table := piece()) or not k:
                write(table, spec)


@dataclass(frozen=True)
class Writer:
    """What every step needs that writes some of the draft."""

    dealt: Dealt
    reader: Reader
    draft: Draft

    def joining(self, name: str, pieces: Sequence[Piece]) -> Callable[[], None]:
        path = self.draft.folder / f"{name}.parquet"
        return partial(join, path, self.reader.spec, self.draft.name, pieces)

    def write(self, **tables: Sequence[Piece]) -> None:
        list(self.dealt.shelf.crew([self.joining(*table) for table in tables.items()]))

    def by_stretch(self, work: Sequence[Callable[..., Any]]) -> tuple[Files, list[Any]]:
        """Each function takes its stretch's extract and patients. See `Shelved.in_pieces`."""
        pairs = zip(work, self.dealt.layout.ends, strict=False)
        return self.dealt.stretches.in_pieces([partial(_read, self.reader, *own) for own in pairs])


def _read(reader: Reader, function: Callable[..., Any], first_row: int, table: pa.Table) -> Any:
    return function(*reader(table, first_row))


def _pieces(files: Sequence[Path], number: int = 0) -> list[Piece]:
    return [partial(read_piece, file, number) for file in files]


def screen(writer: Writer, patients: LongPatients) -> Screened:
    """Writes outliers.parquet. The table that it returns has only the flagged rows."""
    detector = outliers.fit_detector(writer.reader.spec, patients)
    spans = writer.dealt.layout.spans
    files, found = writer.by_stretch([partial(_screen, detector)] * len(spans))
    logs = np.concatenate([own for own, _ in found])
    ranks = patients.in_file_order(outliers.ranks(patients.from_file_order(logs)))
    flagged = logs < detector.offset_
    pairs = zip(_pieces(files), spans, strict=True)
    writer.write(outliers=[partial(_ranked, piece, ranks[span]) for piece, span in pairs])
    suspects = _ranked(lambda: pa.concat_tables(own for _, own in found), ranks[flagged])
    return Screened(detector, suspects, patients.from_file_order(flagged), logs)


def _screen(
    detector: LikelihoodOutlierDetector, extract: Extract, patients: Patients
) -> tuple[list[pa.Table], tuple[Floats, pa.Table]]:
    table = outliers.outlier_table(detector, extract, patients)
    return [table], (table["log_p_value"].to_numpy(), table.filter(table["flagged"]))


def _ranked(piece: Piece, ranks: Ints) -> pa.Table:
    table = piece()
    return table.set_column(table.column_names.index("rank"), "rank", pa.array(ranks))


@dataclass(frozen=True)
class WrittenFills(Completed):
    """Its two tables are in the draft, and have no rows here."""

    counts: Mapping[str, int] = field(default_factory=dict)
    pieces: Mapping[str, list[Piece]] = field(default_factory=dict)  # of the cells, by column
    files: Files | None = None

    def filled(self) -> dict[str, tuple[int, Callable[[], Any]]]:
        return {
            name: (count, partial(_fills_in, self.pieces[name]))
            for name, count in self.counts.items()
            if count
        }


def _fills_in(pieces: list[Piece]) -> Any:
    return np.concatenate([own for piece in pieces if len(own := fills.fills_in(piece()))])


class _Stretch(NamedTuple):
    """What filling one stretch leaves for the flow."""

    counts: dict[str, int]
    warnings: list[Note]


def fill(writer: Writer, filler: Filler, mechanisms: Mechanisms) -> WrittenFills:
    """Writes imputed.parquet and cells.parquet."""
    spec, stretches = writer.reader.spec, len(writer.dealt.files)
    names = [*spec.modelled, *(name for name in spec.columns if name not in spec.modelled)]
    work = partial(_fill, writer.reader, filler, mechanisms, names)
    files, found = writer.by_stretch([work] * stretches)
    cells = {name: _pieces(files, 1 + k) for k, name in enumerate(names)}
    writer.write(imputed=_pieces(files), cells=[piece for own in cells.values() for piece in own])
    counts = {name: sum(own.counts.get(name, 0) for own in found) for name in names}
    warnings = [note for own in found for note in own.warnings]
    often = Counter((note.kind, note.column) for note in warnings)
    usual = {
        (note.kind, note.column): note
        for note in sorted(warnings, key=lambda note: names.index(note.column or ""))
        if note.kind == fills.NO_VALUE_FITS or often[note.kind, note.column] > stretches / 2
    }
    nothing = pa.table({})
    return WrittenFills(filler, nothing, nothing, [*usual.values()], counts, cells, files)


def _fill(
    reader: Reader,
    filler: Filler,
    mechanisms: Mechanisms,
    names: list[str],
    extract: Extract,
    patients: Patients,
) -> tuple[list[pa.Table], _Stretch]:
    parts = [
        fills.fill_partition(reader.spec, filler, mechanisms, *part)
        for part in fills.marked_partitions(patients)
    ]
    done = fills.assemble(extract, filler, parts, reader.limit_models)
    tallies = pc.value_counts(done.cells["column"]).to_pylist()
    sizes = {tally["values"]: tally["counts"] for tally in tallies}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
    cells = (done.cells.slice(starts.get(name, 0), sizes.get(name, 0)) for name in names)
    counts = {name: count for name, (count, _) in done.filled().items()}
    return [done.imputed, *cells], _Stretch(counts, done.warnings)


def predict(
    writer: Writer, patients: LongPatients, risk: RiskModel, folds: Sequence[Folds]
) -> list[Floats]:
    """Writes predictions.parquet. For each set of folds, the usual one first, `Folds.predict`."""
    spans = writer.dealt.layout.spans
    folds = [replace(own, numbers=patients.in_file_order(own.numbers)) for own in folds]
    work = [partial(_predict, risk, [own.of(span) for own in folds]) for span in spans]
    files, found = writer.by_stretch(work)
    writer.write(predictions=_pieces(files))
    return [patients.from_file_order(np.hstack(own).T).T for own in zip(*found, strict=True)]


def _predict(
    risk: RiskModel, folds: list[Folds], extract: Extract, patients: Patients
) -> tuple[list[pa.Table], list[Floats]]:
    found = [own.predict(patients) for own in folds]
    own = Validation(found[0][0], {}, found[0][1])
    # Where the two are the same, one is enough to send back.
    differ = extract.spec.family != "logistic"
    return [prediction_table(extract, patients, risk, own)], [f[: 1 + differ] for f in found]
