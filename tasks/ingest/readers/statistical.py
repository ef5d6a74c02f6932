"""SPSS, Stata and SAS files, with their value labels and their own codes for a gap."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat

from expectations.spec import Spec
from expectations.words import NOT_APPLICABLE_WORDS, key, name_key, says_no_amount
from mnar_kernels.notes import Note
from tasks.ingest.readers import limits
from tasks.ingest.readers.source import Source, check_header, damaged, date_codes_note
from tasks.ingest.readers.stored_dates import converted, meaning_of
from tasks.ingest.readers.value_labels import read_labels, text_of

READERS: dict[str, Callable[..., Any]] = {
    "SPSS": partial(pyreadstat.read_sav, user_missing=True),
    "Stata": partial(pyreadstat.read_dta, user_missing=True),
    "SAS": partial(pyreadstat.read_sas7bdat, user_missing=True),
    "SAS transport": pyreadstat.read_xport,
}


def open_statistical(path: Path, kind: str, spec: Spec) -> Source:
    frame, meta = _read(path, kind, spec.reading.encoding)
    numeric = {name_key(name) for name, column in spec.columns.items() if column.wants_numbers}
    arrays, missing, not_applicable, notes = {}, {}, {}, set[Note]()
    for name in frame:
        labels, codes = meta.variable_value_labels.get(name, {}), _codes(frame[name], name, meta)
        values, wanted = frame[name], name_key(name) in numeric
        meaning = meaning_of(kind, meta.original_variable_types.get(name))
        if meaning and not wanted and meta.readstat_variable_types[name] != "string":
            gaps = values.isin([*codes, *(v for v, text in labels.items() if says_no_amount(text))])
            arrays[name], stray = converted(values.mask(gaps).to_numpy(float), meaning)
            notes.update([date_codes_note(name, stray)] if stray else [])
            continue
        values = _as_typed(values, kind, name, meta, spare=[*codes, *labels])
        present = [v for v in values.dropna().unique().tolist() if v != "" and v not in codes]
        nominal = meta.variable_measure.get(name) == "nominal"
        labelling = read_labels(name, present, labels, nominal=nominal, numeric=wanted)
        codes |= {value: text_of(value) for value in labelling.gaps}
        idle = {v for v in codes if key(labels.get(v, "")) in NOT_APPLICABLE_WORDS}
        not_applicable[name] = [text for value, text in codes.items() if value in idle]
        missing[name] = [text for value, text in codes.items() if value not in idle]
        arrays[name] = _column(values, labelling.texts, codes)
        notes.update(labelling.notes)
    source = Source.of(path, kind, pa.table(arrays))
    return replace(source, missing_codes=missing, not_applicable_codes=not_applicable, notes=notes)


def _read(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    read, catalog = READERS[kind], path.with_suffix(".sas7bcat")
    if kind == "SAS" and catalog.exists():  # where SAS keeps its value labels
        read = partial(_with_catalog, catalog)
    read = partial(read, disable_datetime_conversion=True)
    try:
        _, meta = read(path, metadataonly=True, encoding=encoding)
        check_header(path, meta.column_names)
        limits.check_cells(path, (meta.number_rows or 0) * meta.number_columns)
        try:
            frame, meta = read(path, encoding=encoding)
        except UnicodeDecodeError:  # a transport file does not record its encoding
            frame, meta = read(path, encoding="windows-1252")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError):
        raise damaged(path, f"from {kind}") from None
    if kind == "SAS transport" and path.stat().st_size % 80:  # it is made of 80-byte cards
        raise damaged(path, f"from {kind}")
    return frame, meta


def _with_catalog(catalog: Path, path: Path, **options: Any) -> tuple[pd.DataFrame, Any]:
    frame, meta = READERS["SAS"](path, **options)
    formats = pyreadstat.read_sas7bcat(catalog)[1].value_labels
    meta.variable_value_labels = {
        n: formats[f] for n, f in meta.variable_to_label.items() if f in formats
    }
    return frame, meta


def _codes(values: pd.Series, name: str, meta: Any) -> dict[Any, str]:
    """The column's own values that stand for a gap, and how each is written."""
    codes = {tag: f".{tag}" for tag in meta.missing_user_values.get(name, ())}
    for span in meta.missing_ranges.get(name, ()):
        seen = (
            [span["lo"]]
            if span["lo"] == span["hi"]
            else values[values.between(span["lo"], span["hi"])]
        )
        codes |= {value: text_of(value) for value in sorted(set(seen))}
    return codes


def _as_typed(values: pd.Series, kind: str, name: str, meta: Any, spare: list[Any]) -> pd.Series:
    """A number stored in few bytes, as the shortest decimal that gives it: 39.9, not 39.900002."""
    stored, width = meta.readstat_variable_types[name], meta.variable_storage_width.get(name, 8)
    short = kind.startswith("SAS") and stored == "double" and 2 < width < 8
    if stored != "float" and not short:
        return values

    def shortest(value: float) -> float:
        if stored == "float":
            return float(str(np.float32(value)))
        tolerance = abs(value) * 2.0 ** (12 - 8 * width)  # SAS cuts off the last bytes
        rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
        return next(number for number in rounded if abs(number - value) <= tolerance)

    numbers = [v for v in values.dropna().unique().tolist() if isinstance(v, float) and v % 1]
    typed = {value: shortest(value) for value in numbers if value not in spare}
    return values.map(lambda value: typed.get(value, value), na_action="ignore")


def _column(values: pd.Series, texts: Mapping[Any, str], codes: Mapping[Any, str]) -> pa.Array:
    """Numbers as they are, unless some value is text or is to be written as text."""
    distinct = values.dropna().unique().tolist()
    if not texts and not any(isinstance(value, str) and value for value in distinct):
        return pa.array(values.mask(values == ""), from_pandas=True)
    written = {value: codes.get(value) or texts.get(value) or text_of(value) for value in distinct}
    result = values.map(written).astype(object)
    return pa.array(result.mask(result == ""), pa.string(), from_pandas=True)
