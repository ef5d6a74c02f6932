"""REDCap's calculations and branching logic, as expressions in the columns' names and labels."""

import re
from collections.abc import Mapping

from expectations.expressions import level_text, name_text
from tasks.ingest.redcap.dictionary import Field

_TOKEN = re.compile(
    r"""\s*(?:\[(?P<field>\w+)(?:\((?P<box>[^()]+)\))?\](?!\s*\[)"""
    r"""|(?P<quoted>'[^']*'|"[^"]*")|(?P<number>\d*\.?\d+)|(?P<word>[A-Za-z_]+)"""
    r"""|(?P<sign><>|!=|<=|>=|==|[-+*/^=<>(),]))"""
)
_SIGNS = {"=": "==", "<>": "!=", "^": "**"}
_FUNCTIONS = ("abs", "round", "sqrt")
_WORDS = ("and", "or", "not", *_FUNCTIONS)


class UntranslatableError(Exception):
    """Its message says which part, to follow "it uses"."""


def translate(logic: str, fields: Mapping[str, Field]) -> str:
    """Such as `sex == 'Female' and age >= 16`, for `[sex] = "0" and [age] >= 16`."""
    tokens, position, logic = list[str](), 0, logic.strip()
    coded = None  # the field just named, if its codes have labels
    while position < len(logic):
        token = _TOKEN.match(logic, position)
        if not token:
            raise UntranslatableError("another event, a smart variable or an unknown sign")
        position = token.end()
        if token["field"]:
            field = fields.get(token["field"])
            if field is None:
                raise UntranslatableError(f"{token['field']}, which is no field")
            tokens.append(name_text(field.box(token["box"]) if token["box"] else field.name))
            coded = field if field.kind in ("radio", "dropdown") else None
            if coded and not re.match(r"\s*(=|<>|!=)\s*['\"\d]", logic[position:]):
                raise UntranslatableError(f"the codes of {field.name} as numbers")
        elif token["quoted"] or token["number"]:
            tokens.append(_value((token["quoted"] or token["number"]).strip("'\""), coded))
            coded = None
        elif token["word"] and token["word"].lower() not in _WORDS:
            raise UntranslatableError(f"{token['word']}()")
        else:
            tokens.append(
                token["word"].lower() if token["word"] else _SIGNS.get(token["sign"], token["sign"])
            )
    return "".join(
        token if before in ("", "(", *_FUNCTIONS) or token in (")", ",") else f" {token}"
        for before, token in zip(["", *tokens], tokens, strict=False)
    )


def _value(text: str, coded: Field | None) -> str:
    if not text:
        raise UntranslatableError("a test for an empty field")
    if coded:
        if text not in coded.choices:
            raise UntranslatableError(f"a code that {coded.name} does not have")
        return level_text(coded.choices[text])
    return text if re.fullmatch(r"-?\d*\.?\d+", text) else level_text(text)
