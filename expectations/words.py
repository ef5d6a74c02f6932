"""How names, levels and codes are compared: by meaning, not by spelling."""

import re
import unicodedata

Level = str | bool | int | float

YES = frozenset({"1", "yes", "y", "true", "t", "oui", "o", "vrai", "ja", "j", "wahr"})
NO = frozenset({"0", "no", "n", "false", "f", "non", "faux", "nein", "falsch"})
# Other pairs whose event is evident, as (no event, event).
EVENT_PAIRS = (
    ("alive", "dead"),
    ("alive", "died"),
    ("alive", "deceased"),
    ("survived", "died"),
    ("negative", "positive"),
    ("absent", "present"),
)

# Understood without a spec, wherever they cannot be a level.
GAP_WORDS = frozenset(
    {
        "na",
        "nr",
        "nm",
        "nd",
        "nc",
        "imp",
        ".",
        "?",
        "-",
        "--",
        "–",
        "null",
        "<na>",
        "#n/a",
        "#nv",
        "#null!",
    }
    | {
        "n.a.",
        "n.d.",
        "n/d",
        "k.a.",
        "k. a.",
        "missing",
        "unknown",
        "unk",
        "not done",
        "not recorded",
    }
    | {"inconnu", "manquant", "non renseigné", "non fait", "unbekannt", "fehlt", "keine angabe"}
)
NOT_APPLICABLE_WORDS = frozenset(
    {
        "n/a",
        "not applicable",
        "non applicable",
        "sans objet",
        "nicht zutreffend",
        "trifft nicht zu",
        "entfällt",
    }
)

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))
_WHOLE = re.compile(r"(-?\d+)[.,]0+")


def tidy(text: str) -> str:
    """The same text without stray or invisible spaces."""
    return " ".join(text.translate(_INVISIBLE).split())


def key(value: object) -> str:
    """Equal for values that differ only in case, spacing or Unicode form; 1.0 is 1."""
    text = tidy(unicodedata.normalize("NFKC", str(value))).casefold()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def name_key(name: str) -> str:
    """As `key`, and a space is as good as an underscore."""
    return key(name).replace(" ", "_")


def truth(value: object) -> bool | None:
    """True or False for a word for yes or no, and None for any other."""
    word = key(value)
    return True if word in YES else False if word in NO else None


def is_yes_no(levels: list[Level]) -> bool:
    """Whether the levels are just a word for yes and a word for no."""
    return len(levels) == 2 and {truth(level) for level in levels} == {True, False}


def evident_event(levels: list[Level]) -> Level | None:
    """Which of two levels is plainly the event, if either."""
    by_key = {key(level): level for level in levels}
    if is_yes_no(levels):
        return next(level for level in levels if truth(level))
    return next((by_key[yes] for no, yes in EVENT_PAIRS if by_key.keys() == {no, yes}), None)


def label(level: Level) -> str:
    """A level as text."""
    if isinstance(level, bool):
        return str(level).lower()
    return level if isinstance(level, str) else key(level)
