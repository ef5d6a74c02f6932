"""centres.parquet: each centre's events against those that its case mix leads one to expect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.words import label
from mnar_kernels.arrays import Floats
from mnar_kernels.funnel import Funnel
from mnar_kernels.logistic.case_mix import CaseMix, case_mix
from mnar_kernels.notes import Note
from mnar_kernels.performance import Z_95, auc, auc_range, calibration_slope
from tasks.ingest.centres import LEAST_PATIENTS
from tasks.ingest.extract import Extract, Patients
from tasks.risk.model import RiskModel
from tasks.wording import count, listed

_RATIOS = ["expected", "ratio", "ratio_lower", "ratio_upper"]
SCHEMA = pa.schema(
    {"rows": pa.int64(), "observed": pa.int64()}
    | dict.fromkeys([*_RATIOS, "effect", "effect_std_error"], pa.float64())
    | {"flag": pa.string(), "flag_survives_shift": pa.bool_()}
    | dict.fromkeys(
        [
            "ratio_shifted_lower",
            "ratio_shifted_upper",
            "effective_events",
            "share_missing",
            "share_without_outcome",
            "held_out_auc",
        ],
        pa.float64(),
    )
)
# A centre gets an AUC of its own with this many events, and as many others.
LEAST_EVENTS = 5
# With this much more of its outcomes missing than the registry's, a centre is pointed out.
UNREPORTED = 0.2


@dataclass(frozen=True)
class CentreComparison:
    frame: pd.DataFrame  # SCHEMA's columns, and each centre's `name`
    stored: pa.Array  # each centre as the extract has it
    funnel: Funnel
    metrics: dict[str, float | None]
    notes: list[Note]

    @property
    def table(self) -> pa.Table:
        table = pa.Table.from_pandas(self.frame[SCHEMA.names], SCHEMA, preserve_index=False)
        return table.replace_schema_metadata().add_column(0, "centre", self.stored)

    @property
    def shown(self) -> pd.DataFrame:
        """The centres that are large enough to be compared and named."""
        return self.frame.dropna(subset="ratio")


def compare_centres(
    extract: Extract, patients: Patients, risk: RiskModel, held_out: Floats
) -> CentreComparison:
    """`held_out` is each patient's risk by a model that never saw their centre."""
    spec, known, model = extract.spec, patients.with_outcome(), risk.selection.model
    assert extract.centres
    assert model.centre_effects_ is not None
    mix = case_mix(
        model,
        risk.features(known.values),
        known.outcome == 1,
        known.centres,
        groups=[risk.encoding[name].features for name in spec.known],
        unshifted=risk.marks(known.unshifted),
    )
    frame = _by_patient(extract, patients, held_out)
    big = frame["rows"].reindex(mix.names).to_numpy() >= LEAST_PATIENTS
    ratios, funnel = _ratios(mix, big)
    effects = model.centre_effects_.set_index("centre").reindex(frame.index)
    frame = frame.join(ratios).assign(
        effect=effects["effect"].fillna(0.0),
        effect_std_error=effects["std_error"].fillna(model.centre_sd_),
    )
    frame = frame.reindex(columns=SCHEMA.names).iloc[_in_order(frame.index)]
    first = [extract.centres.first_rows[key] for key in frame.index]
    stored = extract.stored[spec.centre].take(pa.array(first, pa.int64())).combine_chunks()
    frame["name"] = [
        label(v if isinstance(v, str | float) else str(v)).strip() for v in stored.to_pylist()
    ]
    metrics: dict[str, float | None] = {"centres": len(frame), "centre_sd": model.centre_sd_}
    metrics |= _held_out_metrics(patients, held_out, frame)
    return CentreComparison(frame, stored, funnel, metrics, _cautions(spec.centre, patients, frame))


def _by_patient(extract: Extract, patients: Patients, held_out: Floats) -> pd.DataFrame:
    """By centre, what needs no expected events. A small centre has its size alone."""
    cells = [extract.cells[name] for name in extract.spec.known]
    rows = pd.DataFrame(
        {
            "centre": patients.centres,
            "outcome": patients.outcome,
            "risk": held_out,
            "gaps": sum((own.to_fill & ~own.censored for own in cells), 0 * held_out.astype(bool)),
            "cells": sum((~own.idle for own in cells), 0 * held_out.astype(bool)),
        }
    )
    groups = rows.groupby("centre", observed=True)
    frame = pd.DataFrame(
        {
            "share_missing": groups["gaps"].sum() / groups["cells"].sum().clip(lower=1),
            "share_without_outcome": 1 - groups["outcome"].count() / groups.size(),
            "held_out_auc": pd.Series({key: _own_auc(own) for key, own in groups}, dtype=float),
        }
    )
    frame[groups.size() < LEAST_PATIENTS] = np.nan
    frame["rows"] = groups["outcome"].count()
    return frame.set_axis(frame.index.astype(str))


def _own_auc(rows: pd.DataFrame) -> float:
    outcome, risk = rows["outcome"].to_numpy(), rows["risk"].to_numpy()
    event, risk = outcome[~np.isnan(risk)] == 1, risk[~np.isnan(risk)]
    return auc(event, risk).value if min(event.sum(), (~event).sum()) >= LEAST_EVENTS else np.nan


def _ratios(mix: CaseMix, big: np.ndarray) -> tuple[pd.DataFrame, Funnel]:
    observed, expected = mix.observed[big], np.maximum(mix.expected[big], 1e-9)
    ratios, events = observed / expected, expected**2 / np.maximum(mix.variances[big], 1e-9)
    funnel = Funnel.fit(ratios, events)
    sides = _sides(funnel, ratios, events)
    columns = {
        "observed": observed,
        "expected": expected,
        "ratio": ratios,
        "ratio_lower": funnel.end(ratios, events, -Z_95),
        "ratio_upper": funnel.end(ratios, events, Z_95),
        "effective_events": events,
        "flag": np.array([None, "high", "low"])[sides],
    }
    if mix.by_shifts is not None:
        others = mix.by_shifts[:, big]
        most, least = observed / others
        survives = np.all(
            _sides(funnel, observed / others, events * others / expected) == sides, axis=0
        )
        columns |= {"ratio_shifted_lower": least, "ratio_shifted_upper": most}
        columns["flag_survives_shift"] = np.where(sides, survives, np.array(None))
    return pd.DataFrame(columns, index=np.array(mix.names, object)[big]), funnel


def _sides(funnel: Funnel, ratios: Floats, events: Floats) -> np.ndarray:
    """1 above the 95% limits, -1 below them, and 0 within."""
    z = funnel.z(ratios, events)
    return 1 * (z > Z_95) - (z < -Z_95)


def _in_order(keys: pd.Index) -> np.ndarray:
    """Numbers by their size, and then words."""
    numbers = pd.to_numeric(keys, errors="coerce").to_numpy(float)
    return np.argsort(numbers, kind="stable")


def _held_out_metrics(
    patients: Patients, held_out: Floats, frame: pd.DataFrame
) -> dict[str, float | None]:
    rows, own = ~np.isnan(held_out), frame.dropna(subset=["held_out_auc", "observed"])
    event, risks = patients.outcome[rows] == 1, held_out[rows]
    if event.all() or not event.any():
        return {}
    slope = calibration_slope(event, risks)
    found = {
        "held_out_auc": auc(event, risks).value,
        "held_out_calibration_slope": slope and slope.value,
    }
    if len(own) >= 3:
        areas, cases, size = own[["held_out_auc", "observed", "rows"]].to_numpy(float).T
        found["centre_auc_lower"], found["centre_auc_upper"] = auc_range(areas, cases, size - cases)
    return found


def _cautions(column: str | None, patients: Patients, frame: pd.DataFrame) -> list[Note]:
    assert patients.centres is not None
    notes = []
    if lacking := int(patients.centres.isna().sum()):
        message = (
            f"it is empty in {count(lacking, 'row')}. Such a patient counts towards no centre."
        )
        notes.append(Note.about(column, message, "no_centre", "warning"))
    if frame["ratio"].count() < 2:
        message = (
            f"fewer than two of its values have {LEAST_PATIENTS} patients, so there is nothing to"
            " compare. Check that it names hospitals or sites."
        )
        notes.append(Note.about(column, message, "too_few_centres", "warning"))
    excess = frame["share_without_outcome"] - np.isnan(patients.outcome).mean()
    if names := [*frame["name"][excess > UNREPORTED]]:
        message = (
            f"far more outcomes are missing in {listed(names)} than elsewhere. Their ratios rest on"
            " the other patients alone, and may flatter them."
        )
        notes.append(Note.about(column, message, "outcomes_unreported", "warning"))
    return notes
