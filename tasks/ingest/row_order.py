"""An order of the rows that depends on the patients alone, and not on where the file has them.

Whatever learns from the rows takes them in this order, so its samples, folds and random numbers
follow the patient. It is the order of a seeded hash of the id. A row without an id is hashed by its
values, which are taken alike from every file format.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from expectations.spec import Spec
from expectations.words import GAP_WORDS, name_key
from mnar_kernels.arrays import Ints
from tasks.ingest.storage_types import as_floats, can_model, is_text, matches, plain

Hashes = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_WHOLE = r"^(0|-?[1-9]\d{0,17})(\.0+)?$"
_NUMBER = r"^-?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$"
# One format stores as a date what another writes as text, so neither is hashed.
_DATE_OR_TIME = r"^(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d:\d\d)"


class RowHashes(NamedTuple):
    """Each is (n,).

    Without an id, a row is known by what the spec says is known beforehand. The outcome and the
    other columns only break ties, so that they cannot choose a sample or a fold.
    """

    patient: Hashes
    tie_break: Hashes

    @classmethod
    def of(cls, table: pa.Table, spec: Spec) -> "RowHashes":
        patient, tie_break = np.zeros((2, len(table)), np.uint64)
        if spec.id in table.column_names and can_model(table[spec.id].type):
            patient = _of_ids(table[spec.id])
        if (rows := np.flatnonzero(patient == 0)).size:
            table = table if rows.size == len(table) else table.take(rows)
            names, known = table.column_names, {*spec.known, spec.centre} if spec.known else None
            outcomes = [name for name in names if name in (spec.outcome, spec.time)]
            others = [name for name in names if known and name not in {*known, *outcomes}]
            patient[rows] = _of_values(table.drop_columns([*outcomes, *others]), rows.size)
            first, second = (
                _of_values(table.select(group), rows.size) for group in (outcomes, others)
            )
            tie_break[rows] = first << np.uint64(32) | second >> np.uint64(32)
        return cls(patient, tie_break)

    @classmethod
    def joined(cls, batches: Iterable["RowHashes"]) -> "RowHashes":
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    def order(self, seed: int) -> Ints:
        """The rows' positions, in the order in which they are learnt from."""
        order = np.argsort(keys := _mixed(self.patient + _mixed(np.array([seed], np.uint64))))
        if not np.any(np.diff(keys[order]) == 0):
            return order
        # Rows that are alike are numbered, so that they do not all fall into one sample or fold.
        order = np.lexsort((self.tie_break, keys))
        keys = keys[order]
        repeat = np.arange(len(keys)) - np.searchsorted(keys, keys)
        return order[np.argsort(np.where(repeat, _mixed(keys + repeat.astype(np.uint64)), keys))]


def row_order(table: pa.Table, spec: Spec) -> Ints:
    """`RowHashes.order` for a table that is held whole."""
    return RowHashes.of(table, spec).order(spec.imputation.seed)


def _of_ids(column: pa.ChunkedArray) -> Hashes:
    """Zero for a row without one. A whole number is the same id however it is stored."""
    ids = plain(column.combine_chunks())
    if pa.types.is_integer(ids.type):
        return _of_integers(ids)
    texts = pc.utf8_trim_whitespace(ids.cast(pa.string())).fill_null("")
    whole = matches(texts, _WHOLE)
    digits = pc.replace_substring_regex(pc.if_else(whole, texts, None), r"\.0+$", "")
    hashes = _of_integers(digits.cast(pa.int64()))
    words = ~(whole | _is_gap(pc.utf8_lower(texts)))
    hashes[words] = _of_texts(texts.filter(words))
    return hashes


def _of_integers(numbers: pa.Array) -> Hashes:
    bits = numbers.cast(pa.int64(), safe=False).fill_null(0).to_numpy().view(np.uint64)
    return _mixed(bits) * numbers.is_valid().to_numpy(zero_copy_only=False)


def _of_values(table: pa.Table, rows: int) -> Hashes:
    """A sum over the cells, to which a gap adds nothing, so the columns may come in any order."""
    total = np.zeros(rows, np.uint64)
    for name in (field.name for field in table.schema if can_model(field.type)):
        cells = _of_cells(plain(table[name].combine_chunks()))
        total += _mixed(cells ^ _of_texts(pa.array([name_key(name)]))) * (cells != 0)
    return total


def _of_cells(cells: pa.Array) -> Hashes:
    """Zero for a gap."""
    if not is_text(cells.type):
        with np.errstate(over="ignore"):  # single precision is all that some formats keep
            numbers = as_floats(cells).astype(np.float32) + np.float32(0)  # which makes -0 into 0
        return _mixed(numbers.view(np.uint32).astype(np.uint64)) * ~np.isnan(numbers)
    encoded = pc.dictionary_encode(cells.fill_null(""))
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(encoded.dictionary))
    for word, digit in (("true", "1"), ("false", "0")):
        texts = pc.if_else(pc.equal(texts, word), digit, texts)
    written = pc.if_else(matches(texts, _NUMBER), texts, None)
    hashes = _of_cells(pc.replace_substring(written, ",", ".").cast(pa.float64()))
    dates = matches(texts, _DATE_OR_TIME)
    words = (hashes == 0) & ~dates & ~_is_gap(texts)
    hashes[words] = _of_texts(texts.filter(words))
    return hashes[encoded.indices.to_numpy()]


def _is_gap(texts: pa.Array) -> NDArray[np.bool_]:
    """Narrower than `is_gap_word`. To widen it would change hashes, and so every fold."""
    gaps = pc.is_in(texts, pa.array(["", "nan", *GAP_WORDS]))
    return np.asarray(gaps.to_numpy(zero_copy_only=False))


def _of_texts(texts: pa.Array) -> Hashes:
    return np.asarray(pd.util.hash_array(texts.to_numpy(zero_copy_only=False), categorize=False))


def _mixed(numbers: Hashes) -> Hashes:
    """SplitMix64's step, after which each bit depends on all the others."""
    z = numbers + _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
