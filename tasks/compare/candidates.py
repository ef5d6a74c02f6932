"""The models that a comparison fits to filled tables."""

from collections.abc import Callable

from sklearn import ensemble
from sklearn.linear_model import LogisticRegression, Ridge

from expectations.spec import Spec
from mnar_kernels.arrays import Floats
from tasks.ingest.patients import Patients
from tasks.outcomes import outcome_of

# From the training patients, their features and those of new ones, to the new ones' predictions.
Candidate = Callable[[Spec, Patients, Floats, Floats], Floats]


def _logistic(_seed: int) -> LogisticRegression:
    model = LogisticRegression(max_iter=1000)
    # From 1.10 on, scikit-learn asks for the penalty itself in place of its inverse.
    return model.set_params(**{"alpha": 0.01} if "alpha" in model.get_params() else {"C": 100})


def _forest(seed: int) -> ensemble.RandomForestClassifier:
    return ensemble.RandomForestClassifier(min_samples_leaf=5, random_state=seed)


CLASSIFIERS = {"logistic": _logistic, "forest": _forest}


def regression(spec: Spec, training: Patients, X: Floats, new: Floats) -> Floats:
    pair = CLASSIFIERS["logistic"](0), Ridge(0.01)
    return outcome_of(spec).regress(training.observed, X, new, by=pair)


def forest(spec: Spec, training: Patients, X: Floats, new: Floats) -> Floats:
    seed = spec.imputation.seed
    numbers = ensemble.RandomForestRegressor(
        min_samples_leaf=5, max_features=1 / 3, random_state=seed
    )
    pair = CLASSIFIERS["forest"](seed), numbers
    return outcome_of(spec).learn(training.observed, X, new, by=pair)


def boosting(spec: Spec, training: Patients, X: Floats, new: Floats) -> Floats:
    settings = {"learning_rate": 0.05, "max_depth": 3, "random_state": spec.imputation.seed}
    classes = ensemble.HistGradientBoostingClassifier(**settings)
    numbers = ensemble.HistGradientBoostingRegressor(**settings)
    return outcome_of(spec).learn(training.observed, X, new, by=(classes, numbers))


def after_filling(spec: Spec) -> dict[str, Candidate]:
    """By scenario."""
    return {spec.family: regression, "forest": forest}
