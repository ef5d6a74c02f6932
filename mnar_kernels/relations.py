"""Finds columns that are a linear function of others, such as a total score and its parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.interruption import checkpoint
from mnar_kernels.notes import Note
from mnar_kernels.samples import FOR_EXACT_RELATIONS, sample_of
from mnar_kernels.scaling import Scaling

# A residual below this many SDs is rounding.
EXACT = 1e-3
MAX_PARENTS = 40
SPARE_ROWS = 8
ROUNDS = 4
TRIALS = 60
MAX_NAMED = 12


@dataclass(frozen=True)
class Relation:
    """column = intercept + weights · parents, in `share` of the rows that have them all."""

    column: int
    parents: Ints
    weights: Floats
    intercept: float
    share: float = 1.0

    @property
    def members(self) -> list[int]:
        return [self.column, *self.parents.tolist()]

    def residuals(self, X: Floats) -> Floats:
        return X[:, self.column] - self.intercept - X[:, self.parents] @ self.weights

    def in_units(self, active: Ints, centre: Floats, scale: Floats) -> "Relation":
        """The relation among the columns that `active` picked, before they were standardised."""
        weights = self.weights * scale[self.column] / scale[self.parents]
        intercept = centre[self.column] + scale[self.column] * self.intercept
        intercept -= weights @ centre[self.parents]
        return Relation(
            int(active[self.column]), active[self.parents], weights, float(intercept), self.share
        )

    def note(self, names: Sequence[object], consequence: str = "") -> Note:
        """The relation in a sentence, followed by any `consequence`."""
        name = str(names[self.column])
        text = f"{name} is {self.in_words(names)}. {consequence}".strip()
        return Note(text, "exact_function", column=name)

    def in_words(self, names: Sequence[object]) -> str:
        """What the column is, to follow its name and "is"."""
        parents = ", ".join(str(names[j]) for j in self.parents[:MAX_NAMED])
        if len(self.parents) > MAX_NAMED:
            parents += f" and {len(self.parents) - MAX_NAMED} more"
        where = "" if self.share == 1 else f" in {min(self.share, 0.99):.0%} of rows"
        return f"an exact function of {parents}{where}"


def find_relations(Z: Floats, min_share: float = 1.0) -> list[Relation]:
    """Relations among standardised columns. No relation uses the column of an earlier one.

    With `min_share` below 1, a relation that some rows break is found too.
    """
    sample = sample_of(Z, FOR_EXACT_RELATIONS)
    if Z.shape[1] < 2 or (min_share == 1 and _plainly_independent(sample)):
        return []
    observed = ~np.isnan(sample)
    filled = np.where(observed, sample, 0.0)
    counts = observed.T.astype(float) @ observed
    cross = filled.T @ filled / np.sqrt(np.outer(*2 * [np.maximum(counts.diagonal(), 1)]))
    pool, found = list(range(Z.shape[1])), []
    pending = pool.copy()
    precision = None
    while pending and len(pool) > 1:
        if precision is None:
            precision = np.linalg.inv(cross[np.ix_(pool, pool)] + 0.01 * np.eye(len(pool)))
        target = pending.pop()
        ranked = np.array(pool)[np.argsort(-np.abs(precision[pool.index(target)]))]
        relation = _search(sample, observed, target, ranked[ranked != target], min_share)
        if relation := relation and _confirm(Z, relation.members, min_share):
            found.append(relation)
            pool.remove(relation.column)
            pending = [j for j in [*pending, target] if j != relation.column]
            precision = None
    return found


def relations_in_units(X: Floats, min_share: float = 1.0) -> list[Relation]:
    """As `find_relations`, for columns on any scale."""
    if min_share == 1 and _plainly_independent(_standardised(sample_of(X, FOR_EXACT_RELATIONS))):
        return []
    scaling = Scaling.fit(X)
    found = find_relations(scaling.encode(X), min_share)
    return [r.in_units(scaling.active, scaling.centre, scaling.scale) for r in found]


def _standardised(sample: Floats) -> Floats:
    """A column that does not vary here stays, as zeros, so that nothing is concluded about it."""
    scaling, Z = Scaling.fit(sample), np.zeros(sample.shape)
    Z[:, scaling.active] = scaling.encode(sample)
    return Z


def _plainly_independent(sample: Floats) -> bool:
    complete = sample[~np.isnan(sample).any(axis=1)]
    if len(complete) < sample.shape[1] + SPARE_ROWS:
        return False
    return bool(
        np.linalg.eigvalsh(np.atleast_2d(np.cov(complete.T))).min(initial=1) > 10 * EXACT**2
    )


def _search(
    sample: Floats, observed: Mask, target: int, ranked: Ints, min_share: float
) -> Relation | None:
    """Where too few rows have every candidate, the weaker ones make way for those not yet tried."""
    for _ in range(ROUNDS):
        parents = _with_enough_rows(observed, target, ranked)
        relation = _propose(sample, target, parents, min_share)
        if relation or len(parents) in (0, len(ranked)):
            return relation
        design, y = _regression(sample, target, parents)
        solution, errors = _least_squares(design, y, np.arange(len(y)))
        if errors.std() > 0.3:
            break
        strongest = parents[np.argsort(-np.abs(solution[1:]))][: 2 * len(parents) // 3]
        others = parents[~np.isin(parents, strongest)]
        ranked = np.concatenate([strongest, ranked[len(parents) :], others])
    return None


def _regression(Z: Floats, target: int, parents: Ints) -> tuple[Floats, Floats]:
    """The design, with its constant first, and the response, on the rows that have them all."""
    table = Z[:, [target, *parents]]
    table = table[~np.isnan(table).any(axis=1)]
    return np.column_stack([np.ones(len(table)), table[:, 1:]]), table[:, 0]


def _with_enough_rows(observed: Mask, target: int, ranked: Ints) -> Ints:
    """The longest run of likely parents that is often enough observed beside the target."""
    ranked = ranked[:MAX_PARENTS]
    rows = np.logical_and.accumulate(observed[observed[:, target]][:, ranked], axis=1).sum(axis=0)
    return ranked[rows >= 2 * np.arange(1, len(ranked) + 1) + SPARE_ROWS]


def _propose(Z: Floats, target: int, parents: Ints, min_share: float) -> Relation | None:
    """Least squares, trimmed where some rows may break the relation."""
    checkpoint()
    design, y = _regression(Z, target, parents)
    if not parents.size or len(y) < len(parents) + SPARE_ROWS:
        return None
    kept = np.ones(len(y), dtype=bool)
    solution, errors = _least_squares(design, y, kept)
    if min_share < 1 and EXACT < errors.std() < 0.6:
        kept = _likely_obeying(design, y, min_share)
        for _ in range(5):
            solution, errors = _least_squares(design, y, kept)
            kept = errors <= max(float(np.quantile(errors, min_share)), EXACT)
    if np.sqrt(np.mean(errors[kept] ** 2)) >= EXACT:
        return None
    needed = np.abs(solution[1:]) > 5 * EXACT
    share = float(np.mean(errors < 10 * EXACT))
    if not needed.any() or y[kept].std() < 0.1:
        return None
    # Rows of a coarse column agree with another's by chance.
    if share < 1 and len(np.unique(y[kept])) < 4:
        return None
    return Relation(target, parents[needed], solution[1:][needed], float(solution[0]), share)


def _least_squares(design: Floats, y: Floats, kept: Mask | Ints) -> tuple[Floats, Floats]:
    part = design[kept]
    solution = np.linalg.lstsq(part.T @ part, part.T @ y[kept], rcond=1e-11)[0]
    return solution, np.abs(y - design @ solution)


def _likely_obeying(design: Floats, y: Floats, share: float) -> Mask:
    """RANSAC: among small random sets of rows, some hold none that break the relation."""
    sets = np.random.default_rng(0).integers(len(y), size=(TRIALS, design.shape[1] + SPARE_ROWS))
    trials = (_least_squares(design, y, rows)[1] for rows in sets)
    errors = min(trials, key=lambda e: float(np.quantile(e[:FOR_EXACT_RELATIONS], share)))
    return errors <= np.quantile(errors, share)


def _confirm(Z: Floats, members: list[int], min_share: float) -> Relation | None:
    """Refit on all rows, solved for the total where there is one, or else the last column."""
    ordered = np.sort(members)
    relation = _propose(Z, int(ordered[-1]), ordered[:-1], min_share)
    if relation and len(relation.parents) > 1 and np.sum(relation.weights > 0) == 1:
        total = int(relation.parents[relation.weights > 0][0])
        return _propose(Z, total, ordered[ordered != total], min_share)
    return relation


def reconcile(
    X: Floats, missing: Mask, relations: Sequence[Relation], limits: Floats, whole: Mask
) -> None:
    """Move filled cells, in place, until the relations hold as nearly as their columns allow.

    `limits` is (2, p) lower and upper bounds; `whole` marks the columns of whole numbers.
    """
    for relation in reversed(relations):
        for j, weight in zip(relation.members, [-1.0, *relation.weights], strict=True):
            rows = np.flatnonzero(missing[:, j] & ~np.isnan(X[:, relation.members]).any(axis=1))
            moved = X[rows, j] + relation.residuals(X[rows]) / weight
            X[rows, j] = np.clip(np.round(moved) if whole[j] else moved, *limits[:, j])


def pairwise_correlation(X: Floats, min_rows: int) -> Floats:
    """(p, p) over the rows that have both columns, and zero where there are too few of those."""
    seen, X = 1.0 * ~np.isnan(X), np.nan_to_num(X)
    count = np.maximum(seen.T @ seen, 1)
    mean = X.T @ seen / count
    variance = np.maximum((X**2).T @ seen / count - mean**2, 1e-9)
    correlation = (X.T @ X / count - mean * mean.T) / np.sqrt(variance * variance.T)
    return np.where(count >= min_rows, correlation, 0.0)
