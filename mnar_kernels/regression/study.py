"""One table prepared for any number of models that share its Gaussian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.centres import Numbered
from mnar_kernels.gaussian.centre_means import CentreMeans, Residuals
from mnar_kernels.gaussian.conditioning import Gaussian, condition
from mnar_kernels.gaussian.fitting import fit_gaussian, free_slopes
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.notes import Note
from mnar_kernels.partitions import DesignMatrix
from mnar_kernels.regression.bending import with_curves
from mnar_kernels.regression.evaluation import patients_of
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.families import Family
from mnar_kernels.regression.families.logistic import LOGISTIC
from mnar_kernels.regression.likelihood import Expected
from mnar_kernels.regression.long_table import stored_blocks, survey
from mnar_kernels.regression.problem import Block, Curves, Problem, split
from mnar_kernels.regression.random_intercepts import RandomIntercepts
from mnar_kernels.regression.separation import finite_fit
from mnar_kernels.relations import Relation, find_relations
from mnar_kernels.scaling import Scaling
from mnar_kernels.splines import Spline

# In standard errors: the Gaussian is refitted with the outcome afterwards.
ROUGH = 1.0
# With fewer, the events cannot bear the full model.
EVENTS_PER_COEFFICIENT = 2


class Near(NamedTuple):
    """An earlier fit, to much the same rows and terms."""

    scaling: Scaling
    model: Gaussian
    beta: Floats

    def suits(self, scaling: Scaling) -> bool:
        """On any other scale its Gaussian would break the exact relations between columns."""
        own = self.scaling
        return np.array_equal(own.active, scaling.active) and np.allclose(
            [own.centre, own.scale], [scaling.centre, scaling.scale], rtol=1e-9, atol=0
        )


@dataclass(frozen=True)
class Study:
    scaling: Scaling
    relations: list[Relation]
    start: Solution  # every allowed coefficient fitted, with the Gaussian that ignores the outcome
    notes: list[Note]
    centres: CentreMeans | None = None
    centre_rows: Ints = field(default_factory=lambda: np.zeros(0, np.intp))

    @classmethod
    def prepare(
        cls,
        X: Floats | DesignMatrix,
        event: Mask,
        *,
        names: Sequence[object],
        covariates: Sequence[int],
        mnar: Sequence[int],
        was_missing: Sequence[int],
        shifts: Mapping[int, float],
        log: Sequence[int],
        whole: bool,
        unshifted: Mask | None = None,
        centres: Numbered | None = None,
        measure: Floats | None = None,
        family: Family = LOGISTIC,
        moves: Any = None,
        near: Near | None = None,
    ) -> "Study":
        codes, stored, weights = centres.apart if centres else None, None, None
        if isinstance(X, DesignMatrix):
            scaling, Z, weights, _, relations = found = survey(X, log)
            stored, sample = stored_blocks(X, found, event, codes, measure, moves)
        else:
            scaling = Scaling.fit(X, log)
            Z = scaling.encode(X)
            relations = find_relations(Z)
        summary = Rows.summarising(Z, weights)
        fit = fit_gaussian(summary, relations, ROUGH)
        tilted = scaling.among_active([j for j in mnar if j not in shifts])
        fit = free_slopes(summary, fit, tilted, ROUGH)
        indicators = _distinct(Z, scaling.among_active(was_missing))
        allowed = np.isin(scaling.active, covariates)
        working = [names[j] for j in scaling.active]
        notes = scaling.notes(names) + fit.notes
        for relation in relations:
            if allowed[relation.members].all():
                allowed[relation.column] = False
                notes.append(relation.note(working, "It has no coefficient of its own."))
        free = np.concatenate([[True], allowed, np.ones(len(indicators), dtype=bool)])
        blocks: list[Block] = []
        if not stored:
            marks = None if unshifted is None else unshifted[:, scaling.active]
            blocks, sample = split(
                Z, event, whole=whole, unshifted=marks, centres=codes, measure=measure, moves=moves
            )
        is_plain = not (summary.batches or centres) and len(X) > free.sum()
        problem = Problem(
            blocks,
            sample,
            summary,
            np.array([shifts.get(j, 0.0) for j in scaling.active.tolist()]),
            indicators,
            fit.prior,
            np.zeros(len(free)),
            family=family if is_plain else family.guarded(),
            stored=stored,
        )
        residuals = Residuals.of(fit.model, Z) if centres else None
        del Z
        fitted = partial(finite_fit, model=fit.model, free=free)
        if near and near.suits(scaling) and not tilted:
            fitted = partial(finite_fit, model=near.model, free=free, near=near.beta)
        if not (centres and residuals):
            return cls(scaling, relations, fitted(problem), notes)
        sums = sum(problem.over(partial(_centre_sums, residuals, centres.names)))
        means, rows = (
            CentreMeans.of_sums(centres.names, np.asarray(sums)),
            np.bincount(centres.apart),
        )
        every = np.minimum(np.arange(len(rows)), len(means.names))
        intercepts = RandomIntercepts(np.zeros(len(rows)))
        problem = replace(problem, intercepts=intercepts, centre_means=means.effects[every])
        return cls(scaling, relations, fitted(problem), notes, means, rows)

    def spline(self, k: int) -> Spline | None:
        """For working column k, if it has a coefficient and can bend."""
        if stored := self.start.problem.stored:
            seen = stored.even[~np.isnan(stored.even[:, k]), k]
        else:
            rows = [block.rows for block in self.start.problem.blocks]
            seen = np.concatenate([own.values[~own.missing[:, k], k] for own in rows])
        return Spline.fit(np.sort(seen), k, self.scaling) if self.start.free[1 + k] else None

    def bent(self, splines: list[Spline]) -> "Study":
        """The same, with further terms for these columns."""
        if not splines:
            return self
        problem, model = self.start.problem, self.start.model
        free = np.r_[self.start.free, np.ones(sum(spline.size for spline in splines), dtype=bool)]
        problem = replace(with_curves(problem, Curves(splines, model)), penalty=np.zeros(len(free)))
        # Finding out just which terms separate would cost far more with the points than without.
        crowded = problem.fewer < EVENTS_PER_COEFFICIENT * (free.sum() - 1)
        return replace(self, start=finite_fit(problem, model, free, all_terms=crowded))

    def log_likelihood(self, solution: Solution) -> float:
        """Of the outcomes and observed covariates, in the data's units.

        A cell that follows from the rest of its row adds nothing.
        """
        at = solution.at
        if not self.relations:
            return at.log_likelihood + at.of_covariates + self._log_jacobian
        parts = at.covariates.over(partial(_without_derived, self.scaling, self.relations))
        return at.log_likelihood + sum(parts)

    @cached_property
    def _log_jacobian(self) -> float:
        return sum(self.start.problem.over(partial(_log_jacobian, self.scaling)))


def _centre_sums(residuals: Residuals, names: list[Any], block: Block) -> Floats:
    return residuals.sums(block.table, Numbered(names, np.asarray(block.centres)))


def _without_derived(
    scaling: Scaling, relations: list[Relation], block: Block, expected: Expected
) -> float:
    """The covariates' log-likelihood in the data's units."""
    given = patients_of(block, expected)
    hidden = given.rows.missing.copy()
    for relation in relations:
        hidden[:, relation.column] |= ~given.rows.missing[:, relation.members].any(axis=1)
    rows = Rows.of(np.where(hidden, np.nan, given.residual))
    own = condition(given.model.centred(), rows).log_likelihood
    return own + _log_jacobian(scaling, block, ~hidden)


def _distinct(Z: Floats, columns: Sequence[int]) -> Ints:
    """Those columns whose indicator is no linear function of a constant and the earlier ones."""
    kept: list[int] = []
    for j in columns:
        missing = np.isnan(Z[:, [*kept, j]])
        indicators = missing - missing.mean(axis=0)
        if np.linalg.eigvalsh(indicators.T @ indicators)[0] > 1e-6:
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _log_jacobian(scaling: Scaling, block: Block, counted: Mask | None = None) -> float:
    k, Z = scaling.logged, block.rows.values
    counted = ~block.rows.missing if counted is None else counted
    logs = (Z[:, k] * scaling.scale[k] + scaling.centre[k])[counted[:, k]]
    return -float(counted.sum(axis=0) @ np.log(scaling.scale) + logs.sum())
