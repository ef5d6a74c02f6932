"""The levels of an outcome, as settings name them and as messages quote them."""

from expectations.spec import Spec
from expectations.words import Level, key, label
from tasks.wording import listed

# An outcome with more different values than this is no list of levels.
MAX_LEVELS = 8


def named_levels(spec: Spec) -> set[str]:
    """The keys of the event and the censoring, where those are given."""
    return {key(level) for level in (spec.positive, spec.censored) if level is not None}


def quoted(levels: list[Level]) -> str:
    return listed([repr(label(level)) for level in levels], MAX_LEVELS) if levels else ""
