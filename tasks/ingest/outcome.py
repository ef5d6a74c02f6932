"""Settles what is predicted: the outcome's type and levels, and any follow-up time and horizon."""

from typing import Any

import numpy as np
import pyarrow as pa

from expectations.errors import SpecError
from expectations.spec import ColumnSpec, Spec
from expectations.spec_file import setting
from expectations.words import Level, evident_event, key, label, means_censored, truth
from mnar_kernels.arrays import Floats
from mnar_kernels.notes import Note
from tasks.ingest.cells import level_places, read_cells
from tasks.ingest.follow_up import follow_up
from tasks.ingest.type_inference import level_counts, with_transform, with_type
from tasks.wording import listed

MAX_ENDINGS = 8
# A horizon that is guessed lies at the first of these quantiles of follow-up with enough events.
QUANTILES = (0.5, 0.75, 0.9)


def check_family(spec: Spec) -> None:
    """Once the flags are in, the settings must be those of one kind of model."""
    cox, linear = spec.family == "cox", spec.family == "linear"
    of_time = {"censored": spec.censored, "horizon": spec.model.horizon}
    stray = next((name for name, value in of_time.items() if value is not None), None)
    faults = {
        "A Cox model needs the column of follow-up time. Name it with --time.": cox
        and not spec.time,
        f"A follow-up time means a Cox model, and the family is {spec.family}. Leave one of them"
        " out.": spec.time and not cox,
        f"{stray} belongs to a Cox model. Name the column of follow-up time with --time.": stray
        and not cox,
        "A follow-up time needs the column that says how it ended. Name that with --outcome.": cox
        and not spec.outcome,
        "A linear model needs a column of numbers to predict. Name it with --outcome.": linear
        and not spec.outcome,
        "positive names an event, and the outcome of a linear model is a number.": linear
        and spec.positive is not None,
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise SpecError(fault)


def outcome_column(stored: pa.Array, known: ColumnSpec, spec: Spec) -> ColumnSpec:
    """Levels end with the event. Those of a Cox model start with censoring."""
    settle = {"logistic": _yes_or_no, "linear": _number, "cox": _endings}[spec.family]
    return settle(stored, known, spec)


def with_outcome_settled(spec: Spec, table: pa.Table) -> tuple[Spec, list[Note]]:
    """With the event, the censoring and the horizon spelt out, so that a release records them."""
    if spec.outcome not in table.column_names or not spec.outcome:
        return spec, []
    levels = spec.columns[spec.outcome].levels or []
    update: dict[str, Any] = {"positive": next(reversed(levels), None)}
    if spec.time not in table.column_names or not spec.time:
        return spec.model_copy(update=update), []
    update["censored"], notes = levels[0], []
    censoring = {*map(key, (column := spec.columns[spec.outcome]).also_censored)}
    if key(levels[-1]) in censoring:
        raise SpecError(f"columns.{spec.outcome}: also_censored holds the event. Take that out.")
    if competing := [level for level in levels[1:-1] if key(level) not in censoring]:
        message = (
            f"follow-up is censored at {label(levels[0])!r}, and {quoted(competing)} competes"
            f" with the event, {label(levels[-1])!r}. Risks are cumulative incidences."
        )
        notes.append(Note.about(spec.outcome, message, "competing_events", "info"))
    if spec.model.horizon is None:
        ends, times = (
            read_cells(table[name].combine_chunks(), spec.columns[name], spec)
            for name in (spec.outcome, spec.time)
        )
        causes, time = follow_up(ends, times, column)
        horizon = _horizon(time, causes == 1, spec.model.min_events)
        update["model"] = spec.model.model_copy(update={"horizon": horizon})
        message = (
            f"no horizon was given, so risks are those by a time of {horizon:g}. It may move as"
            f" the registry grows. Choose one with --horizon, or under [model] as in"
            f" {setting('horizon', horizon)}."
        )
        notes.append(Note.about(spec.time, message, "horizon_guessed", "warning"))
    return spec.model_copy(update=update), notes


def _horizon(times: Floats, event: np.ndarray, least: int) -> float:
    """A round time by which there are enough events, and to which many are still followed."""
    positive = times[times > 0]
    for time in np.quantile(positive, QUANTILES) if positive.size else [1.0]:
        unit = 10.0 ** (np.floor(np.log10(time)) - 1)
        horizon = float(f"{np.floor(time / unit + 1e-9) * unit:.2g}")
        if np.sum(event & (times <= horizon)) >= least:
            break
    return horizon


def _number(stored: pa.Array, known: ColumnSpec, spec: Spec) -> ColumnSpec:
    if known.has_levels:
        raise SpecError(
            f"columns.{spec.outcome}: a linear model needs a number. Leave out its levels, and"
            ' give it type = "continuous".'
        )
    column = known.model_copy(update={"type": known.type or "continuous"})
    return column if spec.outcome in spec.columns else with_transform(stored, column, spec)


def _yes_or_no(stored: pa.Array, known: ColumnSpec, spec: Spec) -> ColumnSpec:
    """The gate refuses what is not two-valued."""
    column = known.model_copy(update={"type": "binary"})
    found = list(column.levels or outcome_levels(stored, known, spec))
    levels = found[:2] if column.levels else with_type(stored, column, spec).levels or []
    event: Level | None = evident_event(levels)
    if len(levels) == 1 and (yes := truth(levels[0])) is not None:
        levels, event = ([0, levels[0]], levels[0]) if yes else ([levels[0], 1], 1)
    if spec.positive is not None:
        if (named := _level_meant(spec.positive, levels, column)) is not None:
            event = named
        elif len(found) == 2:
            raise SpecError(
                f"positive = {label(spec.positive)!r}, but the outcome {spec.outcome!r} holds"
                f" {quoted(levels)}. Set positive to the one that is the event."
            )
        else:
            levels, event = [*levels[:1], spec.positive], spec.positive
    if event is None and len(found) == 2:
        raise SpecError(
            f"The outcome {spec.outcome!r} holds {quoted(levels)}, and it is not evident which"
            " is the event. Name it with --positive, or with positive in the spec."
        )
    return column.model_copy(update={"levels": sorted(levels, key=lambda level: level == event)})


def _endings(stored: pa.Array, known: ColumnSpec, spec: Spec) -> ColumnSpec:
    """Every way in which follow-up ends. One that is named need not occur."""
    column = known.model_copy(update={"type": "binary"})
    levels = list(known.levels or sorted(outcome_levels(stored, known, spec), key=key))
    if len(levels) > MAX_ENDINGS:
        raise SpecError(
            f"The outcome {spec.outcome!r} has {len(levels):,} values. With a follow-up time, it"
            " must say how that ended, such as alive or dead. Are the two columns swapped?"
        )
    event, censored = (_named(name, levels, column, spec) for name in ("positive", "censored"))
    further = [v for v in levels if key(v) in map(key, known.also_censored) and v != censored]
    levels = [level for level in levels if level not in further]
    others = [level for level in levels if level not in (event, censored)]
    if censored is None and len(plain := [v for v in others if means_censored(v)]) == 1:
        (censored,) = plain
    elif event is None and censored is None:
        event = levels[0] if len(levels) == 1 and truth(levels[0]) else evident_event(levels)
    others = [level for level in levels if level not in (event, censored)]
    if event is None and censored is not None and len(others) <= 1:
        event = others.pop() if others else 1
    elif censored is None and event is not None and len(others) <= 1:
        censored = others.pop() if others else "censored"
    if event is None or censored is None or event == censored:
        asked = {"is the event with --positive": event, "is censoring with --censored": censored}
        unknown = [text for text, level in asked.items() if level is None or event == censored]
        raise SpecError(
            f"The outcome {spec.outcome!r} holds {quoted(levels) or 'nothing'}. Say which"
            f" {', and which '.join(unknown)}. Any other value is a competing event."
        )
    others += [level for level in further if level != event]
    kind = "categorical" if others else "binary"
    return known.model_copy(update={"type": kind, "levels": [censored, *others, event]})


def _named(name: str, levels: list[Level], column: ColumnSpec, spec: Spec) -> Level | None:
    """The level that a setting names. A mistyped one would make the real one a competing event."""
    if (given := getattr(spec, name)) is None:
        return None
    found = _level_meant(given, levels, column)
    if found is None and len(levels) > 1:
        raise SpecError(
            f"{name} = {label(given)!r}, but the outcome {spec.outcome!r} holds {quoted(levels)}."
            f" If that value does not occur yet, list it in the outcome's levels."
        )
    return given if found is None else found


def _level_meant(given: Level, levels: list[Level], column: ColumnSpec) -> Level | None:
    place = level_places(levels).get(key(column.meanings.get(key(given), given)))
    return None if place is None else levels[place]


def outcome_levels(stored: pa.Array, known: ColumnSpec, spec: Spec) -> list[Level]:
    """Those that occur, without any word for a gap."""
    return list(level_counts(stored, known.model_copy(update={"type": "binary"}), spec))


def named_levels(spec: Spec) -> set[str]:
    """The keys of the event and the censoring, where those are given."""
    return {key(level) for level in (spec.positive, spec.censored) if level is not None}


def quoted(levels: list[Level]) -> str:
    return listed([repr(label(level)) for level in levels], MAX_ENDINGS) if levels else ""
