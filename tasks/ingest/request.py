"""What the user asks for: a spec, and the options that override it."""

from dataclasses import dataclass
from pathlib import Path

from expectations.spec import ReadingSpec, Spec


@dataclass(frozen=True)
class Request:
    """What the user said: a spec, and the flags that override it."""

    spec: Spec | None = None
    id: str | None = None
    outcome: str | None = None
    positive: str | None = None
    mnar: tuple[str, ...] = ()
    method: str | None = None
    dictionary: str | None = None
    event: str | None = None
    centre: str | None = None
    curves: bool = False
    time: str | None = None
    censored: str | None = None
    family: str | None = None
    horizon: float | None = None

    @property
    def reading(self) -> ReadingSpec:
        """The spec's, with the flags in their place."""
        flags = {
            "dictionary": self.dictionary and str(Path(self.dictionary).expanduser().absolute()),
            "event": self.event,
        }
        return (self.spec or Spec()).reading.model_copy(
            update={k: v for k, v in flags.items() if v}
        )
