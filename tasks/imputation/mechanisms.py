"""Why each column has gaps, as far as the data can say. The same for every imputation method."""

from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels import GaussianImputer
from mnar_kernels.notes import Note
from tasks.features.encoding import Encoding
from tasks.features.settings import gaussian_settings
from tasks.imputation.submodels import Submodel, as_mar, fit_submodels, known_only, own_columns
from tasks.ingest.extract import Patients

SCHEMA = pa.schema(
    {
        "column": pa.string(),
        "declared": pa.string(),
        "used": pa.string(),
        "shift_sd": pa.float64(),
        "note": pa.string(),
        "shift_std_error": pa.float64(),
        "share_missing": pa.float64(),
        "supports_mnar": pa.bool_(),
        "driver": pa.string(),
        "bic_over_none": pa.float64(),
        "bic_over_single": pa.float64(),
        "bic_over_all": pa.float64(),
    }
)


@dataclass(frozen=True)
class Mechanisms:
    """The fitted Gaussian, which holds each column's mechanism and shift."""

    encoding: Encoding
    gaussian: GaussianImputer
    own: dict[str, Submodel["Mechanisms"]] = field(default_factory=dict)

    @property
    def self_masked(self) -> list[str]:
        """The joint model's features whose self-masking was accepted and estimated."""
        tilted = self.gaussian.margins_.scaling.active[self.gaussian.gaussian_.tilted]
        return list(self.gaussian.feature_names_in_[tilted])

    @property
    def frame(self) -> pd.DataFrame:
        """By column; a category's indicators share their gaps."""
        table = self.gaussian.mechanisms_
        by_column = table.assign(column=table["column"].map(self.encoding.owners()))
        parts = [by_column[~by_column["column"].isin(list(self.own))]]
        for name, own in self.own.items():
            table = own.model.frame if own.model else by_column
            parts.append(table[table["column"] == name])
        order = {column.name: k for k, column in enumerate(self.encoding.columns)}
        rows = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
        return rows.drop_duplicates("column").sort_values("column", key=lambda c: c.map(order))

    def of(self, name: str) -> "Mechanisms":
        """Whichever model holds this column's mechanism."""
        return (self.own[name].model if name in self.own else None) or self

    @property
    def table(self) -> pa.Table:
        rows = self.frame.astype(object).where(self.frame.notna(), None).to_dict("records")
        return pa.Table.from_pylist(rows, SCHEMA)

    @property
    def fallbacks(self) -> list[Note]:
        """A warning for each declared column that is treated as MAR."""
        refused = self.frame.query("declared == 'mnar' and used == 'mar' and share_missing > 0")
        return [
            Note.about(row.column, row.note, "mnar_refused", "warning")
            for row in refused.itertuples()
        ]


def fit_mechanisms(spec: Spec, patients: Patients) -> Mechanisms:
    """The outcome only helps to choose each mechanism; the model is fitted without it."""
    names = own_columns(spec, patients)
    joint = _fit(as_mar(spec, names), patients, check=True)
    return Mechanisms(joint.encoding, joint.gaussian, fit_submodels(spec, patients, names, fit_own))


def fit_own(spec: Spec, patients: Patients) -> Mechanisms:
    """A submodel's. Its helpers' gaps are judged in the joint model."""
    return _fit(spec, patients, check=any(c.missing == "mnar" for c in spec.modelled.values()))


def _fit(spec: Spec, patients: Patients, *, check: bool) -> Mechanisms:
    encoding = Encoding.fit(spec, patients.values)
    gaussian = GaussianImputer(**gaussian_settings(spec, encoding), check=check)
    features = encoding.frame(known_only(spec, patients.values))
    return Mechanisms(encoding, gaussian.fit(features, patients.outcome).forget_rows())


def check_mechanisms(spec: Spec, patients: Patients) -> list[str]:
    """`Mechanisms.self_masked` without the joint fit, which a fold has no other use for."""
    return check_with_notes(spec, patients)[0]


def check_with_notes(spec: Spec, patients: Patients) -> tuple[list[str], list[Note]]:
    """As `check_mechanisms`, with the notes on the check's own fits."""
    encoding = Encoding.fit(spec, patients.values)
    checker = GaussianImputer(
        **gaussian_settings(as_mar(spec, own_columns(spec, patients)), encoding)
    )
    if not checker.mnar:
        return [], []
    features = encoding.frame(known_only(spec, patients.values))
    return checker.accepted(features, patients.outcome), checker.notes_
