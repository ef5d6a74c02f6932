"""What has moved in `flows` and its engine."""

MOVES = {
    "flows.artifacts": "flows.engine.artifacts",
    "flows.discretion": "flows.engine.redaction",
    "flows.launch": "flows.cli.launch",
    "flows.memory": "flows.engine.memory",
    "flows.progress": "flows.engine.progress",
    "flows.runtime": "flows.engine.runtime",
    "flows.server": "flows.engine.server",
    "flows.server_process": "flows.engine.server_process",
    "flows.serving": "flows.cli.serving",
    "flows.terminal": "flows.cli.terminal",
    "flows.workers": "flows.engine.workers",
    "flows.engine.redaction:discreetly": "flows.engine.redaction:redacted",
    "flows.engine.runtime:SETTLE_SECONDS": "flows.engine.connection:SETTLE_SECONDS",
    "flows.engine.runtime:reporting_to": "flows.engine.connection:reporting_to",
    "flows.engine.workers:CONNECT_SECONDS": "flows.engine.cluster:CONNECT_SECONDS",
    "flows.engine.workers:runner": "mnar_moves.adapters.engine:runner",
    "flows.engine.workers:width": "mnar_moves.adapters.engine:width",
    "flows.engine.workers:working": "mnar_moves.adapters.engine:working",
}
