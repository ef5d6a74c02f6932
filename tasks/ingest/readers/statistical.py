"""SPSS, Stata and SAS files, with their value labels and their codes for a gap.

What a column's labels and format mean depends on all its values. So opening a file goes through
it once, in batches, and settles each column. Every batch is then converted alike.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyreadstat

from expectations.spec import Spec
from expectations.words import name_key
from tasks.ingest.readers.source import (
    Source,
    batch_rows,
    check_header,
    damaged,
    date_codes_note,
    kept_if_single,
    no_rows,
)
from tasks.ingest.readers.statistical_columns import DateColumn, ValueColumn, Variable

READERS: dict[str, Callable[..., Any]] = {
    "SPSS": partial(pyreadstat.read_sav, user_missing=True),
    "Stata": partial(pyreadstat.read_dta, user_missing=True),
    "SAS": partial(pyreadstat.read_sas7bdat, user_missing=True),
    "SAS transport": pyreadstat.read_xport,
}


def open_statistical(path: Path, kind: str, spec: Spec) -> Source:
    if kind == "SAS transport" and path.stat().st_size % 80:  # it is made of 80-byte cards
        raise damaged(path, f"from {kind}")
    with _refusing_damage(path, kind):
        try:
            return _surveyed(path, kind, spec, spec.reading.encoding)
        except UnicodeDecodeError:  # a transport file does not record its encoding
            return _surveyed(path, kind, spec, "windows-1252")


def _surveyed(path: Path, kind: str, spec: Spec, encoding: str | None) -> Source:
    read = partial(READERS[kind], path, encoding=encoding, disable_datetime_conversion=True)
    variables = _variables(path, kind, read(metadataonly=True)[1], spec)
    frames = kept_if_single(partial(_frames, read, batch_rows(variables)))
    rows, counts = 0, {name: Counter[Any]() for name in variables}
    for frame in frames():
        rows += len(frame)
        for name, variable in variables.items():
            variable.tally(frame[name], counts[name])
    if not rows:
        raise no_rows(path)
    dates = {n: DateColumn.of(v, v.meaning, counts[n]) for n, v in variables.items() if v.meaning}
    others = {n: ValueColumn.of(v, counts[n]) for n, v in variables.items() if not v.meaning}
    schema = pa.schema(
        {n: dates[n].conversion.type if n in dates else others[n].type for n in variables}
    )
    notes = {note for column in others.values() for note in column.notes}

    def batches() -> Iterator[pa.Table]:
        date_codes = Counter[str]()
        with _refusing_damage(path, kind):
            for frame in frames():
                arrays = {name: column(frame[name]) for name, column in others.items()}
                for name, column in dates.items():
                    arrays[name], cells = column(frame[name])
                    date_codes[name] += cells
                yield pa.table(arrays, schema)
        notes.update(date_codes_note(name, cells) for name, cells in date_codes.items() if cells)

    missing = {name: column.missing_codes for name, column in others.items()}
    not_applicable = {name: column.not_applicable_codes for name, column in others.items()}
    return Source(path, kind, schema, batches, rows, missing, not_applicable, notes)


def _variables(path: Path, kind: str, meta: Any, spec: Spec) -> dict[str, Variable]:
    check_header(path, meta.column_names)
    catalog = path.with_suffix(".sas7bcat")
    if kind == "SAS" and catalog.exists():  # where SAS keeps its value labels
        formats = pyreadstat.read_sas7bcat(catalog)[1].value_labels
        labelled = meta.variable_to_label.items()
        meta.variable_value_labels = {n: formats[f] for n, f in labelled if f in formats}
    numeric = {name_key(name) for name, column in spec.columns.items() if column.wants_numbers}
    return {
        n: Variable.of(n, kind, meta, numeric=name_key(n) in numeric) for n in meta.column_names
    }


def _frames(read: Callable[..., Any], size: int) -> Iterator[pd.DataFrame]:
    """Not every file says how many rows it has."""
    for start in count(0, size):
        if len(frame := read(row_offset=start, row_limit=size)[0]):
            yield frame
        if len(frame) < size:
            return


@contextmanager
def _refusing_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError):
        raise damaged(path, f"from {kind}") from None
