"""What has moved in the regression."""

_ADAPTERS = "mnar_moves.adapters.regression"

MOVES = {
    "mnar_kernels.logistic": "mnar_kernels.regression",
    "mnar_kernels.regression.study": "mnar_kernels.regression.design",
    "mnar_kernels.regression.design:Study": f"{_ADAPTERS}:Study",
    "mnar_kernels.regression.likelihood:Expected": f"{_ADAPTERS}:Expected",
    "mnar_kernels.regression.likelihood:Outcome": f"{_ADAPTERS}:Outcome",
    "mnar_kernels.regression.likelihood:expect": f"{_ADAPTERS}:expect",
    "mnar_kernels.regression.problem:Problem": f"{_ADAPTERS}:Problem",
    "mnar_kernels.regression.problem:split": f"{_ADAPTERS}:split",
    "mnar_kernels.regression.problem:BLOCK_CELLS": "mnar_kernels.regression.blocks:BLOCK_CELLS",
    "mnar_kernels.regression.problem:SAMPLE_ROWS": "mnar_kernels.samples:FOR_SUBGROUPS",
    "mnar_kernels.regression.problem:*": "mnar_kernels.regression.evaluation",
    "mnar_kernels.regression.exact:maximise": "mnar_kernels.regression.exact:fit_jointly",
    "mnar_kernels.regression.estimator:PREDICTION_DRAWS": (
        "mnar_kernels.regression.logistic:PREDICTION_DRAWS"
    ),
    "mnar_kernels.regression.estimator:IncompleteLogisticRegression": (
        "mnar_kernels.regression.logistic:IncompleteLogisticRegression"
    ),
    "mnar_kernels.regression.exact:FLATTENING": (
        "mnar_kernels.regression.families.logistic:FLATTENING"
    ),
    "mnar_kernels.regression.exact:ROUGH_STEPS": (
        "mnar_kernels.regression.families.logistic:ROUGH_STEPS"
    ),
    "mnar_kernels.regression.selection:MISTRUST": "mnar_kernels.regression.search:MISTRUST",
    "mnar_kernels.regression.selection:RIVALRY": "mnar_kernels.regression.search:MARGIN",
    "mnar_kernels.regression.selection:SLACK": "mnar_kernels.regression.search:SLACK",
    "mnar_kernels.sensitivity:ROUGH_GAIN": "mnar_kernels.regression.shift_path:ROUGH_GAIN",
    "mnar_kernels.sensitivity:TOLERANCE": "mnar_kernels.regression.shift_path:TOLERANCE",
}
