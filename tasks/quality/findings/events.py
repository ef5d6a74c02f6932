"""What the number of events says of a risk model, before or after it is fitted."""

from collections.abc import Iterator

from expectations.spec import Spec
from expectations.spec_file import setting
from mnar_kernels.notes import Note
from tasks.ingest.columns import Columns
from tasks.outcomes import Observed, outcome_of
from tasks.wording import count

EVENTS_PER_COEFFICIENT = 5


def too_few_events(spec: Spec, observed: Observed, coefficients: int) -> Iterator[Note]:
    what, fewer = outcome_of(spec).scarcest(observed)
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


def about_events(extract: Columns) -> Iterator[str]:
    """What `mnar init` can foresee of the two warnings, with nothing fitted."""
    spec = extract.spec
    if spec.outcome not in extract.cells:
        return
    observed = extract.outcomes()
    sizes = (max(len(spec.columns[name].levels or ()) - 1, 1) for name in spec.predictors)
    yield from (note.message for note in too_few_events(spec, observed, sum(sizes)))
    yield from outcome_of(spec).advice(observed)
