"""What has moved in the command and the flows' parameters."""

_ADAPTED = {
    "flows.cli": "METHODS ExtractPath SpecPath Id Outcome Positive Mnar MethodName Dask",
    "flows.cli.serving": "RUNS_AT_ONCE",
    "flows.parameters": "Required Optional MethodChoice Names request_of",
}

MOVES = {
    "flows.cli:*": "flows.cli.commands",
    "flows.cli.launch:require_server": "flows.engine.connection:require_server",
    **{
        f"{module}:{name}": f"mnar_moves.adapters.commands:{name}"
        for module, names in _ADAPTED.items()
        for name in names.split()
    },
}
