"""What a flow runs on: the local server, the runtime, the workers and Prefect's artifacts."""
