"""Release 0.1's calls of the logistic regression's parts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments
from mnar_kernels.gaussian.coordinates import Prior
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.partitions import DesignMatrix, total
from mnar_kernels.regression.blocks import Block, Blocks, blocks_of
from mnar_kernels.regression.design import PreparedDesign, Target
from mnar_kernels.regression.expected import ExpectedTerms, Setting
from mnar_kernels.regression.families import Response
from mnar_kernels.regression.families.logistic import LOGISTIC
from mnar_kernels.regression.likelihood import PlainLikelihood
from mnar_kernels.regression.problem import FitProblem
from mnar_kernels.regression.terms import Terms
from mnar_kernels.scaling import Scaling

C = TypeVar("C", bound=type)


def _found_in(module: str) -> Callable[[C], C]:
    """Makes a class and its methods name the module of 0.1 as their home."""

    def moved(cls: C) -> C:
        members = (getattr(member, "__func__", member) for member in vars(cls).values())
        for item in (cls, *filter(callable, members)):
            item.__module__ = f"mnar_kernels.logistic.{module}"
        return cls

    return moved


@_found_in("likelihood")
class Expected(ExpectedTerms):
    """The design's last columns, if any, are "was missing" terms. Of which columns is not known."""

    def __new__(cls, given: Conditional, design: Floats) -> Self:
        return super().__new__(cls, given, design, Terms(len(given.precision)))


def expect(model: Gaussian, rows: Rows, shifts: Floats, was_missing: Ints) -> Expected:
    setting = Setting(model, shifts, Terms.of(len(shifts), was_missing))
    found = setting.expected(Block(rows, np.ones(len(rows.values))))
    return Expected(found.given, found.design)


@_found_in("likelihood")
class Outcome(PlainLikelihood):
    def __init__(self, expected: ExpectedTerms, sign: Floats, beta: Floats) -> None:
        super().__init__(expected, Response(sign), beta, LOGISTIC)

    def curvature(self) -> Floats:
        return self.information().curvature

    def moments(self) -> Moments:
        """With those of the covariates alone."""
        return Moments(*total([super().moments(), self.expected.given.moments]))


def split(Z: Floats, event: Mask, *, whole: bool) -> tuple[list[Block], Block]:
    """The blocks of a table that is on the working scale already, and a sample of its rows."""
    zeros = np.zeros(Z.shape[1])
    unknown = np.full(len(zeros), np.nan)
    unchanged = Scaling(np.arange(len(zeros)), unknown, unknown, zeros, zeros, zeros + 1, zeros)
    blocks, sample = blocks_of(DesignMatrix.of(Z), unchanged, event, whole=whole)
    return [*blocks], sample


@_found_in("problem")
class Problem(FitProblem):
    """It makes a `FitProblem` itself, as fits copy theirs by its fields."""

    def __new__(
        cls,
        blocks: Sequence[Block],
        sample: Block,
        summary: Rows,
        shifts: Floats,
        was_missing: Ints,
        prior: Prior,
        penalty: Floats,
    ) -> Any:
        terms, held = Terms.of(len(shifts), was_missing), Blocks.held([*blocks])
        return FitProblem(held, sample, summary, shifts, terms, prior, penalty, LOGISTIC)


@_found_in("study")
class Study(PreparedDesign):
    @classmethod
    def prepare(
        cls,
        X: Floats,
        event: Mask,
        *,
        names: Sequence[object],
        covariates: Sequence[int],
        mnar: Sequence[int],
        was_missing: Sequence[int],
        shifts: Mapping[int, float],
        log: Sequence[int],
        whole: bool,
    ) -> Self:
        return cls.of(
            DesignMatrix.of(X),
            Target(event, None, LOGISTIC),
            names=names,
            covariates=covariates,
            mnar=mnar,
            was_missing=was_missing,
            shifts=shifts,
            log=log,
            whole=whole,
        )
