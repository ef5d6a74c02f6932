"""Small exports written for one test, and what the product makes of them."""

import re
from contextlib import contextmanager

import pytest

from expectations.errors import ExtractError
from expectations.spec import Spec
from tasks.ingest import loading, readers, stored_rows
from tasks.ingest.loading import ingest
from tasks.ingest.readers import open_extract
from tasks.ingest.resolution import Request

N = 24
IDS = [f"P{k:02d}" for k in range(N)]
PULSE = [61 + (k * 7) % 43 for k in range(N)]
SBP = [101 + (k * 11) % 53 for k in range(N)]
ROWS = [list(row) for row in zip(IDS, PULSE, SBP, strict=True)]
PLAIN = {"id": IDS, "pulse": PULSE, "sbp": SBP}
PLAIN_TEXT = {name: [*map(str, cells)] for name, cells in PLAIN.items()}


def text_file(folder, rows, delimiter=",", name="extract.csv"):
    """A row that is text is written as it stands."""
    lines = [
        row if isinstance(row, str) else delimiter.join("" if c is None else str(c) for c in row)
        for row in rows
    ]
    (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
    return folder / name


def one_column(folder, cells, name="x", delimiter=","):
    rows = [[f"P{k}", f'"{cell}"'] for k, cell in enumerate(cells)]
    return text_file(folder, [["id", name], *rows], delimiter)


def opened(path, flags=None, **spec):
    return ingest(path, Request(Spec.model_validate(spec) if spec else None, **(flags or {})))


def columns(path, flags=None, **spec):
    return opened(path, flags, **spec).extract.table().to_pydict()


def stored(path, **reading):
    """What the reader alone gives: the source, and each column's cells as text."""
    source = open_extract(path, Spec(reading=reading))
    table = source.table().to_pydict()
    return source, {name: [*map(str, cells)] for name, cells in table.items()}


def in_partitions(monkeypatch, rows):
    """From here on an extract is sampled and partitioned as a long one is, by so many rows."""
    monkeypatch.setattr(readers.source, "BATCH_CELLS", 1)
    monkeypatch.setattr(loading, "GUESSED_CELLS", 1)
    monkeypatch.setattr(stored_rows, "HELD_CELLS", 1)
    monkeypatch.setattr(stored_rows, "PARTITION_CELLS", 1)
    for module in (loading, stored_rows):
        monkeypatch.setattr(module, "LEAST_ROWS", rows)


def mentions(message, *words):
    """Whether it has each of these names, numbers or settings, as a whole word."""
    text = re.sub(r"pytest-\d+", "", str(message))  # the number in a temporary folder's name
    return all(re.search(rf"(?<!\w){re.escape(str(word))}(?!\w)", text) for word in words)


@contextmanager
def refused(*words, error=ExtractError):
    with pytest.raises(error) as caught:
        yield
    assert mentions(caught.value, *words), str(caught.value)


def kinds(ingested, severity="warning"):
    return {(note.kind, note.column) for note in ingested.notes if note.severity == severity}


def filled(ingested, name, value):
    """The column, had the models given every gap this value."""
    extract = ingested.extract
    values = extract.patients().values
    values[:, list(extract.spec.modelled).index(name)] = value
    return extract.table(values)[name].to_pylist()
