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
    ("live", "dead"),
    ("survived", "died"),
    ("negative", "positive"),
    ("absent", "present"),
    ("unchecked", "checked"),
)


def _words(listing: str) -> frozenset[str]:
    return frozenset(word.strip() for word in listing.split(","))


# REDCap's and Castor's codes for a gap and spreadsheets' errors, which are never a real level.
CERTAIN_GAP_WORDS = _words(
    """nask, asku, navu, msk, #n/a, #nv, #null!, #div/0!, #value!, #ref!, #name?, #num!, #spill!,
    #calc!, #wert!, #valeur!, ##user_missing_95##, ##user_missing_97##, ##user_missing_98##,
    ##user_missing_99##, missing (measurement failed), missing (not asked),
    missing (asked but unknown), missing (not done)"""
)
# Understood without a spec, wherever they cannot be a level.
GAP_WORDS = CERTAIN_GAP_WORDS | _words(
    """na, nr, nm, nd, nc, ni, nav, inv, imp, ., ?, -, --, ---, –, —, null, <na>, n.a., n.d., n/d,
    k.a., k. a., missing, unknown, unk, not done, not recorded, not measured, not known, not asked,
    not available, not reported, not stated, not assessed, not tested, not documented, not answered,
    no answer, no data, no information, don't know, don’t know, dont know, do not know, inconnu,
    manquant, non renseigné, non fait, non mesuré, unbekannt, fehlt, keine angabe, nicht gemessen"""
)
NOT_APPLICABLE_WORDS = _words(
    """n/a, not applicable, non applicable, sans objet, nicht zutreffend, trifft nicht zu, entfällt,
    ##user_missing_96##, missing (not applicable)"""
)
# These say that a measurement failed, and nothing about its value. Any other word may.
FAILURE_WORDS = _words(
    """haemolysed, hemolysed, haemolyzed, hemolyzed, hémolysé, hämolytisch, clotted, insufficient,
    insufficient sample, qns, no sample, sample lost, lost, pending, cancelled, canceled, error,
    invalid, refused, declined, illegible"""
)

_NONE = _words("no, none, never, non, nein, false, absent, negative, unchecked")
_CENSORED = _words(
    "0, censored, censor, alive, living, survived, no event, event-free, event free, censuré"
)
# Such as "[missing]" or "Unknown - not asked", but not "unknown primary".
_GAP_WITH_REASON = re.compile(
    r"\W*(user[ _])?(missing|unknown|not (done|known|available|recorded))"
    r"(\W*|_\d+\W*|\s*[(:,/–—-].*)"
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


def says_no(level: Level, levels: list[Level]) -> bool:
    """Whether it is the no among its levels, as in "0_no". N and F need a yes beside them."""
    word = re.sub(r"^\d+[\W_]+", "", key(level))
    if word in _NONE or re.match(r"no[ _]\D", word):
        return True
    return truth(level) is False and any(truth(other) for other in levels)


def evident_event(levels: list[Level]) -> Level | None:
    """Which of two levels is plainly the event, if either."""
    by_key = {key(level): level for level in levels}
    if is_yes_no(levels):
        return next(level for level in levels if truth(level))
    return next((by_key[yes] for no, yes in EVENT_PAIRS if by_key.keys() == {no, yes}), None)


def means_censored(level: Level) -> bool:
    """Whether it plainly says that follow-up ended without any event."""
    return key(level) in _CENSORED | _NONE


def label(level: Level) -> str:
    """A level as text."""
    if isinstance(level, bool):
        return str(level).lower()
    return level if isinstance(level, str) else key(level)


def says_gap(text: str) -> bool:
    """Whether a code's label, such as "Unknown / Not Reported", only says that it is a gap.

    "Refused" and "Not done" alone do not: either may be the very answer to a question.
    """
    parts = {part.strip(" .()") for part in re.split(r"[/,;]| or ", key(text))}
    gaps = parts & (GAP_WORDS | {"no response", "prefer not to say", "prefer not to answer"})
    answers = {"refused", "declined", "not done", "non fait", "not tested"}
    return len(key(text)) > 3 and bool(gaps - answers) and parts <= gaps | answers


def says_no_amount(text: str) -> bool:
    """Whether the label of a code among amounts says that nothing was measured."""
    return says_gap(text) or key(text) in GAP_WORDS | FAILURE_WORDS


def stands_for_gap(word: str) -> bool:
    """Whether a `key` is a common word for a gap, with its reason or without."""
    return word in GAP_WORDS or (
        word not in NOT_APPLICABLE_WORDS and bool(_GAP_WITH_REASON.fullmatch(word))
    )


def is_gap_word(text: str) -> bool:
    """Whether a cell is empty, or holds a common word for a gap or for "not applicable"."""
    word = key(text)
    return word in ("", "nan") or stands_for_gap(word) or word in NOT_APPLICABLE_WORDS
