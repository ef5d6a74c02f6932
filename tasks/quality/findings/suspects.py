"""Values that are probably no measurements on the column's scale. They are kept, but not used."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from expectations.words import Level
from mnar_kernels.arrays import Floats
from tasks.ingest.sentinel_codes import MIN_ZEROS, is_plain_code, is_sure_code
from tasks.quality.diagnostics import likely_codes
from tasks.quality.findings.finder import ColumnFinding, View, plain

# The two groups' means lie this many of the wider one's SDs apart, and differ by this factor.
APART, FACTOR = 6.0, 1.5
MIN_SHARE, MIN_DISTINCT = 0.01, 3
# A spike that holds more of a column than this is taken for a value.
MAX_SPIKE = 0.25
MANY_VALUES = 15


def sentinels(view: View) -> Iterator[ColumnFinding]:
    """The diagnostics give the warning, as they also know the rows."""
    for name, codes in likely_codes(view.extract).items():
        column = view.spec.columns[name]
        if _may_end_a_tail(view, name, codes):
            continue
        if sure := [c for c in codes if is_plain_code(c, column) or _is_code_spike(view, name, c)]:
            action = {"suspect_codes": [c if isinstance(c, str) else plain(c) for c in sure]}
            yield ColumnFinding(name, "disguised_gap", "", action=action)


def _may_end_a_tail(view: View, name: str, codes: list[Level]) -> bool:
    """A few of 66 or 96 may well be hours, and the sample of a long extract lacks the rest."""
    numbers = [code for code in codes if not isinstance(code, str)]
    if name not in view.numbers or not all(9 < n < 98 and not is_sure_code(n) for n in numbers):
        return False
    seen = view.seen(name)
    return bool(np.isin(seen, numbers).sum() < MIN_ZEROS and len(np.unique(seen)) >= MANY_VALUES)


def _is_code_spike(view: View, name: str, code: Level) -> bool:
    """Many rows with no dose are real, and so is a pulse of zero in patients who mostly die."""
    if name not in view.numbers:
        return False
    values, outcome = view.values(name), view.outcome
    spike, known = values == code, ~np.isnan(outcome)
    if spike.sum() >= MAX_SPIKE * len(view.seen(name)):
        return False
    if not (spike & known).any() or len(np.unique(view.seen(name))) < MANY_VALUES:
        return True
    events, rows = int(outcome[spike & known].sum()), int((spike & known).sum())
    return bool(stats.binomtest(events, rows, outcome[known].mean()).pvalue > 1e-4)


def two_scales(view: View) -> Iterator[ColumnFinding]:
    """Such as Fahrenheit among Celsius, or metres among centimetres."""
    spec, amount = view.spec, view.kind.quantity
    for name in [*view.numbers, *filter(None, [amount])]:
        cells, column = view.extract.cells[name], spec.columns[name]
        values = (cells.values if column.suspect_outside else cells.trusted)[view.rows]
        if name == spec.time:  # the censored may well all be followed for far longer
            values = values[view.outcome == 1]
        values = np.sort(values[~np.isnan(values)])
        values = values if np.any(values < 0) else values[values > 0]  # zero has no unit
        if (split := _split(values)) is None:
            continue
        cut = _round_between(*values[split - 1 : split + 1])
        lower_is_main = 2 * split >= len(values)
        floor = 0 if values[0] >= 0 else -np.inf
        main = (floor, cut) if lower_is_main else (cut, np.inf)
        share = min(split, len(values) - split) / len(values)
        finding = (
            f"it seems to mix two scales or units: {share:.0%} of its values lie far"
            f" {'above' if lower_is_main else 'below'} the rest, beyond {cut:g}."
        )
        kept = "Those are kept in the outputs, but no model uses them."
        fate = "left out" if name == amount else "set aside and filled"
        yield ColumnFinding(
            name,
            "two_scales",
            f"{finding} {kept}" if column.suspect_outside else finding,
            {"range": main},
            {"suspect_outside": main, "transform": "none"},
            kept,
            f"Convert them in the extract, or have them {fate}",
        )


def _split(ordered: Floats) -> int | None:
    """How many of the sorted values belong to the lower of two groups, if there plainly are two."""
    least = max(MIN_DISTINCT, int(MIN_SHARE * len(ordered)))
    if len(ordered) < 20 or np.unique(ordered, return_counts=True)[1].max() > len(ordered) / 3:
        return None
    # A change of unit is a step in the logarithm, and a long tail is none.
    scaled = np.log(ordered) if ordered[0] > 0 else ordered
    split = least + int(np.argmax(np.diff(scaled)[least - 1 : len(scaled) - least]))
    groups = scaled[:split], scaled[split:]
    spread, distinct = max(map(np.std, groups)), sorted(len(np.unique(g)) for g in groups)
    low, high = sorted(np.abs([ordered[:split].mean(), ordered[split:].mean()]))
    apart = groups[1].mean() - groups[0].mean() > APART * spread
    empty = scaled[split] - scaled[split - 1] > 1.5 * spread
    varied = distinct[0] >= MIN_DISTINCT and distinct[1] >= 8
    return split if apart and empty and varied and high > FACTOR * low else None


def _round_between(low: float, high: float) -> float:
    """A round number near the middle, which is no patient's value."""
    middle = np.sqrt(low * high) if low > 0 else (low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 17))
    return next((number for number in rounded if low < number < high), float(middle))
