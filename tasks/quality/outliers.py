"""Rank the rows by how unlikely their observed values are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels import LikelihoodOutlierDetector
from mnar_kernels.arrays import Floats, Ints, Mask
from tasks.ingest.extract import Extract, Patients


@dataclass(frozen=True)
class Screened:
    """The fitted detector, the rows of outliers.parquet, and which of the patients it flags."""

    detector: LikelihoodOutlierDetector
    table: pa.Table
    flagged: Mask
    log_p_values: Floats | None = None  # (n,) where the table has only the flagged rows

    def training(self, spec: Spec, patients: Patients) -> Patients:
        """The rows that the models learn from."""
        return patients if (kept := self.kept(spec)) is None else patients[kept]

    def kept(self, spec: Spec) -> Mask | None:
        """The same rows as a mask, or nothing if they are all."""
        return ~self.flagged if spec.imputation.outliers == "exclude" else None


def screen(extract: Extract, patients: Patients) -> Screened:
    """Fit the detector to the patients, and judge each of them."""
    detector = fit_detector(extract.spec, patients)
    table = outlier_table(detector, extract, patients)
    return Screened(detector, table, patients.from_file_order(table["flagged"].to_numpy()))


def fit_detector(spec: Spec, patients: Patients) -> LikelihoodOutlierDetector:
    """Fit the detector to the patients' measurements, but for the later ones."""
    later = [column.acts_as == "later" for column in spec.modelled.values()]
    measured = patients.sample.measured()
    known = np.where(later, np.nan, measured) if any(later) else measured
    return LikelihoodOutlierDetector().fit(_measurements(spec, known)).among(len(patients))


def flags(detector: LikelihoodOutlierDetector, spec: Spec, values: Floats) -> Mask:
    """(n,) whether each row of `values`, shaped like `Patients.values`, is an outlier."""
    flagged: Mask = detector.predict(_measurements(spec, values)) < 0
    return flagged


def outlier_table(
    detector: LikelihoodOutlierDetector, extract: Extract, patients: Patients
) -> pa.Table:
    """The rows of outliers.parquet, in the file's order."""
    found = detector.explain(_measurements(extract.spec, patients.measured()))
    names = pa.array(list(extract.spec.modelled), pa.string())
    table = pa.table(
        {
            **extract.row_keys(patients.rows),
            "log_likelihood": found.log_likelihood,
            "p_value": np.exp(found.log_p_value),
            "log_p_value": found.log_p_value,
            "rank": ranks(found.log_p_value),
            "flagged": found.log_p_value < detector.offset_,
            "suspect_column": names.take(pa.array(found.suspect, mask=found.suspect < 0)),
        }
    )
    return table.take(patients.in_file_order(np.arange(len(patients))))


def ranks(log_p_values: Floats) -> Ints:
    rank = np.empty(len(log_p_values), dtype=np.int64)
    rank[np.argsort(log_p_values, kind="stable")] = np.arange(1, len(rank) + 1)
    return rank


def _measurements(spec: Spec, values: Floats) -> pd.DataFrame:
    """Levels are blanked: a rare category is no error."""
    blank = [column.has_levels for column in spec.modelled.values()]
    return pd.DataFrame(np.where(blank, np.nan, values), columns=list(spec.modelled), copy=False)
