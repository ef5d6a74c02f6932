"""SPSS, Stata and SAS files, with their value labels and their own codes for a gap."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from expectations.spec import Spec
from expectations.words import NOT_APPLICABLE_WORDS, key, name_key
from tasks.ingest.numbers import as_text
from tasks.ingest.readers import limits
from tasks.ingest.readers.source import Source, check_header, damaged

READERS: dict[str, Callable[..., Any]] = {
    "SPSS": partial(pyreadstat.read_sav, user_missing=True),
    "Stata": partial(pyreadstat.read_dta, user_missing=True),
    "SAS": partial(pyreadstat.read_sas7bdat, user_missing=True),
    "SAS transport": pyreadstat.read_xport,
}


def open_statistical(path: Path, kind: str, spec: Spec) -> Source:
    frame, meta = _read(path, kind, spec.reading.encoding)
    numeric = {name_key(name) for name, column in spec.columns.items() if column.wants_numbers}
    arrays, missing, not_applicable = {}, {}, {}
    for name in frame:
        values, labels = frame[name], meta.variable_value_labels.get(name, {})
        codes = _codes(values, name, meta)
        meanings = {text: key(labels.get(value, "")) for value, text in codes.items()}
        not_applicable[name] = [
            text for text, says in meanings.items() if says in NOT_APPLICABLE_WORDS
        ]
        missing[name] = [text for text in meanings if text not in not_applicable[name]]
        arrays[name] = _column(values, {} if name_key(name) in numeric else labels, codes)
    source = Source.of(path, kind, pa.table(arrays))
    return replace(source, missing_codes=missing, not_applicable_codes=not_applicable)


def _read(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    read, catalog = READERS[kind], path.with_suffix(".sas7bcat")
    if kind == "SAS" and catalog.exists():  # where SAS keeps its value labels
        read = partial(_with_catalog, catalog)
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
        codes |= {value: _text(value) for value in sorted(set(seen))}
    return codes


def _column(values: pd.Series, labels: Mapping[Any, str], codes: Mapping[Any, str]) -> pa.Array:
    """Labels replace the values only where every value has its own."""
    present = [value for value in values.dropna().unique() if value != "" and value not in codes]
    named = [labels.get(value) for value in present]
    if present and None not in named and len({key(label) for label in named}) == len(named):
        texts = values.map({**labels, **codes})
    elif any(isinstance(code, str) for code in codes):
        texts = values.map(lambda value: codes.get(value) or _text(value), na_action="ignore")
    elif any(isinstance(value, str) for value in present):
        texts = values.str.strip()
    else:
        return pa.array(values.mask(values == ""), from_pandas=True)
    return pa.array(texts.astype(object).mask(texts == ""), pa.string(), from_pandas=True)


def _text(value: Any) -> str:
    return (
        value.strip()
        if isinstance(value, str)
        else as_text(value)
        if isinstance(value, float)
        else str(value)
    )
