"""The spec, which is the registry's data dictionary, and the checks that are built from it."""

import mnar_moves  # noqa: F401  keeps earlier releases' names importable
from expectations import telemetry

telemetry.switch_off()
