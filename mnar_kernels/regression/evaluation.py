"""A problem's likelihood and its derivatives, summed block by block."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mnar_kernels.arrays import Floats
from mnar_kernels.gaussian.conditioning import Conditional, Gaussian, Moments, condition
from mnar_kernels.partitions import Partitions, total
from mnar_kernels.regression.families import Family
from mnar_kernels.regression.likelihood import Expected, Outcome
from mnar_kernels.regression.mixture import Integrals, MixedOutcome, Predictor
from mnar_kernels.regression.problem import Block, Problem, Setting
from mnar_kernels.regression.profile import Predicted, Profile, profile
from mnar_kernels.regression.random_intercepts import Posterior

# A table of at most this many cells keeps its conditional means between evaluations.
KEPT_CELLS = 4_000_000

R = TypeVar("R")


class Covariates:
    """A problem's covariates under one Gaussian."""

    def __init__(self, problem: Problem, model: Gaussian) -> None:
        self.problem, self.model, blocks = problem, model, problem.blocks
        self.setting = Setting(
            model, problem.shifts, problem.was_missing, problem.curves, problem.centre_means
        )
        small = problem.n * len(problem.shifts) <= KEPT_CELLS or len(blocks) == 1
        small = all(block.points for block in blocks) if problem.curves else small
        self._kept = list(map(self.setting.expected, blocks)) if small else []

    def over(self, function: Callable[[Block, Expected], R]) -> Iterator[R]:
        """For each block and its expected terms."""
        if self._kept:
            return map(function, self.problem.blocks, self._kept)
        return self.problem.over(partial(_with_expected, self.setting, function))

    def predictors(self, beta: Floats) -> list[Predicted] | Partitions:
        """By block. They are kept wherever the blocks are."""
        if stored := self.problem.stored:
            return stored.parts.derived(partial(_stored_predictors, self.setting, beta))[0]
        return [*self.over(partial(_predicted, beta))]

    @cached_property
    def sample(self) -> Expected:
        whole = len(self._kept) == 1
        return self._kept[0] if whole else self.setting.expected(self.problem.sample)

    @cached_property
    def given(self) -> Conditional:
        """Enough for the covariates' information, and for their likelihood unless `stored`."""
        whole = len(self.problem.blocks) == 1 and not self.problem.curves
        return self.sample.given if whole else condition(self.model, self.problem.summary)

    def under(self, problem: Problem) -> "Covariates":
        """The same, for a problem that differs in its priors alone."""
        same = copy.copy(self)
        same.problem = problem
        return same


def _with_expected(setting: Setting, function: Callable[[Block, Expected], R], block: Block) -> R:
    return function(block, setting.expected(block))


def _predicted(beta: Floats, block: Block, expected: Expected) -> Predicted:
    return Predicted(Predictor.of(expected, block.response, beta)[0], block.centres)


def _stored_predictors(
    setting: Setting, beta: Floats, blocks: list[Block]
) -> tuple[list[Predicted], None]:
    return [_predicted(beta, block, setting.expected(block)) for block in blocks], None


def patients_of(block: Block, expected: Expected) -> Conditional:
    """The block's covariates, with one row for each patient."""
    return condition(expected.given.model, block.rows) if expected.points else expected.given


_PARTS: dict[str, Callable[[Outcome | MixedOutcome], Iterable[Any]]] = {
    "value": lambda outcome: (outcome.log_z.sum(), outcome.gradient()),
    "curvature": lambda outcome: (
        (outcome.curvature(),) if isinstance(outcome, Outcome) else outcome.information()
    ),
    "moments": lambda outcome: outcome.moments(),
}


class Fitted:
    """Coefficients, with the family's parameters and the centres' intercepts. It holds no row."""

    def __init__(self, beta: Floats, family: Family, centres: Posterior | None) -> None:
        self.beta, self.family, self.centres = beta, family, centres

    def at_modes(self, block: Block, expected: Expected, averaged: bool = False) -> MixedOutcome:
        """Any patients' likelihood, with their centres' intercepts held at the modes.

        Its derivatives may be `averaged` over what the intercepts might be.
        """
        predictor, reach = Predictor.of(expected, block.response, self.beta)
        offsets = self.centres.modes[block.centres] if self.centres else None
        centres = self.centres.of(np.asarray(block.centres)) if self.centres and averaged else None
        found = predictor.integrals(self.family, offsets)
        return MixedOutcome(block.response, expected, reach, found, self.family, centres)


def _stored_sums(
    wanted: tuple[str, ...], is_plain: bool, at: Fitted, block: Block, expected: Expected
) -> list[Floats]:
    """With the covariates' own moments, and last their log-likelihood, as no summary has those."""
    outcome: Outcome | MixedOutcome
    if is_plain:
        outcome = Outcome(expected, block.sign, at.beta, at.family)
    else:
        outcome = at.at_modes(block, expected, averaged=True)
    given, sums = patients_of(block, expected), [t for n in wanted for t in _PARTS[n](outcome)]
    if wanted[-1] == "moments" and not is_plain:
        sums[-3:] = map(np.add, sums[-3:], given.moments)
    return [*sums, np.array(given.log_likelihood)]


class Evaluation(Fitted):
    """The outcome's penalised log-likelihood at some coefficients, with its derivatives.

    Newton's method needs the curvature, and a joint fit the moments, which may be `wanted` in that
    order. By default only the first is. One that was not costs another pass, if it is needed.
    """

    def __init__(self, covariates: Covariates, beta: Floats, *wanted: str) -> None:
        self.covariates, self.problem = covariates, covariates.problem
        self._only: Outcome | MixedOutcome | None = None
        self._of_covariates: float | None = None
        family, intercepts = self.problem.family, self.problem.intercepts
        self.profile = Profile(family, None, [], 0.0, None, 0.0)
        if intercepts or family.order:
            self.profile = profile(family, intercepts, covariates.predictors(beta))
        super().__init__(beta, self.profile.family, self.profile.centres)
        penalty, sums = self.problem.precision, self._sums("value", *(wanted or ["curvature"]))
        self.log_likelihood = float(sums[0]) + self.profile.log_factor
        self.value = self.log_likelihood - 0.5 * float(penalty @ beta**2)
        self.gradient: Floats = sums[1] - penalty * beta
        split = len(sums) - len(Moments._fields) * ("moments" in wanted)
        self._found = {"curvature": sums[2:split], "moments": sums[split:]}

    @property
    def fitted(self) -> Fitted:
        return Fitted(self.beta, self.family, self.centres)

    def over(self, function: Callable[[Fitted, Block, Expected], R]) -> Iterator[R]:
        """For each block and its expected terms, at these coefficients."""
        return self.covariates.over(partial(function, self.fitted if self.problem.stored else self))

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
        if self.problem.is_plain or self.problem.stored:
            return Moments(*found)
        return Moments(*map(np.add, found, self.covariates.given.moments))

    def at_modes(self, block: Block, expected: Expected, averaged: bool = False) -> MixedOutcome:
        if isinstance(known := self._only, Outcome) and known.expected is expected:
            found = Integrals(known.log_z, np.vstack([np.ones(len(known.log_z)), known.d]), known.d)
            return MixedOutcome(block.response, expected, known.reach, found, self.family)
        return super().at_modes(block, expected, averaged)

    def _sums(self, *wanted: str) -> list[Floats]:
        if self.problem.stored:
            *sums, own = total(self.over(partial(_stored_sums, wanted, self.problem.is_plain)))
            self._of_covariates = float(own)
            return sums
        integrals = iter(self.profile.integrals)

        def terms(block: Block, expected: Expected) -> list[Floats]:
            outcome = self._only or self._outcome(block, expected, next(integrals, None))
            self._only = outcome if len(self.problem.blocks) == 1 else None
            return [term for name in wanted for term in _PARTS[name](outcome)]

        return total(self.covariates.over(terms))

    def _outcome(
        self, block: Block, expected: Expected, found: Integrals | None
    ) -> Outcome | MixedOutcome:
        if self.problem.is_plain:
            return Outcome(expected, block.sign, self.beta, self.family)
        if not found:
            return self.at_modes(block, expected)
        reach = expected.given.times(self.beta[expected.covariates])
        centres = self.centres.of(np.asarray(block.centres)) if self.centres else None
        return MixedOutcome(block.response, expected, reach, found, self.family, centres)

    @property
    def of_covariates(self) -> float:
        """Their own log-likelihood."""
        found = self._of_covariates
        return self.covariates.given.log_likelihood if found is None else found

    @property
    def joint_value(self) -> float:
        """With the covariates' own likelihood and prior."""
        prior = self.problem.prior.log_density(self.covariates.given)
        return self.value + self.of_covariates + prior
