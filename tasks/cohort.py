"""The patients of a whole extract, or some of them, as the models learn from them.

They are in the order of their hashes, so the first few are a random sample, and nothing depends on
where the file has a row. Their outcomes and centres are in memory. Their values lie in groups of
consecutive patients, of which a short extract has one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.partitions import DesignMatrix
from tasks.ingest.patients import Patients
from tasks.outcomes import Observed
from tasks.partitions import Partitioned, PartitionStore, held

R = TypeVar("R")
# From patients to a regression's X and `unshifted`.
Features = Callable[[Patients], tuple[pd.DataFrame, Mask | None]]


@dataclass(frozen=True)
class Cohort:
    observed: Observed
    centres: pd.Categorical | None
    ranks: Ints  # (n,) each patient's place among all those of the groups, rising
    groups: Partitioned[Patients]
    ends: list[int]  # each group's first rank, and last the number of all their patients
    training_rows: int  # the size of the `sample`
    rare: Ints = field(default_factory=lambda: np.zeros(0, int))  # further ranks that it takes

    @classmethod
    def of(cls, patients: Patients) -> "Cohort":
        """Patients in memory, who are all in the sample."""
        n, groups = len(patients), Partitioned(PartitionStore(), [held(patients)])
        return cls(patients.observed, patients.centres, np.arange(n), groups, [0, n], n)

    def __len__(self) -> int:
        return len(self.ranks)

    def __getitem__(self, rows: Ints | Mask) -> "Cohort":
        """Positions must rise."""
        centres = None if self.centres is None else self.centres[rows]
        return replace(
            self, observed=self.observed.at(rows), centres=centres, ranks=self.ranks[rows]
        )

    @property
    def outcome(self) -> Floats:
        return self.observed.outcome

    @property
    def store(self) -> PartitionStore:
        return self.groups.store

    def with_outcome(self) -> "Cohort":
        known = self.observed.known
        return self if known.all() else self[known]

    @property
    def is_sampled(self) -> bool:
        """Whether the `sample` leaves anyone out."""
        return len(self) > self.training_rows

    @cached_property
    def sample(self) -> Patients:
        """Those from whom a model learns, unless it can add up over the groups."""
        first, rest = np.split(self.ranks, [self.training_rows])
        return self._gathered(np.r_[first, rest[np.isin(rest, self.rare)]])

    def gathered(self) -> Patients:
        """All of them, in memory."""
        return self._gathered(self.ranks)

    def by_group(self, function: Callable[[Patients], R]) -> Iterator[R]:
        """The function may run in another process."""
        groups, rows = self._partitions()
        return groups.map([partial(_of_rows, function, within) for within in rows])

    def by_row(self, function: Callable[[Patients], Any]) -> Any:
        """For a function that gives an array, with an entry for each patient."""
        return np.concatenate([*self.by_group(function)])

    def design(self, features: Features) -> DesignMatrix:
        """A regression's X, whose fit is that of all the patients."""
        groups, rows = self._partitions()
        readers = [partial(_of_rows, partial(_matrix, features), within) for within in rows]
        places = np.arange(len(self), dtype=self.ranks.dtype)
        spans = np.split(places, np.cumsum([*map(len, rows)])[:-1])
        return DesignMatrix([*features(self.sample[:1])[0]], spans, groups, readers)

    def _partitions(self) -> tuple[Partitioned[Patients], list[Ints]]:
        if self.is_sampled:
            return self.groups.locate(self.ranks, self.ends)
        return Partitioned(self.store.in_memory, [held(self.sample)]), [np.arange(len(self))]

    def _gathered(self, ranks: Ints) -> Patients:
        groups, rows = self.groups.locate(ranks, self.ends)
        pairs = zip(groups.loaders, rows, strict=True)
        return Patients.joined([_taken(within, load()) for load, within in pairs])


def _taken(rows: Ints, group: Patients) -> Patients:
    return group if len(rows) == len(group) else group[rows]


def _of_rows(function: Callable[[Patients], R], rows: Ints, group: Patients) -> R:
    return function(_taken(rows, group))


def _matrix(features: Features, patients: Patients) -> tuple[Floats, Mask | None]:
    frame, marks = features(patients)
    return np.ascontiguousarray(frame.to_numpy()), marks
