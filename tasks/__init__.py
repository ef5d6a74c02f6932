"""The steps of the pipeline, as plain functions. `flows.steps` makes Prefect tasks of them."""
