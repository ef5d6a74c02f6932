"""What the spec says of each column beyond its type, in sentences."""

from collections.abc import Iterator

from expectations.spec import ColumnSpec
from expectations.words import label
from tasks.ingest.cells import Cells
from tasks.ingest.extract import Extract
from tasks.wording import count, listed

_ROLES = {
    "auxiliary": "It helps to fill gaps, and has no odds ratio.",
    "later": "It is recorded afterwards, so only the multiple imputations use it.",
    "carried": "It is carried: not filled, and in no model.",
}


def meanings(extract: Extract) -> list[tuple[str, str]]:
    """Each column of which there is something to say, and that."""
    said = (
        (name, " ".join(_sentences(column, extract.cells.get(name))))
        for name, column in extract.spec.columns.items()
        if name not in (extract.spec.id, extract.spec.outcome, extract.spec.time)
    )
    return [(name, text) for name, text in said if text]


def _sentences(column: ColumnSpec, cells: Cells | None) -> Iterator[str]:
    if column.acts_as in _ROLES:
        yield _ROLES[column.acts_as]
    if column.condition:
        yield f"It applies only where {column.condition}."
    if cells and cells.idle.any():
        taken = "a typical value" if column.otherwise is None else f"“{label(column.otherwise)}”"
        there = "" if column.role == "carried" else f", and the models take {taken} there"
        yield f"It stays empty in {count(cells.idle.sum(), 'row')} where it does not apply{there}."
    if column.blank_means is not None:
        yield f"An empty cell means {label(column.blank_means)}."
    if column.formula:
        yield f"Its fills follow {column.formula}."
    if column.type == "ordinal":
        yield f"Its levels are in order: {listed([label(level) for level in column.levels or ()])}."
    if cells and cells.suspect is not None and cells.suspect.any():
        yield f"The models ignore {count(cells.suspect.sum(), 'suspect value')}."
    if cells and cells.censored.any():
        yield f"It is censored in {count(cells.censored.sum(), 'row')}."
