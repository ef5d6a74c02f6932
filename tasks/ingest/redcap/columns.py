"""What the data dictionary says of each column, in the spec's terms."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from expectations.spec import ColumnSpec
from expectations.units import is_unit
from expectations.words import NOT_APPLICABLE_WORDS, evident_event, key, says_gap
from mnar_kernels.notes import Note
from tasks.ingest.redcap.dictionary import Dictionary, Field
from tasks.ingest.redcap.logic import UntranslatableError, translate
from tasks.wording import listed

_CARRIED_KINDS = {"notes": "free text", "file": "a file", "sql": "a code from another table"}


@dataclass
class Declarations:
    columns: dict[str, ColumnSpec] = field(default_factory=dict)
    carried: dict[str, str] = field(default_factory=dict)  # with the reason
    identifiers: set[str] = field(default_factory=set)
    comments: dict[str, list[str]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)


def declarations(dictionary: Dictionary, names: Collection[str]) -> Declarations:
    """For those of its columns that are among `names`."""
    found, fields = Declarations(), {c: f for c, f in dictionary.by_column.items() if c in names}
    for name, own in fields.items():
        if key(own.identifier) in ("y", "yes", "1") and name != dictionary.id:
            found.identifiers.add(name)
            found.carried[name] = "an identifier, by the dictionary"
        elif reason := _why_carried(own):
            found.carried[name] = f"{reason}, by the dictionary"
        else:
            found.columns[name] = _column(name, own)
    modelled = {name: fields[name] for name in found.columns if name != dictionary.id}
    if coded := [
        f"{name} ({', '.join(map(str, column.missing_codes))})"
        for name, column in found.columns.items()
        if column.missing_codes
    ]:
        text = f"These choices were taken for gaps: {listed(coded)}. List one in levels to keep it."
        found.notes.append(Note(text, "choice_is_gap", "warning"))
    found.notes += _logic_notes(modelled, dictionary, found.comments)
    return found


def _why_carried(own: Field) -> str:
    if own.kind != "text" or not own.validation or _holds_numbers(own):
        return _CARRIED_KINDS.get(own.kind, "")
    if own.validation.startswith(("date", "time")):
        return "a date or time"
    return f"text of the kind {own.validation}"


def _holds_numbers(own: Field) -> bool:
    return own.kind in ("calc", "slider") or own.validation.startswith(("int", "number", "float"))


def _column(name: str, own: Field) -> ColumnSpec:
    settings: dict[str, Any] = {"label": own.columns[name]}
    if own.kind in ("checkbox", "yesno", "truefalse"):
        settings |= {"type": "binary", "levels": [0, 1]}
    elif own.choices:
        settings |= _levels(own)
    elif _holds_numbers(own):
        settings |= _numbers(own)
    if own.branching:
        settings["not_applicable_codes"] = [*settings.get("not_applicable_codes", ()), ""]
    return ColumnSpec(**settings)


def _levels(own: Field) -> dict[str, Any]:
    texts = list(own.choices.values())
    idle = [text for text in texts if key(text) in NOT_APPLICABLE_WORDS]
    gaps = [text for text in texts if says_gap(text)]
    levels = [text for text in texts if text not in (*idle, *gaps)]
    event = evident_event([*levels])
    return {
        "type": "binary" if len(levels) == 2 else "categorical",
        "levels": sorted(levels, key=lambda level: level == event),
        "words": {code: text for code, text in own.choices.items() if code != text},
        "missing_codes": gaps,
        "not_applicable_codes": idle,
    }


def _numbers(own: Field) -> dict[str, Any]:
    slider = own.kind == "slider"
    low = _bound(own.lowest, 0 if slider else -math.inf)
    high = _bound(own.highest, 100 if slider else math.inf)
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]", own.label)
    return {
        "type": "integer" if slider or own.validation.startswith("int") else "continuous",
        "range": (low, high) if low < high and (low, high) != (-math.inf, math.inf) else None,
        "decimal": "," if "comma" in own.validation else ".",
        "unit": next(filter(is_unit, [*reversed(bracketed), own.note]), ""),
    }


def _bound(text: str, otherwise: float) -> float:
    """A bound may also be another field, which sets no fixed range."""
    return float(text.replace(",", ".")) if re.fullmatch(r"-?\d*[.,]?\d+", text) else otherwise


def _logic_notes(
    modelled: dict[str, Field], dictionary: Dictionary, comments: dict[str, list[str]]
) -> Iterator[Note]:
    """Also adds each calculation and condition to `comments`."""
    by_name, failed = {own.name: own for own in dictionary.fields}, dict[str, str]()
    for name, own in modelled.items():
        calculation = own.options if own.kind == "calc" else ""
        for what, logic in (("calculated as", calculation), ("asked only if", own.branching)):
            try:
                lines = [f"{what}: {translate(logic, by_name)}"] if logic else []
            except UntranslatableError as error:
                failed[own.name], lines = str(error), [f"{what} (not translated): {logic}"]
            comments[name] = [*comments.get(name, ()), *lines]
    if branching := list(dict.fromkeys(own.name for own in modelled.values() if own.branching)):
        text = (
            f"These fields have branching logic, so their empty cells may not apply, and are left"
            f" empty: {listed(branching)}."
        )
        yield Note(text, "branching_logic", "warning")
    if calculated := [name for name, own in modelled.items() if own.kind == "calc"]:
        text = f"Fills do not follow the calculation of these fields: {listed(calculated)}."
        yield Note(text, "calculated_field", "warning")
    if failed:
        parts = listed([f"{name} (it uses {why})" for name, why in failed.items()], 40)
        yield Note(
            f"The logic of these fields could not be translated: {parts}.",
            "untranslated_logic",
            "warning",
        )
