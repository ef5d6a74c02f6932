"""Which words are units of measurement, and which spellings mean the same one."""

import re

from expectations.words import key

PERCENT = "%"
# A column with this unit reads 95% as 0.95.
FRACTION = "fraction"

_SPELLINGS = {
    PERCENT: "percent pct",
    "kg": "kgs kilo kilos kilogram kilograms",
    "g": "gram grams gm",
    "lb": "lbs pound pounds",
    "cm": "centimetres centimeters",
    "m": "metres meters",
    "in": "inch inches",
    "ft": "feet",
    "l": "litre litres liter liters",
    "ml": "cc",
    "ug": "mcg",
    "°c": "c oc degc celsius",
    "°f": "f of degf fahrenheit",
    "/min": "bpm beats/min breaths/min 1/min",
    "years": "year yrs yr y yo ans jahre",
    "months": "month mo mos mois monate",
    "weeks": "week wks wk semaines wochen",
    "days": "day d jours tage",
    "hours": "hour hrs hr h heures stunden",
    "min": "mins minute minutes",
    "s": "sec secs second seconds",
}
_USUAL = {other: unit for unit, others in _SPELLINGS.items() for other in others.split()}
_ATOM = (
    r"(?:[kdcmunpf]?(?:g|l|m|mol|eq|osm|iu|u|s|pa|kat|gy|v)[23]?|mmhg|cmh2o|kcal|oz|hpf|cells|copies"
    r"|points|units|min|h|hr|d|day|24h|1\.73m2|[x×*]?10[\^*e]?\d+)"
)
_UNIT = re.compile(rf"(?!10\d*$)/?{_ATOM}(?:/{_ATOM})*|[°‰$€£]")
# Among bare numbers, one of these marks the exception: "6 months" among ages, "160 lb" among kilos.
EXCEPTIONAL = frozenset(
    {"months", "weeks", "days", "hours", "min", "s", "lb", "oz", "in", "ft", "°f"}
)


def unit_key(text: str) -> str:
    """Equal for two spellings of one unit."""
    word = key(text).replace(" ", "").replace("μ", "u").strip("()[].")
    return _USUAL.get(word, word)


def is_unit(text: str) -> bool:
    """Whether it is a unit that registries commonly use."""
    word = unit_key(text)
    return word in _SPELLINGS or bool(_UNIT.fullmatch(word))
