"""The columns that a user means by a name or by terms of a formula."""

from collections.abc import Collection

from bundlereg.errors import DataError, FormulaError, unknown
from bundlereg.formula.language import r_syntax, terms
from bundlereg.notes import Notes


def columns_meant(text: str, names: Collection[str], columns: Collection[str], kind: str) -> list[str]:
    """The `names` that `text` stands for: one of them, terms joined by `+`, or a builder's name for all that it built.

    `columns` are those of the data. `kind` says what the names are, for the message about a misspelt one.
    """
    if text in names:
        return [text]
    term_of = {name: _without_labels(name) for name in names}
    meant = []
    for part in _parts(text, columns):
        found = [name for name, term in term_of.items() if _is_same(part, name) or _is_same(part, term)]
        found = found or [name for name, term in term_of.items() if term.startswith(f"{part}(")]
        if not found:
            raise DataError(unknown(kind, part, names if "[" in part else term_of.values()))
        meant += found
    return meant


def _parts(text: str, columns: Collection[str]) -> list[str]:
    try:
        parsed = terms.without_intercept(terms.parse(r_syntax.from_r(text, columns, Notes.quiet()), as_written=True))
    except FormulaError:
        return [text]
    return [":".join(factor.expr for factor in term.factors) for term in parsed] or [text]


def _is_same(one: str, other: str) -> bool:
    """Whether two terms differ only in spaces, quotes and the order of their factors."""

    def factors(term: str) -> list[str]:
        return sorted("".join(term.split()).replace("'", "").replace('"', "").replace("`", "").split(":"))

    return factors(one) == factors(other)


def _without_labels(name: str) -> str:
    """The term that made a column: `w:C(a)` for `w:C(a)[T.1]`. Brackets within a call are part of the term."""
    kept = []
    parentheses = brackets = 0
    for letter in name:
        if brackets or (letter == "[" and not parentheses):
            brackets += (letter == "[") - (letter == "]")
        else:
            parentheses += (letter == "(") - (letter == ")")
            kept.append(letter)
    return "".join(kept)
