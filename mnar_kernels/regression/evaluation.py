"""A problem's likelihood and its derivatives, summed block by block."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments, condition
from mnar_kernels.regression.likelihood import Expected, Outcome
from mnar_kernels.regression.mixture import Integrals, MixedOutcome, Predictor
from mnar_kernels.regression.problem import Block, Problem, expect_block
from mnar_kernels.regression.profile import Profile, profile

# A table of at most this many cells keeps its conditional means between evaluations.
KEPT_CELLS = 4_000_000


class Covariates:
    """A problem's covariates under one Gaussian."""

    def __init__(self, problem: Problem, model: Gaussian) -> None:
        self.problem, self.model = problem, model
        small = problem.n * len(problem.shifts) <= KEPT_CELLS or len(problem.blocks) == 1
        small = problem.blocks[0].points is not None if problem.curves else small
        self._kept = list(map(self._expect, problem.blocks)) if small else None

    def __iter__(self) -> Iterator[tuple[Expected, Floats]]:
        """Each block's expected terms, and its signs."""
        blocks = self.problem.blocks
        expected = self._kept or map(self._expect, blocks)
        return zip(expected, (block.sign for block in blocks), strict=True)

    @cached_property
    def sample(self) -> Expected:
        whole = self._kept and len(self.problem.blocks) == 1
        return self._kept[0] if whole and self._kept else self._expect(self.problem.sample)

    @cached_property
    def given(self) -> Conditional:
        """Enough for the covariates' likelihood and information."""
        whole = len(self.problem.blocks) == 1 and not self.problem.curves
        return self.sample.given if whole else condition(self.model, self.problem.summary)

    def under(self, problem: Problem) -> "Covariates":
        """The same, for a problem that differs in its priors alone."""
        same = copy.copy(self)
        same.problem = problem
        return same

    def patients(self) -> Iterator[Conditional]:
        """Each block's patients, a row each."""
        if self.problem.curves:
            return (condition(self.model, block.rows) for block in self.problem.blocks)
        return (expected.given for expected, _ in self)

    def _expect(self, block: Block) -> Expected:
        own = self.problem
        return expect_block(
            self.model, block, own.shifts, own.was_missing, own.curves, own.centre_means
        )


_PARTS: dict[str, Callable[[Outcome | MixedOutcome], Iterable[Floats]]] = {
    "value": lambda outcome: (outcome.log_z.sum(), outcome.gradient()),
    "curvature": lambda outcome: (
        (outcome.curvature(),) if isinstance(outcome, Outcome) else outcome.information()
    ),
    "moments": lambda outcome: outcome.moments(),
}


class Evaluation:
    """The outcome's penalised log-likelihood at some coefficients, with its derivatives.

    Newton's method needs the curvature, and a joint fit the moments. Whichever of the two was not
    `wanted` costs another pass over the rows, should it be asked for after all.
    """

    def __init__(self, covariates: Covariates, beta: Floats, wanted: str = "curvature") -> None:
        self.covariates, self.problem, self.beta = covariates, covariates.problem, beta
        self._only: Outcome | MixedOutcome | None = None
        self.profile = Profile(self.problem.family, None, [], None, 0.0)
        if self.problem.intercepts or self.problem.family.order:
            blocks = [
                (Predictor.of(expected, block.response, beta)[0], block.centres)
                for (expected, _), block in zip(covariates, self.problem.blocks, strict=True)
            ]
            self.profile = profile(self.problem.family, self.problem.intercepts, blocks)
        self.family, self.centres = self.profile.family, self.profile.centres
        penalty, sums = self.problem.precision, self._sums("value", wanted)
        self.log_likelihood = float(sums[0]) + self.profile.log_factor
        self.value = self.log_likelihood - 0.5 * float(penalty @ beta**2)
        self.gradient: Floats = sums[1] - penalty * beta
        self._found = {wanted: sums[2:]}

    def after(self, step: Floats) -> "Evaluation":
        """At other coefficients, by the quadratic model and with no pass over the rows.

        It is for a last, short step. All but the value and the gradient stay as they were.
        """
        pull, same = self.curvature @ step, copy.copy(self)
        same.beta, same.gradient, same._only = self.beta + step, self.gradient - pull, None
        same.value += float((self.gradient - pull / 2) @ step)
        same.log_likelihood = same.value + 0.5 * float(self.problem.precision @ same.beta**2)
        return same

    @property
    def curvature(self) -> Floats:
        """Minus the Hessian of the profile; for some families and models, its expectation."""
        return self._profiled[0]

    def responses(self, block: Block) -> tuple[Floats, Floats]:
        """(n, terms) how the coefficients move each patient's intercept, and their parameter."""
        _, of_centres, own = self._profiled
        moved = np.pad(own, ((1, 0), (0, 0)))[self.family.places(block.response)]
        return of_centres[block.centres] if self.centres else np.zeros(moved.shape), moved

    @cached_property
    def _profiled(self) -> tuple[Floats, Floats, Floats]:
        curvature, *shared = self._found.pop("curvature", None) or self._sums("curvature")
        information = self.profile.information
        of_centres: Floats = np.zeros((0, len(curvature)))
        own = of_centres
        if self.problem.intercepts:
            precisions = shared[1][:, None] + self.problem.intercepts.sd**-2
            of_centres = -shared[0] / precisions
            curvature = curvature + shared[0].T @ of_centres
        if information:
            between = information.shared
            cross = shared[-1] if between is None else shared[-1] + between @ of_centres
            own = -np.nan_to_num(information.solve(cross))
            curvature = curvature + cross.T @ own
            of_centres = (
                of_centres if between is None else of_centres - between.T @ own / precisions
            )
        return curvature + np.diag(self.problem.precision), of_centres, own

    @cached_property
    def moments(self) -> Moments:
        found = self._found.pop("moments", None) or self._sums("moments")
        if self.problem.is_plain:
            return Moments(*found)
        return Moments(*map(np.add, found, self.covariates.given.moments))

    def at_modes(self, block: Block, expected: Expected) -> MixedOutcome:
        """Any patients' likelihood, with their centres' intercepts held at the modes."""
        if isinstance(known := self._only, Outcome) and known.expected is expected:
            found = Integrals(known.log_z, np.vstack([np.ones(len(known.log_z)), known.d]), known.d)
            return MixedOutcome(block.response, expected, known.reach, found, self.family)
        predictor, reach = Predictor.of(expected, block.response, self.beta)
        offsets = self.centres.modes[block.centres] if self.centres else None
        found = predictor.integrals(self.family, offsets)
        return MixedOutcome(block.response, expected, reach, found, self.family)

    def _sums(self, *wanted: str) -> list[Floats]:
        parts = []
        for k, (expected, _) in enumerate(self.covariates):
            outcome = self._only or self._outcome(k, expected)
            self._only = outcome if len(self.problem.blocks) == 1 else None
            parts.append([term for name in wanted for term in _PARTS[name](outcome)])
        return [np.asarray(sum(part)) for part in zip(*parts, strict=True)]

    def _outcome(self, k: int, expected: Expected) -> Outcome | MixedOutcome:
        block = self.problem.blocks[k]
        if self.problem.is_plain:
            return Outcome(expected, block.sign, self.beta, self.family)
        if not self.profile.integrals:
            return self.at_modes(block, expected)
        reach, found = expected.given.times(self.beta[expected.covariates]), self.profile.integrals
        centres = self.centres.of(np.asarray(block.centres)) if self.centres else None
        return MixedOutcome(block.response, expected, reach, found[k], self.family, centres)

    @property
    def joint_value(self) -> float:
        """With the covariates' own likelihood and prior."""
        given = self.covariates.given
        return self.value + given.log_likelihood + self.problem.prior.log_density(given)
