"""Multiple imputations. Unlike the filled table, they use the outcome, as valid inference must."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from expectations.spec import Spec
from mnar_kernels import GaussianImputer
from mnar_kernels.arrays import Floats, Mask
from mnar_kernels.censoring import SAMPLE_ROWS
from mnar_kernels.gaussian.drawing import choose
from mnar_kernels.notes import NOT_CONVERGED, Note, has_kind, not_converged
from tasks.features.encoding import Encoding
from tasks.features.settings import gaussian_settings
from tasks.imputation.censored import censored_rows, feature_limits, fit_censored
from tasks.imputation.fills import Filler
from tasks.imputation.mechanisms import Mechanisms
from tasks.imputation.submodels import Submodel, as_mar
from tasks.ingest.extract import Extract, Patients

# With more features than this, a later column that applies only to some informs no other's draws.
# Such columns are nearly functions of each other and of the outcome, which slows the fit.
WIDE = 100


@dataclass(frozen=True)
class Sampler:
    """The Gaussian of the features and the outcome, from which the draws are made.

    A column that does not apply to everyone is drawn again by its `own` sampler.
    """

    encoding: Encoding
    imputer: GaussianImputer
    own: dict[str, Submodel["Sampler"]] = field(default_factory=dict)

    @property
    def notes(self) -> list[Note]:
        """A warning if a model that the draws start from did not converge."""
        samplers = [self, *(own.model for own in self.own.values() if own.model)]
        if any(has_kind(sampler.imputer.notes_, NOT_CONVERGED) for sampler in samplers):
            return [not_converged("The model behind the draws", "Do not pool over them unchecked.")]
        return []

    def draw(
        self, patients: Patients, rng: np.random.Generator, place: int | None = None
    ) -> tuple[Floats, list[Note]]:
        """The patients' values with a draw in each gap, and a note if a refit did not converge.

        `place` says which of the equally likely shifts it takes.
        """
        encoding, drawn = self.encoding, patients.values.copy()
        (features,), notes = self.imputer.sample_with_notes(
            _with_outcome(encoding, patients),
            1,
            rng,
            unshifted=_marks(encoding, patients),
            first=place,
        )
        for j, (column, span) in enumerate(zip(encoding.columns, encoding.spans(), strict=True)):
            gaps = np.flatnonzero(np.isnan(drawn[:, j]) & ~np.isnan(features[:, span.start]))
            if column.classes is None:
                drawn[gaps, j] = features[gaps, span.start]
            elif gaps.size:
                drawn[gaps, j] = choose(column.level_probabilities(features[gaps, span]), rng)
        del features
        for own in self.own.values():
            gaps = np.flatnonzero(np.isnan(patients.values[:, own.target]))
            drawn[gaps, own.target] = np.nan
            if own.model and gaps.size:
                part, marks = own.part(drawn, patients.unshifted, gaps)
                rows = Patients(part, patients.outcome[gaps], unshifted=marks)
                values, own_notes = own.model.draw(rows, rng)
                drawn[gaps, own.target], notes = values[:, -1], notes + own_notes
        return drawn, notes


def fit_sampler(spec: Spec, training: Patients, mechanisms: Mechanisms) -> Sampler:
    """Fit it to the training patients, with the mechanisms' distributions of the shifts."""
    encoding, own = mechanisms.encoding, {}
    # The means of censored cells would understate their columns' spread.
    rng = np.random.default_rng([spec.imputation.seed, 2**32])
    training = _with_censored_drawn(spec, encoding, training, rng)
    for name, fitted in mechanisms.own.items():
        if fitted.target not in training.exempt:
            continue
        if fitted.model and np.isnan(training.values[:, fitted.target]).any():
            sampler = fit_sampler(fitted.spec(spec), fitted.patients(training), fitted.model)
            own[name] = Submodel(fitted.columns, sampler)
        else:
            own[name] = Submodel(fitted.columns, None)
    settings = gaussian_settings(as_mar(spec, own), encoding)
    shifts = settings["shifts"] | {
        encoding[name].features[0]: shift.given_outcome()
        for name, shift in mechanisms.distributions.items()
        if name not in own
    }
    settings |= {"mnar": (), "directions": None, "shift_ranges": None, "shifts": shifts}
    imputer = GaussianImputer(**settings, check=False)
    if len(encoding.owners()) > WIDE:
        later = set(spec.with_role("later"))
        apart = [name in own and name in later for name in spec.modelled]
        training = replace(training, values=np.where(apart, np.nan, training.values))
    imputer.fit(_with_outcome(encoding, training), unshifted=_marks(encoding, training))
    return Sampler(encoding, imputer, own)


def draw_table(
    extract: Extract, patients: Patients, sampler: Sampler, filler: Filler, number: int
) -> tuple[pa.Table, list[Note]]:
    """One completed copy of the extract, and a note if its refit did not converge.

    Each draw has its own seed, so it is the same wherever and whenever it is made.
    """
    spec = extract.spec
    rng = np.random.default_rng([spec.imputation.seed, number])
    # Consecutive places are spread evenly over each shift's distribution.
    place = int(np.random.default_rng([spec.imputation.seed, 2**33]).integers(2**31)) + number
    patients_drawn = _with_censored_drawn(spec, sampler.encoding, patients, rng)
    drawn, notes = sampler.draw(patients_drawn, rng, place)
    drawn = filler.tidied(spec, drawn, patients.values)
    return extract.table(extract.consistent(drawn, later_informs=True)), notes


def _with_censored_drawn(
    spec: Spec, encoding: Encoding, patients: Patients, rng: np.random.Generator
) -> Patients:
    """By a model with the outcome, fitted to a bootstrap sample so that its error is carried."""
    if not patients.limits:
        return patients
    sample = patients[rng.integers(len(patients), size=min(len(patients), SAMPLE_ROWS))]
    model = fit_censored(spec, encoding, _with_outcome(encoding, sample).to_numpy(), sample.limits)
    rows, values = censored_rows(patients), patients.values.copy()
    own = patients[rows]
    limits = feature_limits(spec, encoding, own.limits)
    features = model.draw(_with_outcome(encoding, own).to_numpy(), limits, rng)
    for j in patients.limits:
        values[rows, j] = features[:, encoding.spans()[j].start]
    return replace(patients, values=values)


def _marks(encoding: Encoding, patients: Patients) -> Mask | None:
    """`Patients.unshifted`, shaped like `_with_outcome`."""
    marks = encoding.marks(patients.unshifted)
    return None if marks is None else np.pad(marks, ((0, 0), (0, 1)))


def _with_outcome(encoding: Encoding, patients: Patients) -> pd.DataFrame:
    frame, name = encoding.frame(patients.values), "the outcome"
    while name in frame:
        name += "_"
    both = np.column_stack([frame.to_numpy(), patients.outcome])
    return pd.DataFrame(both, columns=[*frame, name], copy=False)
