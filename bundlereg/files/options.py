"""What the user says about a file that the file leaves open."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from bundlereg.choices import DecimalMark
from bundlereg.errors import DataError, unknown
from bundlereg.notes import Notes
from bundlereg.require import require_choice, require_count


def several(value: Any) -> tuple[Any, ...]:
    """An option that takes one value or several, as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `read`, checked, and the notes that reading leaves."""

    encoding: str | None
    sep: str | None
    decimal: DecimalMark
    sheet: str | int | None
    header: int | None
    skip: tuple[int, ...]
    text: tuple[str, ...]
    na: tuple[str, ...]
    dates: str | None
    notes: Notes = field(default_factory=Notes)

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, DecimalMark)
        sep = self.sep
        if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n'):
            raise DataError(f"`sep` must be one character, such as ',', ';' or '\\t', not {sep!r}.")
        for row in self.skip:
            require_count("skip", row, 1)
        if self.dates is not None and not (isinstance(self.dates, str) and "%" in self.dates):
            raise DataError(f"`dates` must be a format such as '%d/%m/%Y', not {self.dates!r}.")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise DataError(f"`encoding` must be a name such as 'cp1252', not {self.encoding!r}.") from None

    def allow(self, names: Iterable[str], kind: str) -> None:
        """Refuse an option that would do nothing for this kind of file."""
        for option in fields(self):
            if option.name not in (*names, "notes") and getattr(self, option.name) not in (None, ()):
                raise DataError(f"`{option.name}` does not apply to {kind}. Leave it out.")

    def chosen(self, names: list[str], kind: str) -> str:
        """The sheet or object that `sheet` names, or numbers from 1."""
        if self.sheet in names:
            return str(self.sheet)
        for number, name in enumerate(names, 1):
            if self.sheet in (number, str(number)):
                return name
        hint = "" if isinstance(self.sheet, str) else " Numbers count from 1."
        raise DataError(unknown(kind, self.sheet, names) + hint)
