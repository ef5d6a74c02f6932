"""Learn to fill the gaps, and fill them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.spec import Spec
from mnar_kernels import GaussianImputer
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.imputer import Imputer
from mnar_kernels.notes import Note
from mnar_kernels.relations import Relation, reconcile, relations_in_units
from tasks.features.encoding import Encoding
from tasks.imputation.cell_table import Gaps, cell_table
from tasks.imputation.censored import LimitModels
from tasks.imputation.mechanisms import Mechanisms
from tasks.imputation.methods import fit_imputer, make_imputer
from tasks.imputation.nesting import Nesting
from tasks.imputation.spreads import quantiles
from tasks.imputation.submodels import Submodel, known_only
from tasks.ingest.cells import OBSERVED
from tasks.ingest.consistency import Completion
from tasks.ingest.extract import Extract, Patients
from tasks.ingest.mending import Likely, Spread, nearest

LEVEL = 0.9
# With more than this share of its fills outside the intervals, a method gets a warning.
STRAYING = 0.25
# A wide table's many small models are slow on few rows, so its partitions may have more cells.
PARTITION_CELLS, PARTITION_ROWS, MOST_CELLS = 1_000_000, 10_000, 3_000_000
NO_VALUE_FITS = "no_value_fits"
_IS_FILLED = pc.field("value").is_valid() | pc.field("label").is_valid()


class Filled(NamedTuple):
    """Both are shaped like `Patients.values`."""

    values: Floats
    probability: Floats  # of a filled level


@dataclass(frozen=True)
class Filler:
    """A fitted imputer, with what turns its features back into the extract's columns."""

    encoding: Encoding
    imputer: Imputer
    relations: list[Relation]  # among the columns of numbers, by position in the spec
    own: dict[str, Submodel["Filler"]] = field(default_factory=dict)
    nesting: Nesting = field(default_factory=Nesting)

    def fill(
        self, spec: Spec, values: Floats, unshifted: Mask | None = None, centres: Any = None
    ) -> Filled:
        """Without the outcome, and each row on its own. The last two are those of `Patients`."""
        imputer, frame = self.imputer, self.encoding.frame(values)
        if isinstance(imputer, GaussianImputer):
            features = imputer.transform(
                frame, unshifted=self.encoding.marks(unshifted), centres=centres
            )
        else:
            features = imputer.transform(frame)
        filled, probability = values.copy(), np.full(values.shape, np.nan, dtype=np.float32)
        columns = list(spec.modelled.values())
        for j, (column, span) in enumerate(
            zip(self.encoding.columns, self.encoding.spans(), strict=True)
        ):
            gaps = np.flatnonzero(np.isnan(values[:, j]) & ~np.isnan(features[:, span.start]))
            if column.classes is None:
                filled[gaps, j] = features[gaps, span.start]
            elif gaps.size:
                chances = column.level_probabilities(features[gaps, span])
                best = _best_level(chances, ordered=columns[j].type == "ordinal")
                filled[gaps, j], probability[gaps, j] = best, chances[np.arange(len(best)), best]
        for own in self.own.values():
            j, gaps = own.target, np.flatnonzero(np.isnan(values[:, own.target]))
            filled[gaps, j] = probability[gaps, j] = np.nan
            if own.model and gaps.size:
                found = own.model.fill(own.spec(spec), *own.part(values, unshifted, gaps, centres))
                filled[gaps, j], probability[gaps, j] = (part[:, -1] for part in found)
        likeliest = filled[:, list(self.nesting.ranked)]
        self.tidied(spec, filled, values)
        for j, before in zip(self.nesting.ranked, likeliest.T, strict=True):
            probability[filled[:, j] != before, j] = np.nan
        return Filled(filled, probability)

    def spread(self, spec: Spec, gaps: Mask, filled: Floats) -> Spread:
        """What `Extract.consistent` may choose among, for the fills that stand in the `gaps`."""

        def likely(name: str, rows: Ints) -> Likely | None:
            if spec.columns[name].has_levels:
                return None
            j = list(spec.modelled).index(name)
            filler, values = self, np.where(gaps[rows], np.nan, filled[rows])
            if (own := self.own.get(name)) and own.model:
                filler, values = own.model, values[:, own.columns]
            X, feature = filler.encoding.frame(values), filler.encoding[name].features[0]
            found = quantiles(filler.imputer, X, [*X].index(feature), centres=filled[rows, j])
            return None if found is None else Likely(found)

        return likely

    def tidied(self, spec: Spec, filled: Floats, values: Floats) -> Floats:
        """In place: keep to values and pairs of levels that can occur, and totals to their sums."""
        gaps, limits = np.isnan(values), self._limits(spec)
        whole = np.array([column.type == "integer" for column in spec.modelled.values()])
        limits[:, whole] = np.ceil(limits[0, whole]), np.floor(limits[1, whole])
        for j in np.flatnonzero(whole).tolist():
            filled[gaps[:, j], j] = np.clip(np.round(filled[gaps[:, j], j]), *limits[:, j])
        for j, column in enumerate(spec.modelled.values()):
            if column.fill_values:
                filled[gaps[:, j], j] = nearest(filled[gaps[:, j], j], column.fill_values)
        later = np.array([column.acts_as == "later" for column in spec.modelled.values()])
        afterwards = [r for r in self.relations if later[r.members].any()]
        beforehand = [r for r in self.relations if not later[r.members].any()]
        reconcile(filled, gaps, beforehand, limits, whole)
        reconcile(filled, gaps & later, afterwards, limits, whole)
        self.nesting.mend(filled, gaps, later)
        return filled

    def _limits(self, spec: Spec) -> Floats:
        margins = self.imputer.margins_
        by_feature = np.tile([[-np.inf], [np.inf]], self.imputer.n_features_in_)
        by_feature[:, margins.scaling.active] = margins.limits
        return by_feature[:, [span.start for span in self.encoding.spans()]]


def _best_level(chances: Floats, *, ordered: bool) -> Ints:
    """The likeliest level, or the median where levels have an order."""
    best: Ints = np.argmax(chances.cumsum(axis=1) >= 0.5 if ordered else chances, axis=1)
    return best


def fit_filler(spec: Spec, training: Patients, mechanisms: Mechanisms) -> Filler:
    """Fit the spec's method to the training patients."""
    imputer = fit_imputer(spec, training, mechanisms)
    own = {name: _own_filler(spec, training, model) for name, model in mechanisms.own.items()}
    relations, nesting = exact_relations(spec, training), Nesting.find(spec, training)
    return Filler(mechanisms.encoding, imputer, relations, own, nesting)


def _own_filler(spec: Spec, training: Patients, own: Submodel[Mechanisms]) -> Submodel[Filler]:
    """A few columns have no low rank to find, so every method but the mean uses the Gaussian."""
    if own.model is None:
        return Submodel(own.columns, None)
    encoding = own.model.encoding
    imputer: Imputer = own.model.gaussian
    if spec.imputation.method == "mean":
        features = encoding.frame(own.patients(training).values)
        imputer = make_imputer("mean", own.spec(spec), encoding, []).fit(features)
    return Submodel(own.columns, Filler(encoding, imputer, []))


def exact_relations(spec: Spec, training: Patients) -> list[Relation]:
    """The totals and copies among the columns of numbers, by position in the spec."""
    levels = [column.has_levels for column in spec.modelled.values()]
    numbers = np.where(levels, np.nan, training.values)
    found = relations_in_units(known_only(spec, numbers))
    later = np.array([column.acts_as == "later" for column in spec.modelled.values()])
    if later.any():  # one later column may follow from known ones, but not from another
        found += [r for r in relations_in_units(numbers) if later[r.members].sum() == 1]
    return found


def partitions(patients: Patients) -> list[Floats]:
    """Blocks of rows. They depend on the table alone, so any number of workers gives one result."""
    cells = max(PARTITION_CELLS, min(PARTITION_ROWS * patients.values.shape[1], MOST_CELLS))
    return np.array_split(patients.values, -(-patients.values.size // cells))


def marked_partitions(patients: Patients) -> list[tuple[Floats, Mask | None, Any]]:
    """`partitions`, each with its part of `Patients.unshifted` and of their centres."""
    ends = np.cumsum([0, *map(len, partitions(patients))]).tolist()
    parts = (patients[first:last] for first, last in pairwise(ends))
    return [(part.values, part.unshifted, part.centres) for part in parts]


def fill_partition(
    spec: Spec,
    filler: Filler,
    mechanisms: Mechanisms,
    values: Floats,
    unshifted: Mask | None = None,
    centres: Any = None,
) -> list[Gaps]:
    """One entry for each modelled column."""
    filled, gaps = filler.fill(spec, values, unshifted, centres), np.isnan(values)
    if not (by_gaussian := isinstance(filler.imputer, GaussianImputer)):
        _borrow_probabilities(filled, mechanisms, values, unshifted)
    ends = _intervals(mechanisms, values, unshifted, centres if by_gaussian else None)
    for own in mechanisms.own.values():
        rows = np.flatnonzero(gaps[:, own.target])
        if own.model and rows.size:
            part = own.part(values, unshifted, rows, centres)
            ends[:, rows, own.target] = _intervals(own.model, *part)[..., -1]
    return [
        Gaps(*(table[gaps[:, j], j] for table in (*filled, *ends))) for j in range(gaps.shape[1])
    ]


def _borrow_probabilities(
    filled: Filled, mechanisms: Mechanisms, values: Floats, unshifted: Mask | None
) -> None:
    """In place: give another method's levels the Gaussian model's calibrated probabilities."""
    encoding = mechanisms.encoding
    columns = enumerate(zip(encoding.columns, encoding.spans(), strict=True))
    levels = [
        (j, c, span) for j, (c, span) in columns if c.classes and c.name not in mechanisms.own
    ]
    if not levels:
        return
    frame, marks = encoding.frame(values), encoding.marks(unshifted)
    features = mechanisms.gaussian.transform(frame, unshifted=marks)
    for j, column, span in levels:
        rows = np.flatnonzero(~np.isnan(filled.probability[:, j]))
        chances = column.level_probabilities(features[rows, span])
        filled.probability[rows, j] = chances[
            np.arange(len(rows)), filled.values[rows, j].astype(int)
        ]


def _intervals(
    mechanisms: Mechanisms, values: Floats, unshifted: Mask | None, centres: Any
) -> Floats:
    """(2, n, columns) the lower and upper ends."""
    encoding = mechanisms.encoding
    ends = mechanisms.gaussian.interval(
        encoding.frame(values), LEVEL, unshifted=encoding.marks(unshifted), centres=centres
    )
    return np.array([end[:, [span.start for span in encoding.spans()]] for end in ends])


@dataclass(frozen=True)
class Completed:
    """The filled table, the table of its filled cells, and any warnings about them."""

    filler: Filler
    imputed: pa.Table
    cells: pa.Table
    warnings: list[Note]

    def filled(self) -> dict[str, tuple[int, Callable[[], Any]]]:
        """By column, how many cells were filled, and a function that gives `fills_in` them."""
        cells = self.cells.select(["column", "value", "label"]).filter(_IS_FILLED)
        counts = {c["values"]: c["counts"] for c in pc.value_counts(cells["column"]).to_pylist()}
        starts = np.cumsum([0, *counts.values()])  # the cells are grouped by column
        return {
            name: (count, partial(fills_in, cells.slice(start, count)))
            for (name, count), start in zip(counts.items(), starts, strict=False)
        }


def fills_in(cells: pa.Table) -> Any:
    """The numbers, or the labels, with which one column's cells were filled."""
    cells = cells.select(["value", "label"]).filter(_IS_FILLED)
    return cells["label" if cells["value"].null_count else "value"].to_numpy()


def assemble(
    extract: Extract,
    filler: Filler,
    parts: list[list[Gaps]],
    limit_models: LimitModels | None = None,
    order: Ints | None = None,
) -> Completed:
    """Join what `fill_partition` gave for each of the `partitions` of the patients in `order`."""
    spec, patients, ends = extract.spec, extract.patients(), []
    if limit_models and patients.limits:
        tails = (0.5 - LEVEL / 2, 0.5 + LEVEL / 2)
        ends = [limit_models.complete(spec, patients, share).values for share in tails]
        patients = limit_models.complete(spec, patients)
    filled, empty = patients.values, np.isnan(patients.values)
    modelled = {
        name: Gaps(*map(np.concatenate, zip(*pieces, strict=True)))
        for name, pieces in zip(spec.modelled, zip(*parts, strict=True), strict=True)
    }
    for j, (name, found) in enumerate(modelled.items()):
        if order is not None:
            as_filed = np.argsort(order[empty[order, j]])
            modelled[name] = found = Gaps(*(field[as_filed] for field in found))
        filled[empty[:, j], j] = found.values
    completion = Completion(spec, extract.cells, filled)
    completion.settle(filler.spread(spec, empty, filled))
    gaps = {}
    for j, (name, found) in enumerate(modelled.items()):
        cells, value = extract.cells[name], filled[:, j]
        # A cell that no imputer filled was deduced, and is certain, unless it is censored.
        chance = np.full(len(value), 1.0 if spec.columns[name].has_levels else np.nan)
        lower, upper = (end[:, j] for end in ends) if ends else (value.copy(), value.copy())
        rows = empty[:, j]
        lower[rows], upper[rows] = found.lower, found.upper
        if narrowed := completion.narrowed.get(name):
            lower[narrowed[0]], upper[narrowed[0]] = narrowed[1]
        chance[rows] = np.where(value[rows] == found.values, found.probability, np.nan)
        fields = np.where(cells.to_fill & ~np.isnan(value), [value, chance, lower, upper], np.nan)
        gaps[name] = Gaps(*fields[:, cells.reason != OBSERVED])
    imputed = extract.table(filled)
    warnings = [*_straying(spec, modelled), *map(_left_empty, completion.emptied)]
    return Completed(filler, imputed, cell_table(extract, gaps, imputed), warnings)


def _left_empty(name: str) -> Note:
    message = (
        "some of its gaps were left empty, as no value within its range or levels agrees with what"
        " those rows have recorded in the columns that rest on it. Check those rows."
    )
    return Note.about(name, message, NO_VALUE_FITS, "warning")


def _straying(spec: Spec, gaps: dict[str, Gaps]) -> Iterator[Note]:
    method = spec.imputation.method
    for name, (values, _, lower, upper) in gaps.items():
        column = spec.columns[name]
        if method != "gaussian" and not (column.has_levels or column.fill_values) and values.size:
            rounding = 0.5 if column.type == "integer" else 1e-9
            outside = np.mean((values < lower - rounding) | (values > upper + rounding))
            if outside > STRAYING:
                message = (
                    f"{outside:.0%} of the values that {method} filled in lie outside the"
                    " Gaussian model's 90% intervals. Try `mnar compare` before relying on them."
                )
                yield Note.about(name, message, "fills_stray", "warning")
