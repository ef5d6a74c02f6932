"""A table's rows in one or more partitions. Work goes to each, and only sums come back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Floats, Ints, Mask, cell_mask

R = TypeVar("R")
# One function for every partition, or a function for each.
Work = Callable[..., R] | Sequence[Callable[..., R]]


class Partitions(Protocol):
    """They may be kept elsewhere, so a function for them must pickle, and change nothing."""

    def __len__(self) -> int: ...

    def map(self, work: Work[R]) -> Iterator[R]:
        """What the work makes of each partition, in their order."""

    def derived(self, work: Work[tuple[Any, R]]) -> tuple["Partitions", list[R]]:
        """The work gives pairs: a new partition, which is kept, and something to return."""


@dataclass(frozen=True)
class InMemory:
    """`Partitions` that this process holds. Work runs in place, and nothing is copied."""

    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def map(self, work: Work[R]) -> Iterator[R]:
        pairs = zip(for_each(work, len(self)), self.items, strict=True)
        return (function(item) for function, item in pairs)

    def derived(self, work: Work[tuple[Any, R]]) -> tuple["InMemory", list[R]]:
        kept, results = zip(*self.map(work), strict=True)
        return InMemory(kept), [*results]


def for_each(work: Work[R], size: int) -> Sequence[Callable[..., R]]:
    return [work] * size if callable(work) else work


def over(blocks: list[Any] | Partitions, function: Callable[[Any], R]) -> Iterator[R]:
    """For each block of a list, or of the lists that some parts are."""
    if isinstance(blocks, list):
        return map(function, blocks)
    return chain.from_iterable(blocks.map(partial(_listed, function)))


def _listed(function: Callable[[Any], R], blocks: list[Any]) -> list[R]:
    return [*map(function, blocks)]


def total(terms: Iterable[Sequence[Any]]) -> list[Any]:
    """Term by term, with only one sequence of them in memory at a time."""
    rest = iter(terms)
    sums = [*next(rest)]
    for more in rest:
        sums = [a + b for a, b in zip(sums, more, strict=True)]
    return sums


@dataclass(frozen=True)
class DesignMatrix:
    """A regression's X and its `unshifted`. Any `y` and `centres` are given whole."""

    columns: list[str]
    rows: list[Ints]  # those that each partition has, of which there is at least one
    partitions: Partitions
    # Each takes a partition to its rows of X, and of `unshifted`.
    readers: Sequence[Callable[[Any], tuple[Floats, Mask | None]]]

    @classmethod
    def of(cls, X: Any, unshifted: Any = None) -> "DesignMatrix":
        """A frame of numbers as one partition in memory."""
        matrix = np.ascontiguousarray(X, dtype=float)
        marks = None if unshifted is None else cell_mask(unshifted, matrix)
        return cls([*X], [np.arange(len(matrix))], InMemory([(matrix, marks)]), [tuple])

    def __len__(self) -> int:
        return sum(map(len, self.rows))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def header(self) -> pd.DataFrame:
        """A row of zeros, from which an estimator learns the columns."""
        return pd.DataFrame(np.zeros((1, len(self.columns))), columns=self.columns)

    def map(self, work: Work[R]) -> Iterator[R]:
        """As `Partitions.map`, for work that takes a partition's X and `unshifted`."""
        return self.partitions.map(self._reading(work))

    def derived(self, work: Work[tuple[Any, R]]) -> tuple[Partitions, list[R]]:
        return self.partitions.derived(self._reading(work))

    def _reading(self, work: Work[R]) -> list[Callable[[Any], R]]:
        pairs = zip(self.readers, for_each(work, len(self.rows)), strict=True)
        return [partial(_read, *pair) for pair in pairs]


def _read(reader: Callable[[Any], Any], function: Callable[..., R], partition: Any) -> R:
    return function(*reader(partition))
