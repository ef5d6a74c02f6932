"""What has moved in the other kernels."""

MOVES = {
    "mnar_kernels.arrays:spread_rows": "mnar_moves.adapters.kernels:spread_rows",
    "mnar_kernels.gaussian.doubt": "mnar_kernels.gaussian.variance_inflation",
    "mnar_kernels.gaussian.coordinates:Summit": "mnar_kernels.optimisation:Optimum",
    "mnar_kernels.gaussian.coordinates:climb": "mnar_kernels.optimisation:maximise",
    "mnar_kernels.gaussian.drawing:draw": "mnar_moves.adapters.kernels:draw",
    "mnar_kernels.gaussian.evidence:weigh": "mnar_kernels.gaussian.evidence:compare_mechanisms",
    "mnar_kernels.gaussian.imputer:DRAW_TOLERANCE": (
        "mnar_kernels.gaussian.sampling:DRAW_TOLERANCE"
    ),
    "mnar_kernels.gaussian.variance_inflation:Doubt": (
        "mnar_moves.adapters.kernels:VarianceInflation"
    ),
    "mnar_kernels.gaussian.information:SAMPLE_ROWS": "mnar_kernels.samples:FOR_COVARIANCES",
    "mnar_kernels.gaussian.mechanisms:SAMPLE_ROWS": "mnar_kernels.samples:FOR_CHOICES",
    "mnar_kernels.gaussian.variance_inflation:SAMPLE_ROWS": "mnar_kernels.samples:FOR_SUBGROUPS",
    "mnar_kernels.lowrank.tuning:SAMPLE_ROWS": "mnar_kernels.samples:FOR_CHOICES",
    "mnar_kernels.normalising:SAMPLE_ROWS": "mnar_kernels.samples:FOR_CHOICES",
    "mnar_kernels.outliers:SAMPLE_ROWS": "mnar_kernels.samples:FOR_TAILS",
    "mnar_kernels.relations:SAMPLE_ROWS": "mnar_kernels.samples:FOR_EXACT_RELATIONS",
}
