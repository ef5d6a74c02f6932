"""What has moved in the spec, the features and the reports."""

MOVES = {
    "tasks.compare.verdict": "tasks.compare.recommendation",
    "tasks.encoding": "tasks.features.encoding",
    "tasks.settings": "tasks.features.settings",
    "expectations.errors:PassingFault": "expectations.errors:TransientError",
    "expectations.suite:event_check": "mnar_moves.adapters.reporting:event_check",
    "tasks.compare.recommendation:Verdict": "tasks.compare.recommendation:Recommendation",
    "tasks.compare.trials:CLASSIFIERS": "tasks.compare.candidates:CLASSIFIERS",
    "tasks.compare.trials:METRICS": "tasks.outcomes.events:COMPARED",
    "tasks.features.settings:risk_settings": "mnar_moves.adapters.reporting:risk_settings",
    "tasks.quality.diagnostics:SAMPLE_ROWS": "mnar_kernels.samples:FOR_SUBGROUPS",
    "tasks.release.publish:reject": "tasks.report.rejection:reject",
    "tasks.report:rejection_page": "mnar_moves.adapters.reporting:rejection_page",
    "tasks.report.odds:Step": "tasks.report.odds:Increment",
    "tasks.report.odds:steps": "mnar_moves.adapters.reporting:steps",
    "tasks.report.performance:out_of_fold": "mnar_moves.adapters.reporting:out_of_fold",
}
