"""What the user is told about the data."""

from plam.exceptions import DataWarning, PlamWarning, warn


class DataNotes:
    """Collects the notes for the summary. Warnings wait until the data have been accepted."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._warnings: list[tuple[str, type[PlamWarning]]] = []

    def note(self, fact: str) -> None:
        self.notes.append(fact)

    def alert(self, fact: str, advice: str = "", category: type[PlamWarning] = DataWarning) -> None:
        """A note that is also a warning."""
        if fact not in self.notes:
            self.note(fact)
            self._warnings.append((f"{fact} {advice}".strip(), category))

    @property
    def has_warnings(self) -> bool:
        return bool(self._warnings)

    def issue_warnings(self) -> None:
        for message, category in self._warnings:
            warn(message, category)
