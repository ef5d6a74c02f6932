"""A long extract's multiple imputations, in which each part is drawn by equations of its own.

A part's equations err by as much as its size allows, but each in another way. So an estimate from
the whole draw, and its spread between draws, are those that one set of equations would give.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Mask
from mnar_kernels.notes import Note
from tasks.imputation.draw_summary import DrawSummary
from tasks.imputation.draws import Drawn, Sampler, draw_table, fit_sampler
from tasks.imputation.fills import Filler
from tasks.imputation.mechanisms import Mechanisms
from tasks.ingest.extract import Patients
from tasks.parted.dealing import Layout
from tasks.parted.patients import LongPatients, Reader
from tasks.parted.rows import Writer
from tasks.parted.shelf import read_piece
from tasks.quality.notices.events import scarcest
from tasks.wording import listed

# In one part: the fewest values of a column or events, and patients of a typical centre.
LEAST_VALUES, LEAST_PATIENTS = 200, 20
# So many draws lie on the shelf at once, and are then written side by side.
WAVE = 6


def draw(
    writer: Writer,
    patients: LongPatients,
    mechanisms: Mechanisms,
    filler: Filler,
    kept: Mask | None,
    bent: Sequence[str],
) -> DrawSummary:
    """Writes every draw. Only the `kept` rows teach the equations, if those are given."""
    spec, layout = writer.reader.spec, writer.dealt.layout
    parts, numbers = range(layout.count), range(spec.imputation.draws)
    if not numbers:
        return DrawSummary()
    marks = [None if kept is None else kept[patients.part == k] for k in parts]
    samplers, counts = patients.parts.derived(
        [partial(_sampler, spec, mechanisms, own, bent) for own in marks]
    )
    drawn = defaultdict[int, list[Drawn]](list)
    for first in numbers[::WAVE]:
        wave = numbers[first : first + WAVE]
        of_part = partial(_draws, writer.reader, layout, filler, wave)
        work = [partial(of_part, k, samplers.sources[k]) for k in parts]
        files, found = writer.dealt.parts.in_pieces(work)
        for k in parts:
            drawn[k] += found[k]
        tables = {
            f"draws/mnar_draw={number}/part-0": [
                partial(_stretch, layout, [*files], (number - first) * len(layout.spans) + j, span)
                for j, span in enumerate(layout.spans)
            ]
            for number in wave
        }
        writer.write(**tables)
    summaries = samplers.map([partial(_summary, spec, drawn[k]) for k in parts])
    notes = _thinly_spread(spec, patients, np.mean(counts, axis=0))
    return DrawSummary.of_parts(spec, [*summaries], notes)


def _sampler(
    spec: Spec, mechanisms: Mechanisms, kept: Mask | None, bent: Sequence[str], part: Patients
) -> tuple[Sampler, Any]:
    """With each column's number of values, and of gaps."""
    values, gaps = np.sum(~np.isnan(part.measured()), axis=0), np.isnan(part.values).sum(axis=0)
    return fit_sampler(spec, part, mechanisms, kept, bent), (values, gaps)


def _draws(
    reader: Reader,
    layout: Layout,
    filler: Filler,
    numbers: range,
    part: int,
    sampler: Callable[[], Sampler],
    table: pa.Table,
) -> tuple[Iterator[pa.Table], list[Drawn]]:
    (extract, patients), own, records = reader(table), sampler(), list[Drawn]()

    def pieces() -> Iterator[pa.Table]:
        for number in numbers:
            drawn, record = draw_table(extract, patients, own, filler, number, (part, layout.count))
            records.append(record)
            yield from layout.by_stretch(drawn, part)

    return pieces(), records  # which fills up as the pieces are written


def _stretch(layout: Layout, files: list[Path], piece: int, span: slice) -> pa.Table:
    return layout.as_stretch((read_piece(file, piece) for file in files), span)


def _summary(spec: Spec, draws: list[Drawn], sampler: Sampler) -> DrawSummary:
    return DrawSummary.of_chains(spec, sampler, draws)


def _thinly_spread(spec: Spec, patients: LongPatients, counts: Any) -> list[Note]:
    """Warnings where a part has too little to learn from, although the whole extract may have."""
    advice = "Raise part_rows under [refresh] before you pool over them."
    notes, pairs = [], zip(spec.modelled, *counts, strict=True)
    if few := [name for name, values, gaps in pairs if gaps and 0 < values < LEAST_VALUES]:
        text = (
            f"Each part of the extract has under {LEAST_VALUES} values of {listed(few)}, so their"
            f" draws are rough, and stay empty in a part that has none. {advice}"
        )
        notes.append(Note(text, "thin_parts", "warning"))
    share, outcome = 1 / len(patients.parts), patients.with_outcome().outcome
    what, fewest = scarcest(spec, int(np.sum(outcome == 1)), int(np.sum(outcome != 1)))
    if spec.outcome and share * fewest < LEAST_VALUES:
        message = (
            f"each part of the extract has under {LEAST_VALUES} of its {what}, so the draws may"
            f" weaken its associations. {advice}"
        )
        notes.append(Note.about(spec.outcome, message, "thin_parts", "warning"))
    sizes = [] if patients.centres is None else patients.centres.value_counts()
    if np.sum(sizes) and share * np.average(sizes, weights=sizes) < LEAST_PATIENTS:
        message = (
            f"a typical centre has under {LEAST_PATIENTS} patients in each part of the extract,"
            f" so the draws understate how the centres differ. {advice}"
        )
        notes.append(Note.about(spec.centre, message, "thin_parts", "warning"))
    return notes
