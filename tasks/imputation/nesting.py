"""Levels that imply another column's level, as "never smoked" implies "no cigarettes".

Categories are filled one by one, so two likely levels may still make an impossible pair.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from expectations.spec import Spec
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.samples import FOR_SUBGROUPS, sample_of
from tasks.ingest.patients import Patients

# Unrelated columns would agree so well less often than this.
CHANCE = 1e-6


class Implication(NamedTuple):
    """Columns by their position in the spec, and levels by theirs in the column."""

    column: int
    level: int
    other: int
    implied: int


@dataclass(frozen=True)
class Nesting:
    implications: list[Implication] = field(default_factory=list)
    ranked: dict[int, list[int]] = field(default_factory=dict)  # levels, the commonest first

    @classmethod
    def find(cls, spec: Spec, patients: Patients) -> "Nesting":
        """Among the categories that apply to everyone. A condition looks after the others."""
        columns = [
            j
            for j, column in enumerate(spec.modelled.values())
            if column.has_levels and not column.mentions and j not in patients.not_applicable
        ]
        values = sample_of(patients.values, FOR_SUBGROUPS)[:, columns]
        seen = ~np.isnan(values)
        if len(columns) < 2 or not seen.any():
            return cls()
        rows, places = np.nonzero(seen)
        levels, marks = np.unique(places + 1j * values[seen], return_inverse=True)
        owner, level = levels.real.astype(int), levels.imag.astype(int)
        indicators = sparse.csr_array((np.ones(len(rows)), (rows, marks)))
        indicators.resize(len(values), len(levels))
        # How often each level occurs beside each other level, and beside each column.
        together, beside = (indicators.T @ indicators).tocoo(), indicators.T @ seen.astype(float)
        a, b, totals = together.row, together.col, together.diagonal()
        shares = totals / seen.sum(axis=0)[owner]
        always = (together.data == beside[a, owner[b]]) & (shares[b] ** together.data < CHANCE)
        kept = always & (owner[a] != owner[b])
        place = np.array(columns)[owner]
        found = np.column_stack([place[a], level[a], place[b], level[b]])[kept]
        order = np.argsort(-totals, kind="stable")
        return cls(
            sorted(Implication(*row) for row in found.tolist()),
            {
                j: level[order][place[order] == j].tolist()
                for j in set(found[:, ::2].ravel().tolist())
            },
        )

    def mend(self, filled: Floats, gaps: Mask, later: Mask) -> None:
        """In place: a fill that contradicts its row becomes the commonest level that does not.

        A row's recorded levels come first, then its earlier fills. A later column binds no other.
        """
        settled = ~gaps
        for j in sorted(self.ranked, key=lambda j: (later[j], j)):
            rows = np.flatnonzero(gaps[:, j] & ~np.isnan(filled[:, j]))
            if rows.size:
                known = np.where(settled[rows] & ~later, filled[rows], np.nan)
                wrong = ~self._allows(known, j, filled[rows, j])
                for level in self.ranked[j] if wrong.any() else ():
                    fits = wrong & self._allows(known, j, np.full(len(rows), level))
                    filled[rows[fits], j], wrong = level, wrong & ~fits
            settled[:, j] = True

    def _allows(self, known: Floats, j: int, tried: Floats | Ints) -> Mask:
        allowed = np.ones(len(known), dtype=bool)
        for column, level, other, implied in self.implications:
            if other == j:
                allowed &= (known[:, column] != level) | (tried == implied)
            elif column == j:
                allowed &= (tried != level) | ~(np.abs(known[:, other] - implied) > 0)
        return allowed
