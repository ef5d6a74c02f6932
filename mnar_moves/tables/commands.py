"""What has moved in the command and the flows' parameters."""

MOVES = {
    "flows.cli:*": "flows.cli.commands",
    "flows.cli.launch:require_server": "flows.engine.connection:require_server",
    "flows.parameters:Optional": "flows.parameters:OptionalText",
    "flows.parameters:Required": "flows.parameters:RequiredText",
}
