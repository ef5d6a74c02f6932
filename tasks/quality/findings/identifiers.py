"""An identifier that repeats shows that the rows are visits or samples, and not patients."""

import re
from collections.abc import Iterator

import numpy as np

from tasks.ingest.columns import Columns
from tasks.ingest.storage_types import can_model
from tasks.quality.findings.finder import ColumnFinding, View, words_of
from tasks.quality.gate import id_keys

_PATIENT = re.compile(
    r"(pat|patient|subj|subject|person|participant|record|case|study|pt|p|usubj)"
    r"(id|nr|no|num|number|code)|id|mrn|ssn|nhs(no|number)?|ipp|nip|patient|subject|participant"
)
MIN_IDS = 10
# With fewer repeats than this share of the rows, standard errors are under 12% too small.
MATERIAL = 0.2


def id_like(extract: Columns) -> list[str]:
    """The spec's own id is left to the gate, which refuses any repeat."""
    spec = extract.spec
    return [
        field.name
        for field in extract.schema
        if field.name not in (spec.id, spec.outcome, spec.time) and can_model(field.type)
        if _PATIENT.fullmatch("".join(words_of(field.name)))
    ]


def repeated_identifiers(view: View) -> Iterator[ColumnFinding]:
    spec = view.spec
    for name in id_like(view.extract):
        keys = id_keys(view.extract.stored_column(name).combine_chunks()).dropna()
        counts = np.unique(keys.to_numpy(np.uint64), return_counts=True)[1]
        if len(counts) < MIN_IDS or counts.max() == 1:
            continue
        finding = (
            f"it looks like an identifier, and {counts.sum():,} rows share {len(counts):,} values."
            " The rows are then not patients: standard errors are too small, and the validation"
            " is too kind. Export one row for each patient."
        )
        yield ColumnFinding(
            name,
            "repeated_identifier",
            finding,
            {"id": name},
            {"role": "carried"} if name in spec.modelled else {},
            "It is not modelled.",
            "To have repeats refused, put this at the top of the spec",
            "warning" if 1 - len(counts) / counts.sum() >= MATERIAL else "info",
        )
