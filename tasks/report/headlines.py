"""A refresh in a few plain sentences, for the top of the report and for the terminal."""

import numpy as np

from expectations.spec import NEEDS_MNAR
from tasks.release.results import Results
from tasks.wording import count, listed


def headlines(results: Results) -> list[str]:
    """The extract and its fills, any shifts, the suspect rows, and the risk model."""
    return [
        _about_extract(results),
        *_about_shifts(results),
        _about_outliers(results),
        *_about_risk(results),
    ]


def _about_extract(results: Results) -> str:
    extract, modelled = results.ingested.extract, len(results.spec.modelled)
    rows, columns = count(len(extract), "row"), count(extract.stored.num_columns, "column")
    opening, filled = f"The extract has {rows} and {columns}.", results.metrics["filled_cells"]
    if not filled:
        return f"{opening} The {modelled} that are modelled have no gap to fill."
    gaps = f"{count(filled, 'gap')} ({filled / (len(extract) * modelled):.1%} of cells)"
    return f"{opening} In the {modelled} that are modelled, we filled {gaps}."


def _about_shifts(results: Results) -> list[str]:
    used, method = results.mechanisms.frame.query("used == 'mnar'"), results.spec.imputation.method
    shifts = [
        f"{row.column} ({abs(row.shift_sd):.1f} SD {'higher' if row.shift_sd > 0 else 'lower'})"
        for row in used.itertuples()
    ]
    line = f"Missing values are taken to differ from those of similar patients in {listed(shifts)}."
    if method not in ("gaussian", *NEEDS_MNAR):
        line += f" The method {method} fills them without these shifts."
    return [line] if shifts else []


def _about_outliers(results: Results) -> str:
    flagged = results.metrics["flagged_rows"]
    if not flagged:
        return "No row looks suspect."
    return f"We flagged {count(flagged, 'row')} whose values are unlikely enough to need checking."


def _about_risk(results: Results) -> list[str]:
    if not results.risk:
        return ["No outcome was named, so there is no risk model."]
    risk, metrics = results.risk.model, results.metrics
    owners = risk.encoding.owners()
    kept = len({owners[feature] for feature in risk.selection.selected})
    events = int(np.sum(results.patients.outcome == 1))
    return [
        f"The risk model for {results.spec.outcome} ({count(events, 'event')}) keeps {kept} of"
        f" {count(len(risk.predictors), 'predictor')}. On patients it had not seen, its AUC is"
        f" {metrics['auc']:.3f}, and its alert has a sensitivity of {metrics['sensitivity']:.0%}"
        f" and a specificity of {metrics['specificity']:.0%}."
    ]
