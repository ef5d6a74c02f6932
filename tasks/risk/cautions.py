"""Warnings about a risk model that was fitted without fault, and may still mislead."""

import numpy as np

from expectations.spec import Spec
from expectations.spec_file import setting
from mnar_kernels.metrics import alert_threshold
from mnar_kernels.notes import Note
from tasks.ingest.extract import Patients
from tasks.quality.notices.events import balancing_cost, too_few_events
from tasks.risk.model import RiskModel
from tasks.risk.validation import Validation

# An alert is of no use if it fires for this share of the patients, or misses that of the events.
NEARLY_ALL = 0.95


def cautions(spec: Spec, patients: Patients, risk: RiskModel, validation: Validation) -> list[Note]:
    """Too few events for the terms, and an alert that tells no patients apart."""
    outcome = patients.with_outcome().outcome
    coefficients = int(risk.selection.full_model.free_.sum()) - 1
    notes = [*too_few_events(spec, outcome, coefficients)]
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
