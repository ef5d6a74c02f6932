"""Multiple imputations. Unlike the filled table, they use the outcome, as valid inference must."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from expectations.spec import Spec
from mnar_kernels import GaussianImputer
from mnar_kernels.gaussian.drawing import choose
from tasks.encoding import Encoding
from tasks.extract import Extract, Patients
from tasks.impute import Filler
from tasks.mechanisms import Mechanisms
from tasks.settings import gaussian_settings
from tasks.store import Draft
from tasks.tables import write_table


@dataclass(frozen=True)
class Sampler:
    encoding: Encoding
    imputer: GaussianImputer


def fit_sampler(spec: Spec, training: Patients, mechanisms: Mechanisms) -> Sampler:
    encoding = mechanisms.encoding
    settings = gaussian_settings(spec, encoding)
    settings["mnar"] = mechanisms.self_masked
    groups = [column.features for column in encoding.columns if column.classes is not None]
    imputer = GaussianImputer(**settings, check=False, groups=groups)
    return Sampler(encoding, imputer.fit(_with_outcome(encoding, training)))


def write_draw(
    extract: Extract,
    patients: Patients,
    sampler: Sampler,
    filler: Filler,
    draft: Draft,
    number: int,
) -> None:
    """Each draw has its own seed, so it is the same wherever and whenever it is made."""
    spec, encoding = extract.spec, sampler.encoding
    rng = np.random.default_rng([spec.imputation.seed, number])
    features = sampler.imputer.sample(_with_outcome(encoding, patients), 1, rng)[0]
    drawn = patients.values.copy()
    for j, (column, span) in enumerate(zip(encoding.columns, encoding.spans(), strict=True)):
        gaps = np.flatnonzero(np.isnan(drawn[:, j]) & ~np.isnan(features[:, span.start]))
        if column.classes is None:
            drawn[gaps, j] = features[gaps, span.start]
        elif gaps.size:
            drawn[gaps, j] = choose(column.level_probabilities(features[gaps, span]), rng)
    del features
    table = extract.table(filler.tidied(spec, drawn, patients.values))
    write_table(table, draft.folder / f"draws/mnar_draw={number}/part-0.parquet", spec, draft.name)


def _with_outcome(encoding: Encoding, patients: Patients) -> pd.DataFrame:
    frame, name = encoding.frame(patients.values), "the outcome"
    while name in frame:
        name += "_"
    both = np.column_stack([frame.to_numpy(), patients.outcome])
    return pd.DataFrame(both, columns=[*frame, name], copy=False)
