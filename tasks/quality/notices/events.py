"""What the number of events says of a risk model, before or after it is fitted."""

from collections.abc import Iterator

import numpy as np

from expectations.spec import Spec
from expectations.spec_file import setting
from mnar_kernels.arrays import Floats
from mnar_kernels.notes import Note
from tasks.ingest.extract import Extract
from tasks.wording import count

EVENTS_PER_COEFFICIENT = 5


def scarcest(spec: Spec, events: int, others: int) -> tuple[str, int]:
    """What limits a model is its events, the rarer of two outcomes, or for a number its rows."""
    if spec.family == "linear":
        return "values", events + others
    rarer = spec.family == "logistic" and others < events
    return ("non-events", others) if rarer else ("events", events)


def too_few_events(spec: Spec, outcome: Floats, coefficients: int) -> Iterator[Note]:
    events = int(np.sum(outcome == 1))
    what, fewer = scarcest(spec, events, int(np.sum(~np.isnan(outcome))) - events)
    if fewer < EVENTS_PER_COEFFICIENT * coefficients:
        most = count(max(fewer // EVENTS_PER_COEFFICIENT, 1), "coefficient")
        message = (
            f"its {fewer:,} {what} are too few for {coefficients} coefficients, so the selected"
            f" terms are unstable and their effects too large. Keep predictors with at most {most}"
            ' in all, and give the others role = "auxiliary".'
        )
        if not spec.model.shrinkage:
            message += f" {setting('shrinkage', True)} under [model] tempers the effects."
        yield Note.about(spec.outcome, message, "too_few_events", "warning")


def cost_at_average(rate: float) -> float:
    """The cost of a false negative that puts the alert's threshold at this average risk."""
    return float(f"{(1 - rate) / rate:.2g}")


def about_events(extract: Extract) -> Iterator[str]:
    """What `mnar init` can foresee of the two warnings, with nothing fitted."""
    spec = extract.spec
    if spec.outcome not in extract.cells:
        return
    outcome = extract.outcomes()[0]
    sizes = (max(len(spec.columns[name].levels or ()) - 1, 1) for name in spec.predictors)
    yield from (note.message for note in too_few_events(spec, outcome, sum(sizes)))
    known = outcome[~np.isnan(outcome)]
    cost = cost_at_average(float(known.mean())) if spec.family == "logistic" and known.any() else 0
    if cost and not 0.1 < cost / spec.model.false_negative_cost < 5:
        yield "the alert may fire for nearly everyone or no one. If so, put this under [model]:"
        yield setting("false_negative_cost", cost)
