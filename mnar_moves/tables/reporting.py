"""What has moved in the spec, the features and the reports."""

MOVES = {
    "tasks.compare.verdict": "tasks.compare.recommendation",
    "tasks.encoding": "tasks.features.encoding",
    "tasks.settings": "tasks.features.settings",
    "expectations.errors:PassingFault": "expectations.errors:TransientError",
    "tasks.compare.recommendation:Verdict": "tasks.compare.recommendation:Recommendation",
    "tasks.compare.trials:CLASSIFIERS": "tasks.compare.rivals:CLASSIFIERS",
    "tasks.compare.trials:METRICS": "tasks.outcomes.events:COMPARED",
    "tasks.release.publish:reject": "tasks.report.rejection:reject",
    "tasks.report.odds:Step": "tasks.report.odds:Increment",
    "tasks.report.odds:steps": "tasks.report.odds:increments",
}
