"""Warnings about a risk model that was fitted without fault, and may still mislead."""

import numpy as np

from expectations.spec import Spec
from expectations.spec_file import setting
from mnar_kernels.metrics import alert_threshold
from mnar_kernels.notes import Note
from tasks.ingest.extract import Patients
from tasks.quality.notices.events import balancing_cost, too_few_events
from tasks.risk.model import RiskModel, effect_table
from tasks.risk.support import HANDFUL
from tasks.risk.validation import Validation
from tasks.wording import listed

# An alert is of no use if it fires for this share of the patients, or misses that of the events.
NEARLY_ALL = 0.95
# A calibration slope is too low if all of its 95% interval is below this.
OVERFITTED = 0.8


def cautions(spec: Spec, patients: Patients, risk: RiskModel, validation: Validation) -> list[Note]:
    """Too few events, risks that are too extreme, and an alert that tells nobody apart."""
    outcome = patients.with_outcome().outcome
    notes = [*too_few_events(spec, outcome, risk.selection.offered), *_handfuls(risk)]
    slope, upper = (validation.metrics.get(f"calibration_slope{end}") for end in ("", "_upper"))
    if slope is not None and upper is not None and upper < OVERFITTED:
        message = (
            f"out of fold its calibration slope is {slope:.2f}, so the model's risks are too"
            ' extreme. Offer fewer predictors, or use shrinkage with criterion = "none".'
        )
        notes.append(Note.about(spec.outcome, message, "overfitted", "warning"))
    risks = validation.out_of_fold[~np.isnan(patients.outcome)]
    alerts = risks > alert_threshold(spec.model.false_negative_cost)
    if alerts.mean() >= NEARLY_ALL or alerts[outcome == 1].mean() <= 1 - NEARLY_ALL:
        line = setting("false_negative_cost", balancing_cost(outcome))
        message = (
            f"the alert fires for {alerts.mean():.0%} of patients, so it hardly tells them apart."
            f" To alert those at more than the average risk, put this under [model]: {line}."
        )
        notes.append(Note.about(spec.outcome, message, "useless_alert", "warning"))
    return notes


def _handfuls(risk: RiskModel) -> list[Note]:
    """A penalised term has a warning of its own."""
    table = effect_table(risk, risk.selection.model)
    table = table[(table["fewest_patients"] <= HANDFUL).fillna(False) & ~table["penalised"]]
    return [
        Note.about(
            str(name),
            f"the odds ratio of {listed([*own['term']], 4)} rests on {HANDFUL} or fewer patients"
            " with one of the outcomes. Do not trust its size, and merge rare levels if you can.",
            "few_patients",
            "warning",
        )
        for name, own in table.groupby("column", sort=False)
    ]
