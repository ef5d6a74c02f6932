"""A long extract's patients: the flow holds their outcomes and a sample, and the shelf the rest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.spec import ColumnSpec, Spec
from mnar_kernels.arrays import Floats, Ints, Mask
from mnar_kernels.parts import LongTable, total
from tasks.imputation.censored import LimitModels, fit_limit_models
from tasks.ingest.cells import Cells
from tasks.ingest.extract import Design, Extract, Patients, Whole
from tasks.ingest.readers.source import joined
from tasks.parted.dealing import Dealt, Layout
from tasks.parted.shelf import Shelved

R = TypeVar("R")
# The sample is topped up to so many rows of each level and kind of cell, and of a column's values.
LEAST_OF_A_KIND, LEAST_VALUES = 10, 200


@dataclass(frozen=True, kw_only=True)
class LongPatients(Patients):
    """`values` has no columns. Rows can only be picked in their own order."""

    parts: Shelved  # each is `Patients`
    part: Ints  # (n,) each patient's
    place: Ints  # (n,) within it
    whole_sample: Patients
    in_sample: Ints = field(repr=False)  # (n,) each patient's place there, or -1

    def __getitem__(self, rows: Ints | Mask | slice) -> "LongPatients":
        places = {name: getattr(self, name)[rows] for name in ("part", "place", "in_sample")}
        return replace(self, **vars(super().__getitem__(rows)), **places)

    @cached_property
    def sample(self) -> Patients:
        rows = np.sort(self.in_sample[self.in_sample >= 0])
        return self.whole_sample if len(rows) == len(self.whole_sample) else self.whole_sample[rows]

    def by_part(self, function: Callable[[Patients], R]) -> Iterator[R]:
        parts, rows = self.rows_by_part()
        return parts.map([partial(_for_rows, function, self.place[own]) for own in rows])

    def by_row(self, function: Callable[[Patients], Any]) -> Any:
        found = np.concatenate([*self.by_part(function)])
        found[np.concatenate(self.rows_by_part()[1])] = found.copy()
        return found

    def design(self, function: Design) -> tuple[LongTable, None]:
        parts, rows = self.rows_by_part()
        readers = [partial(_for_rows, partial(_matrix, function), self.place[own]) for own in rows]
        return LongTable([*function(self.whole_sample[:1])[0]], rows, parts, readers), None

    def rows_by_part(self) -> tuple[Shelved, list[Ints]]:
        """The parts that have any of these patients, and which ones each has."""
        sizes = np.bincount(self.part)
        order = np.argsort(self.part, kind="stable").astype(self.place.dtype)
        rows = np.split(order, np.cumsum(sizes[sizes > 0])[:-1])
        return self.parts.only(np.flatnonzero(sizes).tolist()), rows


def _for_rows(function: Callable[[Patients], R], rows: Ints, part: Patients) -> R:
    return function(part if len(rows) == len(part) else part[rows])


def _matrix(function: Design, patients: Patients) -> tuple[Floats, Mask | None]:
    frame, marks = function(patients)
    return np.ascontiguousarray(frame.to_numpy()), marks


@dataclass(frozen=True)
class Reader:
    """Takes some stored rows of a long extract as the whole of it would be taken."""

    spec: Spec
    whole: Whole | None
    limit_models: LimitModels

    def __call__(self, table: pa.Table, first_row: int = 0) -> tuple[Extract, Patients]:
        extract = replace(Extract.understand(table, self.spec, first_row), whole=self.whole)
        return extract, self.limit_models.complete(self.spec, extract.patients())


def long_patients(dealt: Dealt, extract: Extract) -> tuple[Reader, LongPatients, dict[str, float]]:
    """With each column's share of gaps among the patients to whom it applies."""
    spec, layout, order = extract.spec, dealt.layout, dealt.order
    work = {name: partial(_lacking, column, layout) for name, column in spec.modelled.items()}
    added = np.unique(np.concatenate([*extract.by_column(work).values()]))
    stored = joined(dealt.source.path, [dealt.first_part(), *dealt.rows(added)])
    sample = replace(Extract.understand(stored, spec), whole=extract.whole).patients()
    reader = Reader(spec, extract.whole, fit_limit_models(spec, sample))
    parts, counts = dealt.parts.derived(partial(_patients, reader))
    place, part = np.divmod(np.arange(len(order), dtype=order.dtype), layout.count)
    in_sample = np.full_like(place, -1)
    in_sample[np.r_[np.flatnonzero(part == 0), added]] = np.arange(len(sample))
    outcome, time = extract.outcomes()
    centres: pd.Categorical | None = extract.centres.keys[order] if extract.centres else None
    patients = LongPatients(
        np.zeros((len(order), 0)),
        outcome[order],
        centres=centres,
        time=None if time is None else time[order],
        logs_outcome=spec.logs_outcome,
        rows=order,
        parts=parts,
        part=part.astype(np.min_scalar_type(layout.count)),
        place=place,
        whole_sample=reader.limit_models.complete(spec, sample),
        in_sample=in_sample,
    )
    gaps, applying = total(counts)
    return reader, patients, dict(zip(spec.modelled, gaps / np.maximum(applying, 1), strict=True))


def _lacking(column: ColumnSpec, layout: Layout, cells: Cells) -> Ints:
    """The ranks of rows with what the sample has too little of, such as a rare level."""
    sampled = (ranks := layout.ranks()) % layout.count == 0
    values, gaps, censored = cells.trusted, cells.to_fill, cells.censored
    kinds = [(~np.isnan(values), LEAST_VALUES)]
    kinds += [(own, LEAST_OF_A_KIND) for own in (gaps & ~censored, gaps & censored, cells.idle)]
    if levels := column.levels:
        seen = values[sampled & ~np.isnan(values)].astype(int)
        rare = np.flatnonzero(np.bincount(seen, minlength=len(levels)) < LEAST_OF_A_KIND)
        rows = np.flatnonzero(np.isin(values, rare))
        by_level = [rows[values[rows] == level] for level in rare]
    else:
        by_level = []
    found = [_topping_up(ranks[own], sampled[own], LEAST_OF_A_KIND) for own in by_level]
    found += [
        _topping_up(ranks[own], sampled[own], least)
        for own, least in kinds
        if np.count_nonzero(own & sampled) < least
    ]
    return np.concatenate([np.zeros(0, np.intp), *found])


def _topping_up(ranks: Ints, sampled: Mask, least: int) -> Ints:
    return np.sort(ranks[~sampled])[: max(least - int(sampled.sum()), 0)]


def _patients(reader: Reader, table: pa.Table) -> tuple[Patients, tuple[Ints, Ints]]:
    patients = reader(table)[1]
    gaps, applying = np.isnan(patients.values).sum(axis=0), np.full(len(reader.spec.modelled), 0)
    applying += len(patients)
    for j, exempt in patients.exempt.items():
        gaps[j], applying[j] = np.isnan(patients.values[~exempt, j]).sum(), np.sum(~exempt)
    return patients, (gaps, applying)
