"""Numbers that are written as text."""

import pyarrow as pa
import pyarrow.compute as pc

from mnar_kernels.arrays import Floats
from tasks.storage_types import as_floats

_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


def parse_numbers(texts: pa.Array) -> Floats:
    """NaN where the text is no number."""
    texts = pc.utf8_trim_whitespace(texts)
    numbers = pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, None)
    return as_floats(pc.utf8_ltrim(numbers, "+").cast(pa.float64()))
