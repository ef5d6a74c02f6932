"""The models that a comparison fits to filled tables, and how their predictions are scored."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import ensemble
from sklearn.linear_model import LogisticRegression, Ridge

from expectations.spec import Spec
from mnar_kernels import IncompleteCoxRegression
from mnar_kernels.arrays import Floats
from mnar_kernels.metrics import prediction_metrics
from tasks.features.outcomes import family_settings, response, status
from tasks.ingest.extract import Patients

METRICS = ("loss", "auc", "accuracy", "precision", "sensitivity", "specificity")
OF_NUMBERS = ("loss", "r_squared")

# From the training patients, their features and those of new ones, to the new ones' predictions.
Rival = Callable[[Spec, Patients, Floats, Floats], Floats]


def _logistic(_seed: int) -> LogisticRegression:
    model = LogisticRegression(max_iter=1000)
    # From 1.10 on, scikit-learn asks for the penalty itself in place of its inverse.
    return model.set_params(**{"alpha": 0.01} if "alpha" in model.get_params() else {"C": 100})


def _forest(seed: int) -> ensemble.RandomForestClassifier:
    return ensemble.RandomForestClassifier(min_samples_leaf=5, random_state=seed)


CLASSIFIERS = {"logistic": _logistic, "forest": _forest}


def regression(spec: Spec, training: Patients, X: Floats, new: Floats) -> Floats:
    if spec.family == "cox":
        horizon = family_settings(spec, training)["horizon"]
        model = IncompleteCoxRegression(horizon=horizon, shrinkage=0.01)
        return model.fit(X, response(training)).predict_risk(new)
    return _predicted(spec, training, X, new, CLASSIFIERS["logistic"](0), Ridge(0.01))


def forest(spec: Spec, training: Patients, X: Floats, new: Floats) -> Floats:
    seed = spec.imputation.seed
    numbers = ensemble.RandomForestRegressor(
        min_samples_leaf=5, max_features=1 / 3, random_state=seed
    )
    return _predicted(spec, training, X, new, CLASSIFIERS["forest"](seed), numbers)


def boosting(spec: Spec, training: Patients, X: Floats, new: Floats) -> Floats:
    settings = {"learning_rate": 0.05, "max_depth": 3, "random_state": spec.imputation.seed}
    kinds = ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor
    return _predicted(spec, training, X, new, *(kind(**settings) for kind in kinds))


def after_filling(spec: Spec) -> dict[str, Rival]:
    """By scenario."""
    return {spec.family: regression, "forest": forest}


def metrics_of(spec: Spec) -> tuple[str, ...]:
    return OF_NUMBERS if spec.family == "linear" else METRICS


def scores(spec: Spec, test: Patients, predicted: Floats) -> dict[str, float | None]:
    """A number's loss is its squared error, in variances."""
    if spec.family == "linear":
        loss = float(np.mean((test.outcome - predicted) ** 2) / test.outcome.var())
        return {"loss": loss, "r_squared": 1 - loss}
    event, risks, weights = status(spec, test).beside(predicted)
    found = prediction_metrics(event, risks, spec.model.false_negative_cost, weights)
    return {name: found[name] for name in METRICS}


def _predicted(
    spec: Spec, training: Patients, X: Floats, new: Floats, classifier: Any, regressor: Any
) -> Floats:
    """Under censoring, a classifier learns the status at the horizon from those who have one."""
    if spec.family == "linear":
        return np.asarray(regressor.fit(X, training.outcome).predict(new))
    outcome, weights = status(spec, training)
    rows = ~np.isnan(outcome)
    classifier.fit(X[rows], outcome[rows], sample_weight=None if weights is None else weights[rows])
    return np.asarray(classifier.predict_proba(new)[:, 1])
