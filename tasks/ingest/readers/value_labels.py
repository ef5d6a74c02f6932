"""What a statistical package's value labels make of a column, where only some values have one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from expectations.words import NOT_APPLICABLE_WORDS, key, says_no_amount
from mnar_kernels.notes import Note
from tasks.ingest.number_text import split_numbers
from tasks.ingest.numbers import as_text
from tasks.wording import listed

MAX_CATEGORIES = 50


class Labelling(NamedTuple):
    texts: dict[Any, str]  # what to write in place of these values
    gaps: list[Any]  # values that are to be gaps, though the file does not declare them so
    notes: list[Note]


def read_labels(
    name: str, present: Sequence[Any], labels: Mapping[Any, str], *, nominal: bool, numeric: bool
) -> Labelling:
    """For the values that are `present`. `numeric` where the spec asks for numbers."""
    used = {value: labels[value] for value in sorted(present) if labels.get(value)}
    if not used:
        return Labelling({}, [], [])
    if len(used) == len(present) and not numeric and not _all_gaps(used):
        return Labelling(_distinct(used), [], [])
    gaps = [value for value, text in used.items() if _is_gap(text)]
    real = {value: text for value, text in used.items() if value not in gaps}
    values = sorted(set(present) - set(gaps))
    notes = [_note(name, used, gaps, "taken for a gap")] if gaps else []
    if real and not numeric and _are_categories(values, real, nominal):
        bare = [value for value in values if value not in real]
        if bare:
            message = (
                f"it is read as a category, though the file labels only {len(real)} of its codes."
            )
            notes.append(Note.about(name, message, "value_label", "warning"))
        return Labelling(_distinct(real) | {value: text_of(value) for value in bare}, gaps, notes)
    limits = {v: text for v, text in real.items() if split_numbers(pa.array([text])).side[0]}
    if len(real) == len(values):
        return Labelling({}, gaps, notes)  # the spec asks for the codes themselves
    if kept := [value for value in real if value not in limits]:
        advice = "kept as a number; one that is no amount belongs in missing_codes"
        notes.append(_note(name, used, kept, advice, serious=not _are_anchors(values, real)))
    return Labelling(limits, gaps, notes)


def text_of(value: Any) -> str:
    """A stored value as text that cannot be misread."""
    return as_text(value) if isinstance(value, float) else str(value).strip()


def _is_gap(label: str) -> bool:
    return says_no_amount(label) or key(label) in NOT_APPLICABLE_WORDS


def _all_gaps(labels: Mapping[Any, str]) -> bool:
    return all(map(_is_gap, labels.values()))


def _are_categories(values: Sequence[Any], labels: Mapping[Any, str], nominal: bool) -> bool:
    if isinstance(values[0], str) or len(labels) > 0.6 * len(values):
        return True
    whole = len(values) <= MAX_CATEGORIES and all(value % 1 == 0 for value in values)
    inner = [value for value in labels if value not in (values[0], values[-1])]
    few = len(values) <= 4 * len(labels)
    return whole and few and not _are_anchors(values, labels) and (nominal or bool(inner))


def _are_anchors(values: Sequence[Any], labels: Mapping[Any, str]) -> bool:
    """Whether only the two ends of an unbroken scale have labels, and perhaps its middle."""
    low, high = values[0], values[-1]
    unbroken = not isinstance(low, str) and high - low < 1.5 * len(values)
    return unbroken and {low, high} <= labels.keys() <= {low, high, (low + high) / 2}


def _distinct(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Two codes with one label stay two levels."""
    times = Counter(map(key, labels.values()))
    return {v: t if times[key(t)] == 1 else f"{t} ({text_of(v)})" for v, t in labels.items()}


def _note(
    name: str, labels: Mapping[Any, str], values: Sequence[Any], fate: str, *, serious: bool = True
) -> Note:
    quoted = listed([f'{text_of(value)} "{labels[value]}"' for value in values], 5)
    message = f"the file labels {quoted}. {'Each' if len(values) > 1 else 'That'} was {fate}."
    return Note.about(name, message, "value_label", "warning" if serious else "info")
