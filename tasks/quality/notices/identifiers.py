"""An identifier that repeats shows that the rows are visits or samples, and not patients."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from tasks.ingest.storage_types import can_model, plain
from tasks.quality.notices.notice import Notice, View, words_of

_PATIENT = re.compile(
    r"(pat|patient|subj|subject|person|participant|record|case|study|pt|p|usubj)"
    r"(id|nr|no|num|number|code)|id|mrn|ssn|nhs(no|number)?|ipp|nip|patient|subject|participant"
)
MIN_IDS = 10
# With fewer repeats than this share of the rows, standard errors are under 12% too small.
MATERIAL = 0.2


def repeated_identifiers(view: View) -> Iterator[Notice]:
    """The spec's own id is left to the gate, which refuses any repeat."""
    stored, spec = view.extract.stored, view.spec
    for name in stored.column_names:
        words = "".join(words_of(name))
        if name in (spec.id, spec.outcome, spec.time) or not can_model(stored[name].type):
            continue
        if not _PATIENT.fullmatch(words):
            continue
        tally = pc.value_counts(plain(stored[name]).drop_null())
        given = [
            value == value and str(value).strip() != ""
            for value in tally.field("values").to_pylist()
        ]
        counts = tally.field("counts").to_numpy()[np.array(given, dtype=bool)]
        if len(counts) < MIN_IDS or counts.max() == 1:
            continue
        finding = (
            f"it looks like an identifier, and {counts.sum():,} rows share {len(counts):,} values."
            " The rows are then not patients: standard errors are too small, and the validation"
            " is too kind. Export one row for each patient."
        )
        yield Notice(
            name,
            "repeated_identifier",
            finding,
            {"id": name},
            {"role": "carried"} if name in spec.modelled else {},
            "It is not modelled.",
            "To have repeats refused, put this at the top of the spec",
            "warning" if 1 - len(counts) / counts.sum() >= MATERIAL else "info",
        )
