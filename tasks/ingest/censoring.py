"""What the name and the words of a Cox model's outcome say of which values are censoring."""

import re

import pyarrow as pa

from expectations.errors import SpecError
from expectations.spec import ColumnSpec, Spec
from expectations.words import Level, key, means_censored, truth
from tasks.ingest.outcome import named_levels, outcome_levels, quoted

# Under such a name, 1 or yes may well mean that there was no event.
_NO_EVENT_NAME = re.compile(
    r"(?i)cnsr|(^|[^a-z]|is|[a-z](?=(?-i:C)))(cens|zens|alive|living|surviv(ed|or|ing))"
    r"|(event|disease|relapse)\W?_?free"
)
_LOST = re.compile(r"lt?fu|lost\b.*|withdr[ae]wn?\b.*|drop(ped)?[ -]?out|emigrated|moved( away)?")

# The outcome's column, the spec, and a warning if anything was guessed.
Settled = tuple[ColumnSpec, Spec, str]


def with_censoring(stored: pa.Array, known: ColumnSpec, spec: Spec) -> Settled:
    name, named = spec.outcome or "", named_levels(spec)
    levels = list(known.levels or sorted(outcome_levels(stored, known, spec), key=key))
    if key(name) == "cnsr" and all(key(level).isdecimal() for level in levels):
        return _as_cdisc_has_it(levels, known, spec)
    coded = all(truth(level) is not None or key(level).isdecimal() for level in levels)
    if coded and not named and _NO_EVENT_NAME.search(name):
        raise SpecError(
            f"The outcome {name!r} holds {quoted(levels)}, and by its name it may mark those who"
            " had no event. Say which value is censoring with --censored."
        )
    lost = [level for level in levels if _LOST.fullmatch(key(level)) and key(level) not in named]
    if known.levels or known.also_censored or not lost:
        return known, spec, ""
    said = f"{quoted(lost)} was taken as censoring, and not as a competing event."
    if spec.censored is None and not any(map(means_censored, levels)):
        spec = spec.model_copy(update={"censored": lost.pop(0)})
    return known.model_copy(update={"also_censored": lost}), spec, said


def _as_cdisc_has_it(levels: list[Level], known: ColumnSpec, spec: Spec) -> Settled:
    """In CNSR, 0 is the event, and each other number is a reason for censoring."""
    standard = "in CDISC's standard, 0 is the event and any other number is censoring"
    event, censored = (None if v is None else key(v) for v in (spec.positive, spec.censored))
    if event not in (None, "0") or censored == "0":
        return known, spec, f"{standard}, and it was read the other way, as asked. Check that."
    reasons = [level for level in levels if key(level) != "0"]
    first = spec.censored if censored else next(iter(reasons), 1)
    further = [level for level in reasons if key(level) != key(first)]
    said = f"{standard}, and so it was read. --positive 0 confirms that."
    return (
        known.model_copy(update={"also_censored": further}),
        spec.model_copy(update={"positive": 0, "censored": first}),
        "" if event or censored else said,
    )
