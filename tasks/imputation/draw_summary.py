"""draw_summary.parquet: each column's method, whether it settled, and the draws that it needs."""

from dataclasses import dataclass, field
from statistics import mode
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Floats
from mnar_kernels.chained.diagnostics import (
    estimates_of,
    fraction_missing,
    fractions_missing,
    over_parts,
    still_moving,
)
from mnar_kernels.notes import Note, not_converged
from mnar_kernels.pooling import draws_needed
from tasks.imputation.draws import Drawn, Sampler
from tasks.wording import listed

SCHEMA = pa.schema(
    {
        "column": pa.string(),
        "method": pa.string(),
        "reason": pa.string(),
        "share_drawn": pa.float64(),
        "fraction_missing": pa.float64(),
        "draws_needed": pa.int64(),
        "converged": pa.bool_(),
    }
)


class DrawnColumn(NamedTuple):
    """The fields of SCHEMA, and then what the report plots."""

    column: str
    method: str
    reason: str
    share_drawn: float
    fraction_missing: float
    draws_needed: int
    converged: bool | None
    trace: Floats  # (draws, 1 + sweeps) the mean of the gaps, before any shift
    values: Floats  # some drawn values, as many from each draw
    estimates: Floats  # see `estimates_of`


@dataclass(frozen=True)
class DrawSummary:
    columns: list[DrawnColumn] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @classmethod
    def joined(cls, spec: Spec, groups: list["DrawSummary"], notes: list[Note]) -> "DrawSummary":
        """Of all the groups of patients, with the warnings about its columns."""
        by_name = ([c for g in groups for c in g.columns if c.column == n] for n in spec.modelled)
        columns = [_averaged(found, len(groups)) for found in by_name if found]
        every = [*(note for group in groups for note in group.notes), *notes]
        return cls(columns, [*dict.fromkeys(every), *_cautions(spec, columns)])

    @classmethod
    def of(cls, spec: Spec, sampler: Sampler, draws: list[Drawn]) -> "DrawSummary":
        """Of one group."""
        assert sampler.chained
        equations, records = sampler.chained.equations, [draw.record for draw in draws]
        notes = [*sampler.notes, *(note for draw in draws for note in draw.notes)]
        if not equations:
            return cls([], notes)
        fractions, moving = fractions_missing(equations, records), still_moving(records)
        owners, found = list(sampler.encoding.owners().values()), {}
        for k, equation in enumerate(equations):
            if equation.columns[0] >= len(owners):  # the outcome, which is never published as drawn
                continue
            name = owners[equation.columns[0]]
            method, reason = equation.method, equation.reason
            if spec.columns[name].formula:
                method, reason = "formula", "it is computed from its inputs"
            found[name] = DrawnColumn(
                name,
                method,
                reason,
                float(records[0].shares[k]),
                float(fractions[k]),
                int(draws_needed(fractions[k])),
                None if moving is None else not moving[k],
                np.array([record.trace[:, k, 0, 0] for record in records]),
                np.concatenate([draw.values[name] for draw in draws]),
                estimates_of(equation, records),
            )
        columns = [found[name] for name in spec.modelled if name in found]
        return cls([column for column in columns if column.values.size], notes)

    @property
    def table(self) -> pa.Table:
        return pa.Table.from_pylist([column._asdict() for column in self.columns], SCHEMA)

    def neediest(self, spec: Spec) -> DrawnColumn | None:
        """The column that needs the most draws. A later one counts only if no other is drawn."""
        known = [column for column in self.columns if column.column in spec.known]
        return max(known or self.columns, key=lambda c: c.fraction_missing, default=None)


def _averaged(groups: list[DrawnColumn], count: int) -> DrawnColumn:
    """It has the commonest method. Of the `count` groups, those without gaps are not listed."""
    if count == 1:
        return groups[0]
    method = mode(group.method for group in groups)
    first = next(group for group in groups if group.method == method)
    share, with_gaps = sum(group.share_drawn for group in groups) / count, len(groups) / count
    shape = mode(group.estimates.shape for group in groups)  # a group may lack a rare level
    alike = [group.estimates for group in groups if group.estimates.shape == shape]
    fraction = fraction_missing(over_parts(alike), share / with_gaps) * with_gaps
    return first._replace(
        share_drawn=share,
        fraction_missing=fraction,
        draws_needed=int(draws_needed(fraction)),
        converged=mode(group.converged for group in groups),
        trace=np.mean([group.trace for group in groups], axis=0),
        values=np.concatenate([group.values for group in groups]),
    )


def _cautions(spec: Spec, columns: list[DrawnColumn]) -> list[Note]:
    notes = []
    if moving := [column.column for column in columns if column.converged is False]:
        sweeps = spec.imputation.sweeps
        advice = (
            f"They were still moving after {sweeps} sweeps. Put sweeps = {min(4 * sweeps, 200)}"
            " under [imputation] before you pool over them."
        )
        notes.append(not_converged(f"The draws of {listed(moving)}", advice))
    for column in columns:
        asked = spec.columns[column.column].draw_method
        if asked and asked != column.method:
            message = f"It is drawn by {column.method} and not by {asked}, as {column.reason}."
            notes.append(Note.about(column.column, message, "draw_method_unused", "warning"))
    return notes
