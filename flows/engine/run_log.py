"""Keeps a run's log to its findings, and a failure to the sentence that explains it."""

import logging
import os

from expectations.errors import MnarError

# The UI shows all this as states, and a step's failure is said again when it ends the run.
_ROUTINE = ("Beginning flow run", "Beginning subflow run", "Finished in state", "Task run failed")


def keep_plain() -> None:
    """Affects only the mnar flows' records. With MNAR_DEBUG set, all are left as they are."""
    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine"):
        logging.getLogger(name).addFilter(_is_wanted)


def _is_wanted(record: logging.LogRecord) -> bool:
    if os.environ.get("MNAR_DEBUG"):
        return True
    error = record.exc_info and record.exc_info[1]
    if isinstance(error, MnarError):
        record.msg, record.args, record.exc_info = "%s", (str(error),), None
        return record.name == "prefect.flow_runs" and record.funcName != "run_flow"
    ours = str(getattr(record, "flow_name", "")).startswith("mnar-")
    retrying = record.name == "prefect.task_runs" and record.args and record.levelno == logging.INFO
    return bool(retrying) or not (ours and str(record.msg).startswith(_ROUTINE))
