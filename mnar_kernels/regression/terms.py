"""The terms among which a selection chooses, and the moves between models."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mnar_kernels import arrays
from mnar_kernels.arrays import Columns, Ints, Mask
from mnar_kernels.regression.estimator import IncompleteRegression
from mnar_kernels.regression.study import Study


class Move(NamedTuple):
    action: str  # "add" or "bend" frees the coefficients; "drop" or "straighten" sets them to zero
    term: str
    places: Ints

    @property
    def frees(self) -> bool:
        return self.action in ("add", "bend")


@dataclass(frozen=True)
class Terms:
    """Working positions by name. A term that may bend is absent, a line, or a curve."""

    places: dict[str, Ints]
    bends: dict[str, Ints]  # the further terms of those that may be either
    kept: list[str]  # never dropped

    @classmethod
    def of(
        cls,
        model: IncompleteRegression,
        study: Study,
        groups: Mapping[Hashable, Columns],
        keep: Columns = (),
        bent: Columns = (),
    ) -> "Terms":
        """The `bent` columns are a curve or nothing."""
        active, problem = study.scaling.active, study.start.problem
        every = model.term_owners(groups, active, problem.was_missing)
        places: dict[str, list[int]] = {}
        for place in np.flatnonzero(study.start.free[1 : 1 + len(every)]).tolist():
            places.setdefault(every[place], []).append(1 + place)
        fixed, bends = arrays.positions(model, bent), dict[str, Ints]()
        for k, own in problem.bends.items():
            if active[k] in fixed:
                places[every[k]] += own.tolist()
            else:
                bends[every[k]] = np.r_[bends.get(every[k], own[:0]), own]
        kept = model.term_owners(groups, arrays.positions(model, keep), ())
        found = {name: np.array(own) for name, own in places.items()}
        return cls(found, bends, [name for name in found if name in kept])

    def smallest(self, size: int) -> Mask:
        """The intercept and the terms that are kept."""
        free = np.arange(size) == 0
        for name in self.kept:
            free[self.places[name]] = True
        return free

    def moves(self, free: Mask) -> Iterator[Move]:
        """From any form of each term to any other."""
        for name, line in self.places.items():
            bend = self.bends.get(name)
            whole = line if bend is None else np.concatenate([line, bend])
            if not free[line[0]]:
                yield Move("add", name, line)
                if bend is not None:
                    yield Move("add", name, whole)
                continue
            if bend is not None:
                yield Move("straighten" if free[bend[0]] else "bend", name, bend)
            if name not in self.kept:
                yield Move("drop", name, whole if free[whole[-1]] else line)
