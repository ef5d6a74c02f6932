"""REDCap's data dictionary, and the columns that it says an export has."""

import csv
import html
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from expectations.errors import ExtractError, UsageError
from expectations.words import key, tidy
from tasks.ingest.readers.encodings import find_encoding, unpacked

# Each column under its heading in the download, and in the API's version.
_HEADINGS = {
    "name": ("variable / field name", "field_name"),
    "form": ("form name", "form_name"),
    "kind": ("field type", "field_type"),
    "label": ("field label", "field_label"),
    "options": ("choices, calculations", "select_choices_or_calculations"),
    "note": ("field note", "field_note"),
    "validation": ("text validation type", "text_validation_type"),
    "lowest": ("text validation min", "text_validation_min"),
    "highest": ("text validation max", "text_validation_max"),
    "identifier": ("identifier",),
    "branching": ("branching logic", "branching_logic"),
    "annotation": ("field annotation", "field_annotation"),
}
_FIXED_CHOICES = {"yesno": {"0": "No", "1": "Yes"}, "truefalse": {"0": "False", "1": "True"}}


@dataclass(frozen=True)
class Field:
    """One row of the dictionary."""

    name: str
    form: str
    kind: str
    label: str
    options: str  # its choices, or its calculation
    note: str
    validation: str
    lowest: str
    highest: str
    identifier: str
    branching: str
    annotation: str = ""

    @property
    def calculation(self) -> str:
        """Of a calculated field, or of a text field with @CALCTEXT or @CALCDATE."""
        if self.kind == "calc":
            return self.options
        found = re.search(r"(?s)@CALC(TEXT|DATE)\s*(\(.*\))", self.annotation)
        if not found or self.kind != "text":
            return ""
        # Other action tags may follow it.
        text = re.split(r"(?<=\))\s+@", found[2])[0]
        return text[1:-1] if found[1] == "TEXT" else f"calcdate{text}"

    @property
    def choices(self) -> dict[str, str]:
        """Each code's label. Two codes with one label are told apart by the code."""
        times = Counter(map(key, self.shown_choices.values()))
        return {
            code: text if times[key(text)] == 1 else f"{text} ({code})"
            for code, text in self.shown_choices.items()
        }

    @property
    def shown_choices(self) -> dict[str, str]:
        """Each code's label, as an export of labels has it."""
        if self.kind not in ("radio", "dropdown", "checkbox"):
            return _FIXED_CHOICES.get(self.kind, {})
        pairs = (choice.partition(",") for choice in re.split(r"\||\\n", self.options))
        return {c.strip(): plain_text(text) or c.strip() for c, _, text in pairs if c.strip()}

    def box(self, code: str) -> str:
        """The column of one of a checkbox's choices."""
        return f"{self.name}___{re.sub(r'[^a-z0-9_]', '_', code.lower())}"

    @property
    def columns(self) -> dict[str, str]:
        """Its columns in a raw export, each with its header in an export of labels."""
        if self.kind == "checkbox":
            choices = self.shown_choices.items()
            return {self.box(code): f"{self.label} (choice={text})" for code, text in choices}
        return {} if self.kind == "descriptive" else {self.name: self.label}


@dataclass(frozen=True)
class Dictionary:
    path: Path
    fields: list[Field]

    @property
    def id(self) -> str:
        """The first field always names the record."""
        return self.fields[0].name

    @property
    def by_column(self) -> dict[str, Field]:
        return {column: field for field in self.fields for column in field.columns}

    @property
    def forms(self) -> dict[str, list[Field]]:
        forms: dict[str, list[Field]] = {}
        for field in self.fields:
            forms.setdefault(field.form, []).append(field)
        return forms

    def headers(self) -> Iterator[tuple[str, str]]:
        """Every column that an export can have, in order, with its header among labels."""
        for form, fields in self.forms.items():
            yield f"{form}_timestamp", "Survey Timestamp"
            yield from (pair for field in fields for pair in field.columns.items())
            yield f"{form}_complete", "Complete?"


def read_dictionary(path: Path) -> Dictionary:
    """As it is downloaded from REDCap, or saved again by a spreadsheet."""
    if not path.is_file():
        raise UsageError(f"{path}: there is no such data dictionary. Check the path.")
    wrong = UsageError(
        f"{path}: it is not a REDCap data dictionary. Download that as CSV from the project's"
        " Dictionary page; its first column is Variable / Field Name."
    )
    try:
        with unpacked(path) as file:
            text = io.TextIOWrapper(file, find_encoding(path, None)[0], newline="").read()
        delimiter = max(",;\t", key=text.partition("\n")[0].count)
        header, *rows = [*csv.reader(io.StringIO(text), delimiter=delimiter)] or [[]]
    except (csv.Error, ExtractError):
        raise wrong from None
    places = {
        part: next((j for j, cell in enumerate(header) if key(cell).startswith(headings)), None)
        for part, headings in _HEADINGS.items()
    }
    found = [
        {
            part: row[j].strip() if j is not None and j < len(row) else ""
            for part, j in places.items()
        }
        for row in rows
    ]
    fields = [
        Field(**parts | {"label": plain_text(parts["label"])}) for parts in found if parts["name"]
    ]
    if not fields or places["kind"] is None:
        raise wrong
    return Dictionary(path, fields)


def plain_text(label: str) -> str:
    """Without the HTML that a label may have."""
    apart = re.sub(r"</?(br|p|div)\b[^<>]*>", " ", label)
    return tidy(html.unescape(re.sub(r"</?[a-zA-Z][^<>]*>", "", apart)))
