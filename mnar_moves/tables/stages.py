"""What has moved in the stages of `tasks`."""

MOVES = {
    "tasks.cell_table": "tasks.imputation.cell_table",
    "tasks.changes": "tasks.quality.drift",
    "tasks.describe": "tasks.quality.describe",
    "tasks.draws": "tasks.imputation.draws",
    "tasks.evaluate": "tasks.risk.validation",
    "tasks.extract": "tasks.ingest.extract",
    "tasks.impute": "tasks.imputation.fills",
    "tasks.mechanisms": "tasks.imputation.mechanisms",
    "tasks.methods": "tasks.imputation.methods",
    "tasks.model": "tasks.risk.model",
    "tasks.oddities": "tasks.quality.diagnostics",
    "tasks.outliers": "tasks.quality.outliers",
    "tasks.provenance": "tasks.release.provenance",
    "tasks.publish": "tasks.release.publish",
    "tasks.releases": "tasks.release.releases",
    "tasks.resolution": "tasks.ingest.resolution",
    "tasks.results": "mnar_moves.adapters.results",
    "tasks.sensitivity": "tasks.risk.sensitivity",
    "tasks.store": "tasks.release.store",
    "tasks.stored_model": "mnar_moves.adapters.results",
    "tasks.ingest:*": "tasks.ingest.loading",
    "tasks.quality:*": "tasks.quality.gate",
    "tasks.quality.diagnostics:Oddities": "tasks.quality.diagnostics:Diagnostics",
    "tasks.quality.diagnostics:_lifeless": "tasks.quality.diagnostics:_empty_or_constant",
    "tasks.quality.diagnostics:find_oddities": "tasks.quality.diagnostics:diagnose",
    "tasks.compare.trials:OWN": "tasks.compare.trials:BASELINE",
    "flows.steps": "mnar_moves.adapters.steps",
    "tasks.imputation.fills:*": "tasks.imputation.filled_rows",
    "tasks.imputation.fills:PARTITION_CELLS": "tasks.imputation.filled_rows:BLOCK_CELLS",
    "tasks.ingest:HEAD_CELLS": "tasks.ingest.loading:GUESSED_CELLS",
}

# By their module, the names that `adapters.stages` serves.
_ADAPTED = {
    "tasks.compare.design": "design_comparison",
    "tasks.imputation.cell_table": "cell_table",
    "tasks.imputation.draws": "write_draw",
    "tasks.imputation.fills": "Completed assemble partitions",
    "tasks.ingest": "ingest ingest_when_ready resolve_streaming understood_batches",
    "tasks.quality.outliers": "Screened screen",
    "tasks.risk.model": "final_risk_model fit_risk_model",
    "tasks.risk.sensitivity": "vary_shift",
    "tasks.risk.validation": "Evaluation evaluate folds predict_fold prediction_table",
    "tasks.score": "score_batch",
}
MOVES |= {
    f"{module}:{name}": f"mnar_moves.adapters.stages:{name}"
    for module, names in _ADAPTED.items()
    for name in names.split()
}
