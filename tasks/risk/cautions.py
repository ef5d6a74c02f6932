"""Warnings about a risk model that was fitted without fault, and may still mislead."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from expectations.spec import Spec
from expectations.spec_file import setting
from mnar_kernels import IncompleteCoxRegression
from mnar_kernels.metrics import alert_threshold
from mnar_kernels.notes import Note
from mnar_kernels.performance import auc
from tasks.features.outcomes import Judged, status
from tasks.ingest.extract import Patients
from tasks.quality.notices.events import cost_at_average, too_few_events
from tasks.risk.measures import Metrics
from tasks.risk.model import RiskModel, effect_table, proportional_hazards
from tasks.risk.scales import scale_of
from tasks.risk.support import HANDFUL
from tasks.risk.validation import Validation
from tasks.wording import listed

# An alert is of no use if it fires for this share of the patients, or misses that of the events.
NEARLY_ALL = 0.95
# A calibration slope is too low if all of its 95% interval is below this.
OVERFITTED = 0.8
# An R² that honest predictors do not reach, and the level of all the tests of hazards together.
EXACT, CHANCE = 0.97, 0.01
# The same for an AUC or a C index, and for the lower end of its interval.
TOO_GOOD, SURELY_GOOD = 0.97, 0.9
# Unless there are so many predictors, and the typical one has this AUC on its own.
SEVERAL, STRONG = 8, 0.8


def cautions(spec: Spec, patients: Patients, risk: RiskModel, validation: Validation) -> list[Note]:
    """Too few events, predictions that are too extreme, and what each family must not assume."""
    outcome, metrics = patients.with_outcome().outcome, validation.metrics
    notes = [*too_few_events(spec, outcome, risk.selection.offered), *_handfuls(spec, risk)]
    slope, upper = (metrics.get(f"calibration_slope{end}") for end in ("", "_upper"))
    if slope is not None and upper is not None and upper < OVERFITTED:
        message = (
            f"out of fold its calibration slope is {slope:.2f}, so the model's"
            f" {'predictions' if spec.family == 'linear' else 'risks'} are too extreme. Offer fewer"
            ' predictors, or use shrinkage with criterion = "none".'
        )
        if patients.logs_outcome:
            message += " A logged outcome also magnifies a predictor's long tail; curves tame that."
        notes.append(Note.about(spec.outcome, message, "overfitted", "warning"))
    if spec.family == "linear":
        return [*notes, *_nearly_exact(spec, metrics)]
    judged = status(spec, patients).beside(validation.out_of_fold)
    notes += _too_good(spec, patients, metrics)
    return [*notes, *_useless_alert(spec, judged), *_changing_hazards(risk)]


def _useless_alert(spec: Spec, judged: Judged) -> Iterator[Note]:
    event, risks, weights = judged
    alerts = risks > alert_threshold(spec.model.false_negative_cost)
    share, rate = (float(np.average(marks, weights=weights)) for marks in (alerts, event))
    if share >= NEARLY_ALL or alerts[event].mean() <= 1 - NEARLY_ALL:
        line = setting("false_negative_cost", cost_at_average(rate))
        message = (
            f"the alert fires for {share:.0%} of patients, so it hardly tells them apart."
            f" To alert those at more than the average risk, put this under [model]: {line}."
        )
        yield Note.about(spec.outcome, message, "useless_alert", "warning")


def _too_good(spec: Spec, patients: Patients, metrics: Metrics) -> Iterator[Note]:
    """Several columns can give the outcome away together, where none does alone."""
    name = max(("auc", "c_index"), key=lambda name: metrics.get(name) or 0)
    if (metrics.get(name) or 0) < TOO_GOOD or (metrics.get(f"{name}_lower") or 0) < SURELY_GOOD:
        return
    sample, areas = patients.with_outcome().sample, {}
    for j, column in enumerate(spec.modelled):
        seen = ~np.isnan(sample.values[:, j])
        if column in spec.predictors and len({*(event := sample.outcome[seen] == 1)}) == 2:
            area = auc(event, sample.values[seen, j]).value
            areas[column] = max(area, 1 - area)
    # In a diagnostic table, such as a biopsy's, most of the measurements are strong ones.
    if len(areas) >= SEVERAL and np.median([*areas.values()]) >= STRONG:
        return
    strongest = listed(sorted(areas, key=areas.__getitem__, reverse=True)[:3])
    message = (
        f"out of fold the model's {'AUC' if name == 'auc' else 'C index'} is {metrics[name]:.3f},"
        f" which may be too good to be true. Look first at {strongest}, and give"
        ' role = "later" to any column that was recorded with the outcome or after it.'
    )
    yield Note.about(spec.outcome, message, "too_good", "warning")


def _nearly_exact(spec: Spec, metrics: Metrics) -> Iterator[Note]:
    if (share := max(metrics.get(name) or 0 for name in ("r_squared", "log_r_squared"))) > EXACT:
        message = (
            f"the predictors explain {share:.1%} of it, as the parts of a score explain their sum."
            ' Give role = "later" to any that it is worked out from.'
        )
        yield Note.about(spec.outcome, message, "leaks_outcome", "warning")


def _changing_hazards(risk: RiskModel) -> Iterator[Note]:
    if not isinstance(model := risk.selection.model, IncompleteCoxRegression):
        return
    if changing := [*changing_terms(proportional_hazards(risk, model))["term"]]:
        message = (
            f"The hazard ratio changes during follow-up for {listed(changing, 6)}. Each is an"
            " average over time, so check the calibration at the horizon."
        )
        yield Note(message, "hazards_not_proportional", "warning")


def changing_terms(tests: pd.DataFrame) -> pd.DataFrame:
    """The rows of `proportional_hazards` that are beyond chance, given how many there are."""
    return tests[:-1][tests["p_value"][:-1] < CHANCE / max(len(tests) - 1, 1)]


def _handfuls(spec: Spec, risk: RiskModel) -> list[Note]:
    """A penalised term has a warning of its own."""
    table = effect_table(risk, risk.selection.model)
    table = table[(table["fewest_patients"] <= HANDFUL).fillna(False) & ~table["penalised"]]
    kind = {"logistic": " with one of the outcomes", "cox": " with the event"}.get(spec.family, "")
    return [
        Note.about(
            str(name),
            f"the {scale_of(spec).effect} of {listed([*own['term']], 4)} rests on {HANDFUL} or"
            f" fewer patients{kind}. Do not trust its size, and merge rare levels if you can.",
            "few_patients",
            "warning",
        )
        for name, own in table.groupby("column", sort=False)
    ]
