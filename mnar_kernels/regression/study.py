"""One table prepared for any number of models that share its Gaussian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.centres import Numbered
from mnar_kernels.gaussian.centre_means import CentreMeans
from mnar_kernels.gaussian.conditioning import condition
from mnar_kernels.gaussian.fitting import fit_gaussian, free_slopes
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.notes import Note
from mnar_kernels.regression.bending import with_curves
from mnar_kernels.regression.exact import Solution
from mnar_kernels.regression.families import Family
from mnar_kernels.regression.families.logistic import LOGISTIC
from mnar_kernels.regression.problem import Curves, Problem, split
from mnar_kernels.regression.random_intercepts import RandomIntercepts
from mnar_kernels.regression.separation import finite_fit
from mnar_kernels.relations import Relation, find_relations
from mnar_kernels.scaling import Scaling
from mnar_kernels.splines import Spline

# In standard errors: the Gaussian is refitted with the outcome afterwards.
ROUGH = 1.0
# With fewer, the events cannot bear the full model.
EVENTS_PER_COEFFICIENT = 2


@dataclass(frozen=True)
class Study:
    scaling: Scaling
    relations: list[Relation]
    start: Solution  # every allowed coefficient fitted, with the Gaussian that ignores the outcome
    notes: list[Note]
    centres: CentreMeans | None = None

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
        unshifted: Mask | None = None,
        centres: Numbered | None = None,
        measure: Floats | None = None,
        family: Family = LOGISTIC,
        moves: Floats | None = None,
    ) -> "Study":
        scaling = Scaling.fit(X, log)
        Z = scaling.encode(X)
        unshifted = None if unshifted is None else unshifted[:, scaling.active]
        relations = find_relations(Z)
        summary = Rows.summarising(Z)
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
        codes = centres.apart if centres else None
        means = CentreMeans.fit(fit.model, Z, centres) if centres else None
        is_plain = not (summary.batches or centres) and len(Z) > free.sum()
        problem = Problem(
            *split(
                Z,
                event,
                whole=whole,
                unshifted=unshifted,
                centres=codes,
                measure=measure,
                moves=moves,
            ),
            summary,
            np.array([shifts.get(j, 0.0) for j in scaling.active.tolist()]),
            indicators,
            fit.prior,
            np.zeros(len(free)),
            family=family if is_plain else family.guarded(),
        )
        del Z
        if means and codes is not None:
            every = np.minimum(np.arange(codes.max() + 1), len(means.names))
            intercepts = RandomIntercepts(np.zeros(len(every)))
            problem = replace(problem, intercepts=intercepts, centre_means=means.effects[every])
        return cls(scaling, relations, finite_fit(problem, fit.model, free), notes, means)

    def spline(self, k: int) -> Spline | None:
        """For working column k, if it has a coefficient and can bend."""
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
        total = solution.at.log_likelihood
        if not self.relations:
            return total + solution.at.covariates.given.log_likelihood + self._log_jacobian
        for given in solution.at.covariates.patients():
            hidden = given.rows.missing.copy()
            for relation in self.relations:
                hidden[:, relation.column] |= ~given.rows.missing[:, relation.members].any(axis=1)
            total += _log_jacobian(self.scaling, given.rows.values, ~hidden)
            rows = Rows.of(np.where(hidden, np.nan, given.residual))
            total += condition(given.model.centred(), rows).log_likelihood
        return total

    @cached_property
    def _log_jacobian(self) -> float:
        rows = (block.rows for block in self.start.problem.blocks)
        return sum(_log_jacobian(self.scaling, own.values, ~own.missing) for own in rows)


def _distinct(Z: Floats, columns: Sequence[int]) -> Ints:
    """Those columns whose indicator is no linear function of a constant and the earlier ones."""
    kept: list[int] = []
    for j in columns:
        missing = np.isnan(Z[:, [*kept, j]])
        indicators = missing - missing.mean(axis=0)
        if np.linalg.eigvalsh(indicators.T @ indicators)[0] > 1e-6:
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _log_jacobian(scaling: Scaling, Z: Floats, counted: Mask) -> float:
    k = scaling.logged
    logs = (Z[:, k] * scaling.scale[k] + scaling.centre[k])[counted[:, k]]
    return -float(counted.sum(axis=0) @ np.log(scaling.scale) + logs.sum())
