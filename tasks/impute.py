"""Step 4: learn to fill the gaps, and fill them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from expectations.spec import Spec
from expectations.suite import valid_range
from expectations.words import label
from mnar_kernels.arrays import Floats
from mnar_kernels.imputer import Imputer
from mnar_kernels.relations import Relation, reconcile, relations_in_units
from tasks.cells import ABOVE_LIMIT, BELOW_LIMIT
from tasks.encoding import Encoding
from tasks.extract import Extract, Patients
from tasks.mechanisms import Mechanisms
from tasks.methods import fit_imputer
from tasks.storage_types import as_floats

LEVEL = 0.9
# With more than this share of its fills outside the intervals, a method gets a warning.
STRAYING = 0.25

Intervals = dict[str, tuple[Floats, Floats]]


class Filled(NamedTuple):
    """Both are shaped like `Patients.values`."""

    values: Floats
    probability: Floats  # of a filled level


@dataclass(frozen=True)
class Filler:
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


@dataclass(frozen=True)
class Completed:
    filler: Filler
    filled: Filled
    imputed: pa.Table
    cells: pa.Table
    warnings: list[str]


def complete(
    extract: Extract, patients: Patients, training: Patients, mechanisms: Mechanisms
) -> Completed:
    spec = extract.spec
    levels = [column.has_levels for column in spec.modelled.values()]
    relations = relations_in_units(np.where(levels, np.nan, training.values))
    filler = Filler(mechanisms.encoding, fit_imputer(spec, training, mechanisms), relations)
    filled = filler.fill(spec, patients.values)
    imputed = extract.table(filled.values)
    ends = mechanisms.gaussian.interval(mechanisms.encoding.frame(patients.values), LEVEL)
    intervals = {
        column.name: (ends[0][:, span.start], ends[1][:, span.start])
        for column, span in zip(filler.encoding.columns, filler.encoding.spans(), strict=True)
    }
    return Completed(
        filler,
        filled,
        imputed,
        cell_table(extract, filled, imputed, intervals),
        list(_doubts(spec, filler, patients, filled, intervals)),
    )


def _doubts(
    spec: Spec, filler: Filler, patients: Patients, filled: Filled, intervals: Intervals
) -> Iterator[str]:
    method = spec.imputation.method
    if not filler.imputer.converged_:
        yield f"The method {method} did not converge."
    for j, (name, column) in enumerate(spec.modelled.items()):
        gaps = np.isnan(patients.values[:, j])
        if method != "gaussian" and not column.has_levels and gaps.any():
            values, (lower, upper) = filled.values[gaps, j], intervals[name]
            rounding = 0.5 if column.type == "integer" else 1e-9
            outside = np.mean((values < lower[gaps] - rounding) | (values > upper[gaps] + rounding))
            if outside > STRAYING:
                yield (
                    f"{name}: {outside:.0%} of the values that {method} filled in lie outside the"
                    " Gaussian model's 90% intervals. Try `mnar compare` before relying on them."
                )


def cell_table(
    extract: Extract, filled: Filled, imputed: pa.Table, intervals: Intervals
) -> pa.Table:
    """One row for each cell that was filled, or that was set aside and could not be."""
    parts = []
    for j, (name, column) in enumerate(extract.spec.modelled.items()):
        cells = extract.cells[name]
        rows = np.flatnonzero((cells.to_fill & ~np.isnan(filled.values[:, j])) | cells.set_aside)
        part = {
            **extract.row_keys(rows),
            "column": pa.repeat(name, len(rows)),
            "reason": pa.array(cells.reasons).take(cells.reason[rows]),
            **{field: pa.nulls(len(rows), pa.float64()) for field in ("value", "lower", "upper")},
            "label": pa.nulls(len(rows), pa.string()),
            "probability": pa.array(filled.probability[rows, j], pa.float64(), from_pandas=True),
            "original": cells.originals(rows),
        }
        if column.has_levels:
            places = pa.array(filled.values[rows, j], from_pandas=True).cast(pa.int32())
            labels = pa.array([label(level) for level in column.levels or ()], pa.string())
            part["label"] = labels.take(places)
        else:
            stored = as_floats(imputed[name].take(rows).combine_chunks())
            lower, upper = (end[rows] for end in intervals[name])
            # A limit in the cell says more than the model does.
            limit, (floor, _) = cells.read[rows], valid_range(column)
            below, above = cells.reason[rows] == BELOW_LIMIT, cells.reason[rows] == ABOVE_LIMIT
            lower = np.where(
                below,
                np.minimum(lower, max(floor, 0.0)),
                np.where(above, np.maximum(lower, limit), lower),
            )
            upper = np.where(below, limit, upper)
            if column.type == "integer":  # the whole numbers whose rounding cells it reaches
                lower, upper = np.round(lower), np.round(upper)
            ends = {"lower": np.minimum(lower, stored), "upper": np.maximum(upper, stored)}
            for field, values in ({"value": stored} | ends).items():
                part[field] = pa.array(values, from_pandas=True)
        parts.append(pa.table(part))
    return pa.concat_tables(parts)
