"""What a long extract's predictions say of its model, and what the release says of its parts."""

import pyarrow as pa

from mnar_kernels.notes import Note
from tasks.ingest.extract import Extract
from tasks.parted.folds import Folds
from tasks.parted.patients import LongPatients
from tasks.parted.rows import Writer, predict
from tasks.release.results import Risk
from tasks.risk.centres import compare_centres
from tasks.risk.measures import measures
from tasks.risk.model import RiskModel
from tasks.risk.validation import Validation, fold_notes


def validated(
    writer: Writer,
    extract: Extract,
    patients: LongPatients,
    model: RiskModel,
    folds: tuple[Folds, Folds],
) -> Risk:
    """Writes predictions.parquet. `folds` are the usual ones, and those of whole centres."""
    spec, used = extract.spec, [own for own in folds if own.models]
    evaluation, *held_out = (
        Validation(own[0], measures(spec, patients, own[0], own[-1]), own[-1])
        for own in predict(writer, patients, model, used)
    )
    centres = compare_centres(extract, patients, model, *held_out) if spec.centre else None
    notes = fold_notes([fold for own in used for fold in own.models])
    if sizes := [own.learnt_from for own in used if own.learnt_from]:
        text = (
            f"Each fold's model learnt from a sample of {min(sizes):,} or more of its training"
            " rows, and was tested on all its other rows."
        )
        notes.append(Note(text, "sampled"))
    return Risk(model, evaluation, pa.table({}), notes, centres)
