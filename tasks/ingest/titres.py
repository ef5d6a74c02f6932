"""Titres, such as <1:40, 1:40 and 1:160. They are ordered levels, and no times of day."""

import math
import re
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from expectations.words import is_gap_word, key
from tasks.ingest.storage_types import is_text, plain

_TITRE = re.compile(
    r"(?:(?:pos(?:itive)?|reactive)\W+?)?(?P<side>[<>]=?|[≤≥])? ?1 ?(?::|/|in) ?"
    r"(?P<dilution>[1-9]\d*(?:,\d{3})?)\)?"
)
_NEGATIVE = re.compile(r"neg(ative|ativ)?\.?|négatif|non-? ?reactive|not detected|0")
_SIDES = {"<": -0.5, "<=": -0.25, "≤": -0.25, ">=": 0.25, "≥": 0.25, ">": 0.5}
MAX_LEVELS = 60


def titre_sizes(levels: Iterable[object]) -> list[float] | None:
    """Numbers that put the levels in order, if they are all titres or negative results."""
    sizes, dilutions = [], set()
    for word in map(key, levels):
        if found := _TITRE.fullmatch(word):
            dilutions.add(dilution := int(found["dilution"].replace(",", "")))
            sizes.append(dilution + _SIDES.get(found["side"], 0))
        elif _NEGATIVE.fullmatch(word):
            sizes.append(0)
        else:
            return None
    # Without a dilution that no minute could be, they must double.
    doubling = all(math.log2(ratio / min(dilutions)).is_integer() for ratio in dilutions)
    return sizes if dilutions and (doubling or max(dilutions) >= 60) else None


def are_titres(stored: pa.Array) -> bool:
    if not is_text(stored.type) or len(distinct := pc.unique(plain(stored))) > MAX_LEVELS:
        return False
    texts = distinct.drop_null().to_pylist()
    return titre_sizes(text for text in texts if not is_gap_word(text)) is not None
