"""Learn to fill the gaps, and fill them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels.arrays import Floats
from mnar_kernels.imputer import Imputer
from mnar_kernels.notes import Note
from mnar_kernels.relations import Relation, reconcile, relations_in_units
from tasks.features.encoding import Encoding
from tasks.imputation.cell_table import Gaps, cell_table
from tasks.imputation.mechanisms import Mechanisms
from tasks.imputation.methods import fit_imputer
from tasks.ingest.extract import Extract, Patients

LEVEL = 0.9
# With more than this share of its fills outside the intervals, a method gets a warning.
STRAYING = 0.25
PARTITION_CELLS = 1_000_000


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

    def fill(self, spec: Spec, values: Floats) -> Filled:
        """Without the outcome, and each row on its own."""
        features = np.asarray(self.imputer.transform(self.encoding.frame(values)))
        filled, probability = values.copy(), np.full(values.shape, np.nan, dtype=np.float32)
        for j, (column, span) in enumerate(
            zip(self.encoding.columns, self.encoding.spans(), strict=True)
        ):
            gaps = np.flatnonzero(np.isnan(values[:, j]) & ~np.isnan(features[:, span.start]))
            if column.classes is None:
                filled[gaps, j] = features[gaps, span.start]
            elif gaps.size:
                chances = column.level_probabilities(features[gaps, span])
                filled[gaps, j], probability[gaps, j] = chances.argmax(axis=1), chances.max(axis=1)
        return Filled(self.tidied(spec, filled, values), probability)

    def tidied(self, spec: Spec, filled: Floats, values: Floats) -> Floats:
        """Round whole numbers, in place, and keep totals equal to the sums of their parts."""
        gaps, limits = np.isnan(values), self._limits(spec)
        whole = np.array([column.type == "integer" for column in spec.modelled.values()])
        limits[:, whole] = np.ceil(limits[0, whole]), np.floor(limits[1, whole])
        for j in np.flatnonzero(whole):
            filled[gaps[:, j], j] = np.clip(np.round(filled[gaps[:, j], j]), *limits[:, j])
        reconcile(filled, gaps, self.relations, limits, whole)
        return filled

    def _limits(self, spec: Spec) -> Floats:
        margins = self.imputer.margins_
        by_feature = np.tile([[-np.inf], [np.inf]], self.imputer.n_features_in_)
        by_feature[:, margins.scaling.active] = margins.limits
        return by_feature[:, [span.start for span in self.encoding.spans()]]


def fit_filler(spec: Spec, training: Patients, mechanisms: Mechanisms) -> Filler:
    """Fit the spec's method to the training patients."""
    imputer = fit_imputer(spec, training, mechanisms)
    return Filler(mechanisms.encoding, imputer, exact_relations(spec, training))


def exact_relations(spec: Spec, training: Patients) -> list[Relation]:
    """The totals and copies among the columns of numbers, by position in the spec."""
    levels = [column.has_levels for column in spec.modelled.values()]
    return relations_in_units(np.where(levels, np.nan, training.values))


def partitions(patients: Patients) -> list[Floats]:
    """Blocks of rows. They depend on the table alone, so any number of workers gives one result."""
    return np.array_split(patients.values, -(-patients.values.size // PARTITION_CELLS))


def fill_partition(
    spec: Spec, filler: Filler, mechanisms: Mechanisms, values: Floats
) -> list[Gaps]:
    """One entry for each modelled column."""
    filled, gaps = filler.fill(spec, values), np.isnan(values)
    lower, upper = mechanisms.gaussian.interval(mechanisms.encoding.frame(values), LEVEL)
    return [
        Gaps(
            *(
                t[gaps[:, j]]
                for t in (filled.values[:, j], filled.probability[:, j], lower[:, k], upper[:, k])
            )
        )
        for j, k in enumerate(span.start for span in filler.encoding.spans())
    ]


@dataclass(frozen=True)
class Completed:
    """The filled table, the table of its filled cells, and any warnings about them."""

    filler: Filler
    imputed: pa.Table
    cells: pa.Table
    warnings: list[Note]


def assemble(extract: Extract, filler: Filler, parts: list[list[Gaps]]) -> Completed:
    """Join what `fill_partition` gave for each of the `partitions`, in their order."""
    spec, filled = extract.spec, extract.patients().values
    by_column = zip(spec.modelled, zip(*parts, strict=True), strict=True)
    gaps = {
        name: Gaps(*map(np.concatenate, zip(*pieces, strict=True))) for name, pieces in by_column
    }
    for column, found in zip(filled.T, gaps.values(), strict=True):
        column[np.isnan(column)] = found.values
    imputed = extract.table(filled)
    return Completed(
        filler, imputed, cell_table(extract, gaps, imputed), list(_straying(spec, gaps))
    )


def _straying(spec: Spec, gaps: dict[str, Gaps]) -> Iterator[Note]:
    method = spec.imputation.method
    for name, (values, _, lower, upper) in gaps.items():
        column = spec.columns[name]
        if method != "gaussian" and not column.has_levels and values.size:
            rounding = 0.5 if column.type == "integer" else 1e-9
            outside = np.mean((values < lower - rounding) | (values > upper + rounding))
            if outside > STRAYING:
                message = (
                    f"{outside:.0%} of the values that {method} filled in lie outside the"
                    " Gaussian model's 90% intervals. Try `mnar compare` before relying on them."
                )
                yield Note.about(name, message, "fills_stray", "warning")
