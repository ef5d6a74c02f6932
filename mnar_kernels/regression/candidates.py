"""What a selection chooses among, and the moves between models."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mnar_kernels.arrays import Ints, Mask
from mnar_kernels.regression.terms import SplineBasis, Term, Terms


class Move(NamedTuple):
    # As in `Selection.path`. "bend" adds a spline basis to a slope, and "straighten" drops it.
    action: str  # or "add", or "drop"
    term: str
    places: Ints

    @property
    def frees(self) -> bool:
        return self.action in ("add", "bend")


@dataclass(frozen=True)
class Candidates:
    """By name, the places of coefficients that come and go together.

    One that has a spline basis is absent, a line, or a spline.
    """

    places: dict[str, Ints]
    spline_bases: dict[str, Ints]
    kept: list[str]  # never dropped
    smallest: Mask  # the intercept and those that are kept

    @classmethod
    def of(
        cls,
        terms: Terms,
        allowed: Mask,
        names: Sequence[str],
        keep: Collection[str],
        never_linear: Collection[int],
    ) -> "Candidates":
        """`names` has the group of each working column."""
        groups: dict[str, list[Term]] = {}
        bases: dict[str, list[Term]] = {}
        for term in dict.fromkeys(terms.owners(allowed & terms.effects)):
            optional = isinstance(term, SplineBasis) and term.column not in never_linear
            (bases if optional else groups).setdefault(term.group(names), []).append(term)
        kept = [name for name in groups if name in keep]
        return cls(
            {name: terms.places(group) for name, group in groups.items()},
            {name: terms.places(group) for name, group in bases.items()},
            kept,
            ~terms.effects | terms.mask(term for name in kept for term in groups[name]),
        )

    def moves(self, free: Mask) -> Iterator[Move]:
        """From any form of each candidate to any other."""
        for name, line in self.places.items():
            basis = self.spline_bases.get(name)
            whole = line if basis is None else np.concatenate([line, basis])
            if not free[line[0]]:
                yield Move("add", name, line)
                if basis is not None:
                    yield Move("add", name, whole)
                continue
            if basis is not None:
                yield Move("straighten" if free[basis[0]] else "bend", name, basis)
            if name not in self.kept:
                yield Move("drop", name, whole if free[whole[-1]] else line)
