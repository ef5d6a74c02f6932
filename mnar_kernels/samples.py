"""The one way to take a sample of an array's rows, and how many rows are enough for what.

A kernel or a check samples where further rows would cost time and change no decision. The sample
is spread evenly over the rows, and is the same in every run. How many patients a model learns
from is a statistical setting, which does not belong here.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mnar_kernels.arrays import Ints

# A mean has a standard error of 0.03 SDs.
FOR_MEANS = 1000
# A quartile has a standard error of 0.03 SDs, and a share one of about 0.01.
FOR_QUANTILES = 2000
# An exact relation among 40 columns, each with 10% of gaps, still has 60 complete rows.
FOR_EXACT_RELATIONS = 4000
# To choose among predictors, penalties or transformations: those it confuses are about as good.
FOR_CHOICES = 5000
# A correlation has a standard error of at most 0.01.
FOR_COVARIANCES = 10_000
# A level or a gap that 1% of the rows have is seen 200 times, which is enough for its coefficient.
FOR_SUBGROUPS = 20_000
# A value that one row in a thousand has is seen 50 times.
FOR_RARE_VALUES = 50_000
# The outer thousandth of a distribution holds 100 rows.
FOR_TAILS = 100_000

T = TypeVar("T", bound=np.generic)


def sample_of(array: NDArray[T], at_most: int) -> NDArray[T]:
    """At most so many of the array's rows, in their order. A view if that is all of them."""
    return array[sample_rows(len(array), at_most)]


def sample_rows(n: int, at_most: int) -> Ints | slice:
    """The index that takes that sample from `n` rows, for arrays that must stay aligned."""
    return one_row_in(-(-n // at_most), n)


def one_row_in(step: int, n: int) -> Ints | slice:
    """A random row of each `step` consecutive ones. Every kth could be all of one kind."""
    if step <= 1:
        return slice(None)
    starts = np.arange(0, n, step)
    return starts + np.random.default_rng(0).integers(np.minimum(step, n - starts))
