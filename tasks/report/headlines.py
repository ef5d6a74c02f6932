"""A refresh in a few plain sentences, for the top of the report and for the terminal."""

import numpy as np

from expectations.spec import NEEDS_MNAR
from tasks.results import Results


def count(number: float | None, noun: str) -> str:
    return f"{number or 0:,.0f} {noun}{'' if number == 1 else 's'}"


def headlines(results: Results) -> list[str]:
    extract, metrics = results.ingested.extract, results.metrics
    modelled = results.spec.modelled
    incomplete = sum(bool(extract.cells[name].to_fill.any()) for name in modelled)
    share = (metrics["filled_cells"] or 0) / (len(extract) * len(modelled))
    lines = [
        f"The extract has {count(len(extract), 'row')} and"
        f" {count(extract.stored.num_columns, 'column')}, of which {len(modelled)} are modelled.",
        f"Filled: {count(metrics['filled_cells'], 'cell')} in {count(incomplete, 'column')},"
        f" {share:.1%} of the modelled cells."
        if metrics["filled_cells"]
        else "No cell needed filling.",
        f"Suspect: {count(metrics['flagged_rows'], 'row')} with very unlikely values."
        if metrics["flagged_rows"]
        else "No row looks suspect.",
    ]
    return lines[:2] + _about_shifts(results) + lines[2:] + _about_risk(results)


def _about_shifts(results: Results) -> list[str]:
    used = results.mechanisms.frame.query("used == 'mnar'")
    shifts = [f"{row.column} ({row.shift_sd:+.1f} SD)" for row in used.itertuples()]
    method = results.spec.imputation.method
    but = (
        ""
        if method in ("gaussian", *NEEDS_MNAR)
        else f" The method {method} fills them without these shifts."
    )
    line = f"Treated as missing because of their own value: {', '.join(shifts)}.{but}"
    return [line] * bool(shifts)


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
        f" {metrics['auc']:.3f}, and its alert catches {metrics['sensitivity']:.0%} of events while"
        f" sparing {metrics['specificity']:.0%} of the other patients."
    ]
