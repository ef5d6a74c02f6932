"""`analysis` for an extract that is too long to hold.

Each step runs in the flow's process, and sends its work on the parts to the workers. Several run
at once, so that the workers are busy while any of them is adding up.
"""

from dataclasses import replace

import pyarrow as pa

from expectations.suite import Finding
from flows import steps
from flows.engine.step import Step
from tasks.ingest.loading import Ingested
from tasks.parted.dealing import Dealt
from tasks.parted.rows import Writer
from tasks.release.results import Results
from tasks.release.store import Draft
from tasks.risk import sensitivity


def analyse_by_parts(
    dealt: Dealt, ingested: Ingested, findings: list[Finding], draft: Draft
) -> Results:
    """Every table of rows is written into the draft as it is made."""
    extract, spec = ingested.extract, ingested.extract.spec
    reader, patients, shares = steps.take_sample(dealt, extract)
    writer = Writer(dealt, reader, draft)
    folds = steps.fit_folds.start(spec, patients) if spec.outcome else None

    screened = steps.screen_parts(writer, patients)
    training = screened.training(spec, patients)
    mechanisms = replace(steps.find_mechanisms(spec, training.sample), shares=shares)
    filler = steps.fit_filler(spec, training.sample, mechanisms)
    completed = steps.fill_parts.start(writer, filler, mechanisms)
    model = None
    if spec.outcome:
        shifts = mechanisms.for_risk(spec, training.sample)
        model = steps.fit_risk(spec, patients, screened, [], shifts)
    bent = model.bent if model else []
    draws = steps.draw_parts.start(writer, patients, mechanisms, filler, screened.kept(spec), bent)

    risk = None
    if model and folds:
        risk = steps.validate_parts(writer, extract, patients, model, folds.result())
    curves = []
    for name in sensitivity.columns_to_vary(mechanisms):
        vary_shift = Step(f"Vary the shift of {name}", sensitivity.vary_shift)
        curves.append(vary_shift(spec, training, mechanisms, model, name))
    by_shift = pa.concat_tables([sensitivity.SCHEMA.empty_table(), *curves])
    filled, drawn = completed.result(), draws.result()
    parts = screened, mechanisms, filled, risk, by_shift, drawn, reader.limit_models
    return Results(ingested, findings, patients, *parts, dealt.layout.count)
