"""One column of an SPSS, Stata or SAS file: what its values mean, and how they are written."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.words import NOT_APPLICABLE_WORDS, key, says_no_amount
from mnar_kernels.notes import Note
from tasks.ingest.readers.stored_dates import LEAST_DATES, Conversion, Meaning, meaning_of
from tasks.ingest.readers.value_labels import read_labels, text_of

# A column is judged by this many of its lowest values and of its highest, and by any special ones.
END_VALUES = 10_000


@dataclass(frozen=True)
class Variable:
    """What the file's header says about a column."""

    name: str
    stored: str  # string, float, double, int8, int16 or int32
    width: int  # in bytes, if it is a double; SAS may cut off the last ones
    labels: dict[Any, str]
    missing_ranges: list[tuple[Any, Any]]  # SPSS's; Stata and SAS write a letter in the cell
    nominal: bool
    meaning: Meaning | None  # if it is to be read as dates or times
    numeric: bool  # whether the spec asks for numbers

    @classmethod
    def of(cls, name: str, kind: str, meta: Any, *, numeric: bool) -> "Variable":
        stored, shown = meta.readstat_variable_types[name], meta.original_variable_types.get(name)
        return cls(
            name,
            stored,
            meta.variable_storage_width.get(name, 8) if kind.startswith("SAS") else 8,
            meta.variable_value_labels.get(name, {}),
            [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())],
            meta.variable_measure.get(name) == "nominal",
            None if numeric or stored == "string" else meaning_of(kind, shown),
            numeric,
        )

    def tally(self, values: pd.Series, counts: Counter[Any]) -> None:
        """Add to `counts` those of a batch's values that may decide how the column is read."""
        may_have_letters = self.stored != "string" and not pd.api.types.is_numeric_dtype(values)
        if self.labels or self.missing_ranges or self.meaning or may_have_letters:
            counts.update(values.value_counts(sort=False).to_dict())
        ordinary = counts.keys() - {*self.labels, *self.codes(counts)}
        for value in sorted(ordinary)[END_VALUES:-END_VALUES]:
            del counts[value]

    def codes(self, seen: Collection[Any]) -> dict[Any, str]:
        """The values that the file declares to be gaps, and how each is written."""
        letters = () if self.stored == "string" else (v for v in seen if isinstance(v, str))
        codes: dict[Any, str] = {letter: f".{letter}" for letter in sorted(letters)}
        for low, high in self.missing_ranges:
            within = [low] if low == high else (value for value in seen if low <= value <= high)
            codes |= {value: text_of(value) for value in sorted(within)}
        return codes

    def as_typed(self, values: pd.Series, spare: list[Any]) -> pd.Series:
        """A number stored in few bytes, as the shortest decimal for it: 39.9, not 39.900002."""
        if self.stored != "float" and not (self.stored == "double" and 2 < self.width < 8):
            return values
        numbers = [v for v in values.dropna().unique().tolist() if isinstance(v, float) and v % 1]
        typed = {value: self._shortest(value) for value in numbers if value not in spare}
        return values.map(lambda value: typed.get(value, value), na_action="ignore")

    def _shortest(self, value: float) -> float:
        if self.stored == "float":
            return float(str(np.float32(value)))
        tolerance = abs(value) * 2.0 ** (12 - 8 * self.width)
        rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
        return next(number for number in rounded if abs(number - value) <= tolerance)


@dataclass(frozen=True)
class DateColumn:
    """Converts any batch of a column of dates or times."""

    gaps: set[Any]
    conversion: Conversion

    @classmethod
    def of(cls, variable: Variable, meaning: Meaning, counts: Counter[Any]) -> "DateColumn":
        labelled = (value for value, text in variable.labels.items() if says_no_amount(text))
        gaps = {*variable.codes(counts), *labelled}
        numbers = [v for v in counts.keys() - gaps for _ in range(min(counts[v], LEAST_DATES))]
        return cls(gaps, Conversion.of(np.array(numbers, dtype=float), meaning))

    def __call__(self, values: pd.Series) -> tuple[pa.Array, int]:
        """And how many cells were taken for codes that the file does not declare."""
        numbers = values.mask(values.isin(self.gaps)).to_numpy(float)
        dates = self.conversion(numbers)
        return dates, dates.null_count - int(np.isnan(numbers).sum())


@dataclass(frozen=True)
class ValueColumn:
    """Converts any batch of another column. Numbers stay so, unless some value becomes text."""

    variable: Variable
    type: pa.DataType
    texts: dict[Any, str]  # what is written in place of these values
    spare: list[Any]  # codes and labelled values, which must stay exactly as they are stored
    missing_codes: list[str]
    not_applicable_codes: list[str]
    notes: list[Note]

    @classmethod
    def of(cls, variable: Variable, counts: Counter[Any]) -> "ValueColumn":
        labels, codes = variable.labels, variable.codes(counts)
        spare = [*codes, *labels]
        distinct = variable.as_typed(pd.Series([*counts], dtype=object), spare).unique().tolist()
        present = [value for value in distinct if value != "" and value not in codes]
        labelling = read_labels(
            variable.name, present, labels, nominal=variable.nominal, numeric=variable.numeric
        )
        codes |= {value: text_of(value) for value in labelling.gaps}
        kind = pa.int64() if variable.stored.startswith("int") else pa.float64()
        if variable.stored == "string" or labelling.texts or str in map(type, distinct):
            kind = pa.string()
        inapplicable = {v for v in codes if key(labels.get(v, "")) in NOT_APPLICABLE_WORDS}
        missing = [text for value, text in codes.items() if value not in inapplicable]
        not_applicable = [text for value, text in codes.items() if value in inapplicable]
        texts = labelling.texts | codes
        return cls(variable, kind, texts, spare, missing, not_applicable, labelling.notes)

    def __call__(self, values: pd.Series) -> pa.Array:
        values = self.variable.as_typed(values, self.spare)
        if self.type == pa.string():
            distinct = values.dropna().unique().tolist()
            values = values.map({v: self.texts.get(v) or text_of(v) or None for v in distinct})
            values = values.astype(object)
        return pa.array(values, self.type, from_pandas=True)
