"""The remarks under a summary, of which some are warnings."""

from collections.abc import Iterable
from typing import Self

from bundlereg.errors import (
    BundleRegWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    InvalidModelWarning,
    in_notebook,
)
from bundlereg.notes.filters import action_on, show
from bundlereg.notes.remedy import Remedy

#: How the line at the head of a summary describes each category of warning.
_GISTS = {
    ConvergenceWarning: "not everything converged",
    IdentificationWarning: "the estimates or their errors are in doubt",
    InvalidModelWarning: "some results are at odds with the theory",
    DataWarning: "check the data and the call",
}


class Note(str):
    """The text of a remark. A warning also has a stable `code`, a `category`, and any call that is its `remedy`."""

    code: str | None
    category: type[BundleRegWarning] | None
    remedy: Remedy | None

    def __new__(
        cls,
        text: str,
        code: str | None = None,
        category: type[BundleRegWarning] | None = None,
        remedy: Remedy | None = None,
    ) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        note.category = category
        note.remedy = remedy
        return note

    def prefixed(self, opening: str) -> "Note":
        """The same note, saying where it comes from."""
        return Note(opening + self, self.code, self.category, self.remedy)


class Notes(list[Note]):
    """The remarks printed under a summary."""

    silent = False

    def __init__(self, texts: Iterable[str] = ()) -> None:
        super().__init__(text if isinstance(text, Note) else Note(text) for text in texts)

    @classmethod
    def quiet(cls, texts: Iterable[str] = ()) -> "Notes":
        """Notes that raise no warnings, for work that repeats what has been reported already."""
        notes = cls(texts)
        notes.silent = True
        return notes

    @property
    def warned(self) -> dict[str, type[BundleRegWarning]]:
        """The remarks that were warnings, with their kinds."""
        return {note: note.category for note in self if note.category is not None}

    @property
    def codes(self) -> list[str]:
        """The codes of the remarks that were warnings."""
        return [note.code for note in self if note.code is not None]

    @property
    def cautions(self) -> list[Note]:
        """The warnings that cast doubt on whatever is computed from an estimate."""
        return [note for note in self if note.category not in (None, DataWarning)]

    def state(self, first: int = 1) -> dict[str, str]:
        """The line that heads a summary if there are warnings. Its notes are numbered from `first`."""
        parts = []
        for category, gist in _GISTS.items():
            places = [f"[{place}]" for place, note in enumerate(self, first) if note.category is category]
            if places:
                parts.append(f"{gist} {', '.join(places)}")
        return {"Warning": "; ".join(parts)} if parts else {}

    def add(self, text: str) -> None:
        """Record a remark, once. If it is a `Note` of a warning it counts as one, but none is raised."""
        if text not in self:
            self.append(text if isinstance(text, Note) else Note(text))

    def warn(
        self,
        code: str,
        text: str,
        category: type[BundleRegWarning] = DataWarning,
        remedy: Remedy | None = None,
    ) -> None:
        """Record a warning and raise it. Each `code` is listed in the manual, and never changes."""
        self.report(Note(text, code, category, remedy))

    def report(self, note: Note) -> None:
        """Record a note, and raise any warning at the user's own line. A notebook is told only once."""
        is_old = note in self and in_notebook()
        self.add(note)
        if note.category is not None and not self.silent and not is_old:
            warning = note.category(note)
            action = action_on(warning)
            if action == "error":
                raise warning
            if action is None:
                show(warning)
