"""The stages of the pipeline, as plain functions. `flows.steps` makes Prefect tasks of them."""

import mnar_moves  # noqa: F401  keeps earlier releases' names importable
