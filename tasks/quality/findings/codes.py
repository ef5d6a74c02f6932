"""Numbers that are names: a hospital, a diagnosis, a region."""

import re
from collections.abc import Iterator

import numpy as np

from expectations.spec_file import setting
from expectations.words import Level
from mnar_kernels.arrays import Floats
from tasks.ingest.type_inference import MAX_INFERRED_LEVELS, with_type
from tasks.quality.findings.finder import ColumnFinding, View, plain, words_of

_CENTRE = (
    "hospital|hosp|site|centre|center|inst|institution|clinic|klinik|zentrum|hopital|hôpital"
    "|facility|practice|provider|surgeon|physician|doctor|ward|department|dept"
)
_CATEGORY = (
    "race|ethnic|ethnicity|ethnicgroup|region|country|cntry|county|district|province|diagnosis|diag"
    "|dx|icd|drg|cause|mechanism|marital|maritalstatus|occupation|religion|language|insurance|payer"
    "|specialty|speciality|histology|type|disposition|destination"
    "|birthplace|birthstate|homestate|bpl|fips?|nationality|citizenship|canton|municipality|commune"
    "|prefecture|territory|city|town|postcode"
)
# These may name a place, as birth_state does, or something else, as mental_state does.
_PLACE = re.compile(r"(state|place|born|residence|origin|nation|location|area)s?")
_OF_A_PERSON = re.compile(r"(state|place|country|county|region|city)(of)?(birth|residence|origin)")
_SUFFIX = "(code|num|number|no|nr|id|cd)?"
# With one of these words, as in days_in_hospital, the name is an amount's.
_AMOUNT = re.compile(
    r"n|of|at|to|in|per|from|since|age|(day|hour|minute|week|month|year|visit)s?|time|count|total"
    r"|distance|los|stay"
)
# A column is taken to have only a few values that can occur if it has at most this many.
FEW = 20
MIN_ROWS_EACH = 3
# With up to this many, it has only those if some that it skips would be this common in all.
SEVERAL, SKIPPED_ROWS = 300, 15


def codes(view: View) -> Iterator[ColumnFinding]:
    """Columns that are plainly codes, by their names or by their values."""
    for name, column in view.numbers.items():
        centre, named = _by_name(name)
        if column.unit or column.formula or column.fill_values:
            continue
        placed = any(map(_PLACE.fullmatch, words_of(name))) and _skips_values(view.seen(name))
        if not (named or placed or _are_arbitrary(view.seen(name))):
            continue
        cells = view.extract.cells[name]
        distinct = np.unique(cells.values[~np.isnan(cells.values)])
        decimal = np.any(distinct % 1) and not {"icd", "dx", "code"} & {*words_of(name)}
        if len(distinct) < 3 - centre or decimal or 2 * len(distinct) > len(cells.values):
            continue
        lines: dict[str, object] = {"type": "categorical"}
        done = "It is modelled as a category, so it gets no slope."
        if centre:
            lines["role"] = "auxiliary"
            done = "It helps to fill gaps, and gets no coefficient."
        reset: dict[str, object] = {"transform": "none", "range": None}
        levels = _levels(view, name, distinct)
        if len(levels) <= MAX_INFERRED_LEVELS:
            reset["levels"] = levels
        else:
            lines, done = {"role": "carried"}, "With so many of them, it is carried unmodelled."
            # With no type it is not read at all, so that a code such as V45 stays.
            named = any(name in view.spec.inputs(other) for other in view.spec.dependent())
            reset |= {"type": None} if cells.set_aside.any() and not named else {}
        what = "hospitals or units" if centre else "categories"
        finding = f"its numbers look like codes for {what}, not amounts."
        if centre and not view.spec.centre:
            line = setting("centre", name)
            finding += f" To allow for them and compare them, begin the spec with {line}."
        yield ColumnFinding(name, "codes", finding, lines, reset | lines, done)


def _levels(view: View, name: str, numbers: Floats) -> list[Level]:
    """Among codes, a cell such as 11A is one more level and no unreadable number."""
    cells = view.extract.cells[name]
    if not cells.set_aside.any():
        return [plain(number) for number in numbers]
    column = view.spec.columns[name].model_copy(update={"type": "categorical", "range": None})
    return with_type(cells.stored, column, view.spec).levels or []


def sparse_values(view: View) -> Iterator[ColumnFinding]:
    """A few whole numbers with holes between them may be codes, or the steps of a scale."""
    for name, column in view.numbers.items():
        if column.formula or column.fill_values:
            continue
        if (many := len(np.unique(view.seen(name))) > FEW) and not _skips_values(view.seen(name)):
            continue
        values = view.extract.cells[name].trusted
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        if len(distinct) > (SEVERAL if many else FEW) or np.any(distinct % 1):
            continue
        # What one patient alone has stays out of the spec.
        distinct, lone = distinct[counts > 1], np.sum(counts == 1)
        if len(distinct) < 2 or np.median(counts) < MIN_ROWS_EACH or lone > 0.05 * counts.sum():
            continue
        if np.ptp(distinct) >= len(distinct) or column.type == "continuous":
            lines = {"fill_values": [plain(value) for value in distinct]}
            finding = "it has only a few different values, which may be codes or steps."
            finding = "it skips some whole numbers, as codes do." if many else finding
            yield ColumnFinding(
                name,
                "few_values",
                finding if view.gaps(name).any() else "",
                lines,
                lines,
                "Its gaps are filled only with those.",
                severity="info",
            )


def _by_name(name: str) -> tuple[bool, bool]:
    """Whether the name is a centre's, and whether it is any code's."""
    words = words_of(name)
    if words == ["state"] or _OF_A_PERSON.fullmatch("".join(words).removesuffix("code")):
        return False, True
    if not words or (any(map(_AMOUNT.fullmatch, words[:-1])) and words[0] != "cause"):
        return False, False
    tails = ["".join(words[k:]) for k in range(len(words))]
    centre = any(re.fullmatch(f"({_CENTRE}){_SUFFIX}", tail) for tail in tails)
    category = any(re.fullmatch(f"({_CATEGORY}){_SUFFIX}", tail) for tail in tails)
    return centre, centre or category or words[-1].endswith("code") or words[0] in ("icd", "cause")


def _skips_values(values: Floats) -> bool:
    """Whole numbers with holes among common ones, which neither chance nor rounding explains."""
    distinct, counts = np.unique(values, return_counts=True)
    if not FEW < len(distinct) <= SEVERAL or np.any(distinct % 1):
        return False
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    bulk = (distinct >= low) & (distinct <= high)
    distinct, counts = distinct[bulk], counts[bulk]
    for step in (2, 5, 10):  # a pressure that is rounded takes nearly every multiple
        rounded = distinct % step == 0
        if counts[rounded].sum() > 0.7 * counts.sum() and rounded.sum() > 0.8 * (high - low) / step:
            return False
    # Each hole would have been about as common as the rarer of the two values around it.
    lacking = np.minimum(counts[:-1], counts[1:])[np.diff(distinct) > 1]
    return bool(np.sum(lacking[lacking > MIN_ROWS_EACH] - MIN_ROWS_EACH) >= SKIPPED_ROWS)


def _are_arbitrary(values: Floats) -> bool:
    """A few large whole numbers, far apart and with no common step, each held by many rows."""
    distinct, counts = np.unique(values, return_counts=True)
    if not 3 <= len(distinct) <= MAX_INFERRED_LEVELS or np.any(distinct % 1):
        return False
    if distinct[0] < 100 or distinct[-1] > 1e15 or np.median(counts) < 5:
        return False
    return bool(
        np.ptp(distinct) > 10 * len(distinct) * np.gcd.reduce(np.diff(distinct).astype(int))
    )
