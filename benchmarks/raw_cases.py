"""Public tables as they were published, and what their documentation says of their columns."""

from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.shared import SHARED


@dataclass(frozen=True)
class RawTable:
    name: str
    outcome: str = ""
    positive: str = ""
    leaks: tuple[str, ...] = ()  # recorded with the outcome, or after it
    impossible: dict[str, str] = field(default_factory=dict)  # column: where it can have no value
    codes: tuple[str, ...] = ()
    floors: int = 4

    @property
    def path(self) -> Path:
        plain = SHARED / "data" / "raw" / f"{self.name}.csv"
        return plain if plain.exists() else plain.with_suffix(".csv.gz")


_SMOKERS_ONLY = ("amt_weekends", "amt_weekdays", "type")

RAW_TABLES = [
    RawTable("biopsy", "class", "malignant"),
    RawTable("Pima.tr2", "type"),
    RawTable("Gestation"),
    RawTable("HELPmiss", "homeless", "homeless"),
    RawTable("births14", "premie", "premie", ("weeks",)),
    RawTable("flchain", "death", "", ("futime", "chapter"), {"chapter": "death == 0"}),
    RawTable("hepatoCellular", "Death", "", ("OS", "RFS", "Recurrence")),
    RawTable("indo_rct", "outcome", "1_yes"),
    RawTable("lung", "status", "2", ("time",), codes=("inst",)),
    RawTable("mgus2", "death", "", ("futime", "ptime", "pstat")),
    RawTable("monica", "outcome", "", ("hosp",)),
    RawTable("pbc"),
    RawTable("pneumon", "hospital", "", ("chldage",), codes=("region", "race")),
    RawTable("rotterdam", "death", "", ("dtime", "rtime", "recur")),
    RawTable("smoking", "smoke", "", _SMOKERS_ONLY, dict.fromkeys(_SMOKERS_ONLY, "smoke == 'No'")),
    RawTable("strep_tb", "improved", "", ("rad_num", "radiologic_6m")),
    RawTable(
        "ist",
        "DIED",
        "",
        ("TD", "DDEAD", "FDEAD", "OCCODE"),
        dict.fromkeys(("DDEADC", "DDEADD", "FDEADC", "FDEADD"), "DIED == 0"),
        ("HOSPNUM", "CNTRYNUM"),
        floors=10,
    ),
]
