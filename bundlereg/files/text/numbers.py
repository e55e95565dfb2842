"""Numbers written as text, with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from bundlereg.errors import DataError

#: What can only be a missing value, even among labels: mostly Excel's errors, in its commonest languages.
ERRORS = frozenset(["", "<NA>"]).union(
    ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"],
    ["#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA"],
    ["#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "#NUL!"],
    ["#N/D", "#¡VALOR!", "#¡REF!", "#¡DIV/0!", "#¡NUM!", "#¿NOMBRE?", "#¡NULO!", "#VALOR!", "#NOME?", "#NÚM!"],
    ["#VALORE!", "#RIF!", "#N/B", "#WAARDE!", "#VERW!", "#DEEL/0!", "#NAAM?", "#GETAL!"],
)

#: What programs write for a missing number. Among labels, all but `ERRORS` are labels.
GAPS = ERRORS.union(
    [".", "..", "NA", "N/A", "n/a", "na", "n.a.", "NaN", "nan", "NULL", "null", "None"],
    [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"],
)

#: A float holds every whole number below this.
EXACT = 2**53

_GROUPING = {".": ", '\u2019", ",": ". '\u2019"}


def _pattern(mark: str, grouped: bool) -> re.Pattern[str]:
    """A number with this decimal mark. Digits that start with a zero are a code, and do not match."""
    whole = r"0|[1-9]\d*" + (rf"|[1-9]\d{{0,2}}(?:[{_GROUPING[mark]}]\d{{3}})+" if grouped else "")
    return re.compile(rf"[-+]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)", re.I | re.A)


PLAIN = {mark: _pattern(mark, False) for mark in ".,"}
NUMBER = {mark: _pattern(mark, True) for mark in ".,"}


def in_ascii(text: str) -> str:
    """Typographic minus signs, thin spaces and full-width digits as plain ones. A superscript is left alone."""
    if text.isascii():
        return text
    wide = (unicodedata.normalize("NFKC", c) if c.isspace() or "\uff01" <= c <= "\uff5e" else c for c in text)
    return "".join(wide).replace("\u2212", "-")


def is_number(cell: str | float) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(number.fullmatch(in_ascii(cell.strip())) for number in NUMBER.values())


def all_match(pattern: re.Pattern[str], texts: Iterable[str]) -> bool:
    return all(pattern.fullmatch(in_ascii(text)) for text in texts if text not in GAPS)


def value(text: str, mark: str) -> int | float:
    """The number that a text matching `NUMBER[mark]` spells."""
    text = in_ascii(text)
    for grouping in _GROUPING[mark]:
        text = text.replace(grouping, "")
    return int(text) if text.lstrip("+-").isdigit() else float(text.replace(",", "."))


def decimal_mark(columns: Mapping[str, list[str]], sep: str | None) -> str | None:
    """The one decimal mark under which the columns read as numbers, or None if no number has a mark."""
    shown: dict[str, str] = {}
    implied = set()
    doubtful = None
    for name, texts in columns.items():
        marks = [mark for mark in ".," if all_match(NUMBER[mark], texts)]
        marked = [text for text in texts if ("." in text or "," in text) and text not in GAPS] if marks else []
        if not marked:
            continue
        if len(marks) == 2 and sep == "," and not any("," in text for text in marked):
            marks = ["."]
        if len(marks) == 2:
            doubtful = f"{marked[0]!r} in column {name!r}"
        elif example := next((text for text in marked if marks[0] in text), None):
            shown.setdefault(marks[0], f"{example!r} in column {name!r}")
        else:
            implied.add(marks[0])
    if len(shown) == 2:
        raise DataError(
            f"There are two decimal marks: {shown['.']} and {shown[',']}. Say which is meant with decimal='.' or "
            "decimal=','. Columns with the other mark then stay text."
        )
    if len(found := set(shown) or implied) == 1:
        return found.pop()
    if doubtful:
        raise DataError(
            f"The mark in {doubtful} may set off decimals or thousands. Give the decimal mark with decimal='.' or "
            "decimal=','."
        )
    return None
