"""The spec, which is the registry's data dictionary, and the checks that are built from it."""

from expectations import telemetry

telemetry.switch_off()
