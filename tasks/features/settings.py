"""The spec, as the estimators' arguments."""

from typing import Any

from expectations.spec import ColumnSpec, Spec
from expectations.suite import valid_range
from tasks.features.encoding import Encoding


def column_settings(spec: Spec, encoding: Encoding) -> dict[str, Any]:
    """What every imputer takes."""
    numbers = _numbers(spec, encoding)
    return {
        "log": [feature for feature, column in numbers.items() if column.transform == "log"],
        "bounds": {feature: valid_range(c) for feature, c in numbers.items() if c.range},
    }


def gaussian_settings(spec: Spec, encoding: Encoding) -> dict[str, Any]:
    """`column_settings`, with the declared columns and fixed shifts that the Gaussian takes."""
    numbers = _numbers(spec, encoding)
    return column_settings(spec, encoding) | {
        "mnar": [feature for feature, column in numbers.items() if column.missing == "mnar"],
        "shifts": {f: c.shift_sd for f, c in numbers.items() if c.shift_sd is not None},
    }


def risk_settings(spec: Spec, encoding: Encoding, self_masked: list[str]) -> dict[str, Any]:
    """`self_masked` lists the features that passed the check."""
    groups = {name: encoding[name].features for name in spec.predictors}
    features, settings = encoding.features(spec.known), gaussian_settings(spec, encoding)
    return {
        "covariates": encoding.features(spec.predictors) if spec.with_role("auxiliary") else None,
        "groups": groups,
        "mnar": [feature for feature in self_masked if feature in features],
        "shifts": {f: shift for f, shift in settings["shifts"].items() if f in features},
        "log": [feature for feature in settings["log"] if feature in features],
        "was_missing": [group[0] for group in groups.values() if spec.model.missing_indicators],
    }


def _numbers(spec: Spec, encoding: Encoding) -> dict[str, ColumnSpec]:
    return {encoding[n].features[0]: c for n, c in spec.modelled.items() if not c.has_levels}
