"""Release 0.1's calls of the readers."""

import re

from expectations.words import key
from tasks.ingest.readers.row_kinds import SUMMARY


def is_totals_label(label: str, times: int) -> bool:
    """For the first cell of one of the last rows, and how often it occurs in its column."""
    return times == 1 and bool(re.search(SUMMARY, key(label)))
