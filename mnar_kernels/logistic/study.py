"""One table prepared for any number of logistic models that share its Gaussian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.gaussian.conditioning import condition
from mnar_kernels.gaussian.fitting import fit_gaussian, free_slopes
from mnar_kernels.gaussian.patterns import Rows
from mnar_kernels.logistic.exact import Solution
from mnar_kernels.logistic.likelihood import Problem
from mnar_kernels.logistic.separation import finite_fit
from mnar_kernels.relations import Relation, find_relations
from mnar_kernels.scaling import Scaling

# In standard errors: the Gaussian is refitted with the outcome afterwards.
ROUGH = 1.0


@dataclass(frozen=True)
class Study:
    scaling: Scaling
    relations: list[Relation]
    start: Solution  # every allowed coefficient fitted, with the Gaussian that ignores the outcome
    redundant: Mask  # (n, p) observed cells that follow from the rest of their row
    log_jacobian: float  # from the working scale to the data's units
    notes: list[str]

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
    ) -> "Study":
        scaling = Scaling.fit(X, log)
        Z = scaling.encode(X)
        relations = find_relations(Z)
        summary = Rows.summarising(Z)
        fit = fit_gaussian(summary, relations, ROUGH)
        tilted = scaling.among_active([j for j in mnar if j not in shifts])
        fit = free_slopes(summary, fit, tilted, ROUGH)
        rows = Rows.of(Z)
        indicators = _distinct(rows.missing, scaling.among_active(was_missing))
        allowed = np.isin(scaling.active, covariates)
        working = [names[j] for j in scaling.active]
        notes = scaling.notes(names) + fit.notes
        redundant = np.zeros(Z.shape, dtype=bool)
        for relation in relations:
            redundant[:, relation.column] = ~rows.missing[:, relation.members].any(axis=1)
            if allowed[relation.members].all():
                allowed[relation.column] = False
                notes.append(f"{relation.note(working)} It has no coefficient of its own.")
        free = np.concatenate([[True], allowed, np.ones(len(indicators), dtype=bool)])
        problem = Problem(
            rows,
            np.where(event, 1.0, -1.0),
            np.array([shifts.get(j, 0.0) for j in scaling.active.tolist()]),
            indicators,
            fit.prior,
            np.zeros(len(free)),
        )
        start = finite_fit(problem, problem.expect(fit.model), free)
        jacobian = _log_jacobian(scaling, rows.values, ~rows.missing & ~redundant)
        return cls(scaling, relations, start, redundant, jacobian, notes)

    def log_likelihood(self, solution: Solution) -> float:
        """Of the outcomes and observed covariates. A redundant cell adds nothing."""
        given = solution.outcome.expected.given
        if self.relations:
            hidden = given.rows.missing | self.redundant
            given = condition(
                given.model.centred(), Rows.of(np.where(hidden, np.nan, given.residual))
            )
        return solution.outcome.log_likelihood + given.log_likelihood() + self.log_jacobian


def _distinct(missing: Mask, columns: Sequence[int]) -> Ints:
    """Those columns whose indicator is no linear function of a constant and the earlier ones."""
    kept: list[int] = []
    for j in columns:
        indicators = missing[:, [*kept, j]] - missing[:, [*kept, j]].mean(axis=0)
        if np.linalg.eigvalsh(indicators.T @ indicators)[0] > 1e-6:
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _log_jacobian(scaling: Scaling, Z: Floats, counted: Mask) -> float:
    k = scaling.logged
    logs = (Z[:, k] * scaling.scale[k] + scaling.centre[k])[counted[:, k]]
    return -float(counted.sum(axis=0) @ np.log(scaling.scale) + logs.sum())
