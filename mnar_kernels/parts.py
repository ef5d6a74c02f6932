"""A table that is too long to hold. Work goes to its parts, and only sums come back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from mnar_kernels.arrays import Floats, Ints, Mask

R = TypeVar("R")
# One function for every part, or a function for each.
Work = Callable[..., R] | Sequence[Callable[..., R]]


class Parts(Protocol):
    """Things that are kept elsewhere. A function for them may run in another process."""

    def __len__(self) -> int: ...

    def map(self, work: Work[R]) -> Iterator[R]:
        """What the work makes of each part, in their order."""

    def derived(self, work: Work[tuple[Any, R]]) -> tuple["Parts", list[R]]:
        """The work gives pairs: a new part, which is kept, and something to return."""


def for_each(work: Work[R], size: int) -> Sequence[Callable[..., R]]:
    return [work] * size if callable(work) else work


def over(blocks: list[Any] | Parts, function: Callable[[Any], R]) -> Iterator[R]:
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
    for own in rest:
        sums = [a + b for a, b in zip(sums, own, strict=True)]
    return sums


@dataclass(frozen=True)
class LongTable:
    """Stands for a regression's X and its `unshifted`. Any `y` and `centres` are given whole."""

    columns: list[str]
    rows: list[Ints]  # those that each part has, of which there is at least one
    parts: Parts
    # Each takes a part to its rows of X, and of `unshifted`.
    readers: Sequence[Callable[[Any], tuple[Floats, Mask | None]]]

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
        """As `Parts.map`, for work that takes a part's X and `unshifted`."""
        return self.parts.map(self._reading(work))

    def derived(self, work: Work[tuple[Any, R]]) -> tuple[Parts, list[R]]:
        return self.parts.derived(self._reading(work))

    def _reading(self, work: Work[R]) -> list[Callable[[Any], R]]:
        pairs = zip(self.readers, for_each(work, len(self.rows)), strict=True)
        return [partial(_read, *pair) for pair in pairs]


def _read(reader: Callable[[Any], tuple[Any, Any]], function: Callable[..., R], part: Any) -> R:
    return function(*reader(part))
