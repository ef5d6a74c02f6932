"""Multiple imputations. Unlike the filled table, they use the outcome, as valid inference must."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels import GaussianImputer
from mnar_kernels.gaussian.drawing import choose
from mnar_kernels.notes import NOT_CONVERGED, Note, has_kind, not_converged
from tasks.features.encoding import Encoding
from tasks.features.settings import gaussian_settings
from tasks.imputation.fills import Filler
from tasks.imputation.mechanisms import Mechanisms
from tasks.ingest.extract import Extract, Patients


@dataclass(frozen=True)
class Sampler:
    """The Gaussian of the features and the outcome, from which the draws are made."""

    encoding: Encoding
    imputer: GaussianImputer

    @property
    def notes(self) -> list[Note]:
        """A warning if the model that the draws start from did not converge."""
        if has_kind(self.imputer.notes_, NOT_CONVERGED):
            return [not_converged("The model behind the draws", "Do not pool over them unchecked.")]
        return []


def fit_sampler(spec: Spec, training: Patients, mechanisms: Mechanisms) -> Sampler:
    """Fit it to the training patients, with the mechanisms that the check accepted."""
    encoding = mechanisms.encoding
    settings = gaussian_settings(spec, encoding)
    settings["mnar"] = mechanisms.self_masked
    groups = [column.features for column in encoding.columns if column.classes is not None]
    imputer = GaussianImputer(**settings, check=False, groups=groups)
    return Sampler(encoding, imputer.fit(_with_outcome(encoding, training)))


def draw_table(
    extract: Extract, patients: Patients, sampler: Sampler, filler: Filler, number: int
) -> tuple[pa.Table, list[Note]]:
    """One completed copy of the extract, and a note if its refit did not converge.

    Each draw has its own seed, so it is the same wherever and whenever it is made.
    """
    spec, encoding = extract.spec, sampler.encoding
    rng = np.random.default_rng([spec.imputation.seed, number])
    (features,), notes = sampler.imputer.sample_with_notes(
        _with_outcome(encoding, patients), 1, rng
    )
    drawn = patients.values.copy()
    for j, (column, span) in enumerate(zip(encoding.columns, encoding.spans(), strict=True)):
        gaps = np.flatnonzero(np.isnan(drawn[:, j]) & ~np.isnan(features[:, span.start]))
        if column.classes is None:
            drawn[gaps, j] = features[gaps, span.start]
        elif gaps.size:
            drawn[gaps, j] = choose(column.level_probabilities(features[gaps, span]), rng)
    del features
    return extract.table(filler.tidied(spec, drawn, patients.values)), notes


def _with_outcome(encoding: Encoding, patients: Patients) -> pd.DataFrame:
    frame, name = encoding.frame(patients.values), "the outcome"
    while name in frame:
        name += "_"
    both = np.column_stack([frame.to_numpy(), patients.outcome])
    return pd.DataFrame(both, columns=[*frame, name], copy=False)
