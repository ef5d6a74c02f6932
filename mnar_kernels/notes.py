"""What a fit has to tell its user, as records that can also be read as text."""

from typing import Literal, Self

Severity = Literal["warning", "info"]

NOT_CONVERGED = "not_converged"
FELL_BACK = "fell_back"


class Note(str):
    """A sentence with its meaning attached. Programs decide by the attributes, never the wording.

    Attributes
    ----------
    kind : a fixed name for what happened, such as "not_converged".
    severity : a "warning" needs someone's attention, and "info" only says what was done.
    column : the column that it is about, if there is just one.
    message : the sentence without the "column: " that `about` puts before it.
    """

    kind: str
    severity: Severity
    column: str | None
    message: str

    def __new__(
        cls, text: str, kind: str = "other", severity: Severity = "info", column: str | None = None
    ) -> Self:
        note = super().__new__(cls, text)
        note.kind, note.severity, note.column, note.message = kind, severity, column, str(text)
        return note

    @classmethod
    def about(cls, column: str | None, message: str, kind: str, severity: Severity) -> Self:
        """A note whose message does not name its column, so that its text starts with the name."""
        note = cls(f"{column}: {message}" if column else message, kind, severity, column)
        note.message = message
        return note


def not_converged(fit: str, consequence: str = "", column: str | None = None) -> Note:
    """The warning that `fit`, the subject of the sentence, did not converge."""
    message = f"{fit} did not converge. {consequence}".strip()
    return Note.about(column, message, NOT_CONVERGED, "warning")


def has_kind(notes: list[Note], kind: str) -> bool:
    """Whether any of the notes is of this kind."""
    return any(note.kind == kind for note in notes)
