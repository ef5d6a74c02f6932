"""Gives a cell such as >15 a value beyond its limit, before any other model sees the row."""

from dataclasses import dataclass, field, replace

import numpy as np

from expectations.spec import Spec
from expectations.suite import valid_range
from mnar_kernels import GaussianImputer
from mnar_kernels.arrays import Floats, Ints
from mnar_kernels.censoring import CensoredGaussian, Limits
from mnar_kernels.notes import Note, not_converged
from tasks.features.encoding import Encoding
from tasks.features.settings import column_settings
from tasks.imputation.submodels import known_only
from tasks.ingest.patients import Patients


@dataclass(frozen=True)
class LimitModels:
    """One Gaussian for the columns that are known beforehand, and one for each later column."""

    encoding: Encoding = field(default_factory=lambda: Encoding([]))
    known: CensoredGaussian | None = None
    later: dict[int, CensoredGaussian] = field(default_factory=dict)  # by position in the spec

    @property
    def notes(self) -> list[Note]:
        models = [model for model in (self.known, *self.later.values()) if model]
        note = not_converged("The model of the censored cells", "Their values are approximate.")
        return [] if all(model.converged for model in models) else [note]

    def or_else(self, encoding: Encoding, gaussian: GaussianImputer) -> "LimitModels":
        """Where no patient was censored, the imputer's own Gaussian serves new ones who are."""
        if self.known:
            return self
        scaling = gaussian.margins_.scaling
        floors = np.where(gaussian.margins_.limits[0] >= 0, 0.0, -np.inf)
        return LimitModels(encoding, CensoredGaussian(scaling, gaussian.gaussian_, floors))

    def complete(self, spec: Spec, patients: Patients, share: float | None = None) -> Patients:
        """With each censored cell's mean, or its quantile. Without a model it takes its limit."""
        if not patients.limits:
            return patients
        values, rows = patients.values.copy(), censored_rows(patients)
        later = {list(spec.modelled).index(name) for name in spec.with_role("later")}
        for j in patients.limits:
            low, high = _in_range(spec, j, patients.limits[j]).T
            limit = np.where(np.isinf(patients.limits[j][:, 1]), low, high)
            values[:, j] = np.where(np.isnan(low) | ~np.isnan(values[:, j]), values[:, j], limit)
        groups = [(self.known, {*patients.limits} - later)]
        for model, columns in groups + [(model, {j}) for j, model in self.later.items()]:
            censored = {j: patients.limits[j][rows] for j in columns if j in patients.limits}
            if model and censored:
                X = self.encoding.frame(values[rows]).to_numpy()
                limits = feature_limits(spec, self.encoding, censored)
                X = model.expected(X, limits) if share is None else model.quantile(X, limits, share)
                for j in censored:
                    values[rows, j] = X[:, self.encoding.spans()[j].start]
        return replace(patients, values=values)


def fit_limit_models(spec: Spec, patients: Patients) -> LimitModels:
    """Without the outcome. Nothing is fitted for a table that has no censored cell."""
    encoding, names = Encoding.fit(spec, patients.values), list(spec.modelled)
    later = [j for j in patients.limits if spec.modelled[names[j]].acts_as == "later"]
    known = {j: ends for j, ends in patients.limits.items() if j not in later}

    def fit(values: Floats, limits: Limits) -> CensoredGaussian:
        return fit_censored(spec, encoding, encoding.frame(values).to_numpy(), limits)

    if not patients.limits:
        return LimitModels(encoding)
    models = LimitModels(encoding, fit(known_only(spec, patients.values), known))
    for j in later:
        values = known_only(spec, models.complete(spec, patients).values)
        values[:, j] = patients.values[:, j]
        models.later[j] = fit(values, {j: patients.limits[j]})
    return models


def fit_censored(spec: Spec, encoding: Encoding, X: Floats, limits: Limits) -> CensoredGaussian:
    """X starts with the encoding's features. `limits` is by position in the spec."""
    features = list(encoding.owners())
    log = [features.index(feature) for feature in column_settings(spec, encoding)["log"]]
    return CensoredGaussian.fit(X, feature_limits(spec, encoding, limits), log)


def feature_limits(spec: Spec, encoding: Encoding, limits: Limits) -> Limits:
    """The same limits within their columns' ranges, and by the features' positions."""
    return {encoding.spans()[j].start: _in_range(spec, j, ends) for j, ends in limits.items()}


def censored_rows(patients: Patients) -> Ints:
    """The rows that have a censored cell."""
    marks = [~np.isnan(ends[:, 0]) for ends in patients.limits.values()]
    return np.flatnonzero(np.any(marks, axis=0))


def _in_range(spec: Spec, j: int, ends: Floats) -> Floats:
    return np.clip(ends, *valid_range(list(spec.modelled.values())[j]))
