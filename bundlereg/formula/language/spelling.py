"""Formula text: its tokens, and splitting it at the top level."""

import keyword
import re
import unicodedata
from collections.abc import Iterator

from bundlereg.errors import FormulaError

_TOKEN = re.compile(
    r"""`[^`]*` | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*'
    | \d+\.?\d*(?:[eE][-+]?\d+)? | [^\W\d][\w.]* | \*\* | %in% | %/% | %% | && | \|\| | :: | ~= | \s+ | .""",
    re.VERBOSE | re.DOTALL,
)
CLOSING = {"(": ")", "[": "]", "{": "}"}


def tokens(text: str) -> Iterator[tuple[str, int]]:
    """Each token with the number of brackets round it. A bracket does not count itself."""
    opened: list[str] = []
    for token in _TOKEN.findall(text):
        if token in ("`", "'", '"'):
            raise FormulaError(f"The quote {token} is never closed in `{text}`. Close it or remove it.")
        if token in CLOSING.values() and (not opened or CLOSING[opened.pop()] != token):
            raise FormulaError(f"The bracket {token} closes nothing in `{text}`. Check the brackets.")
        yield token, len(opened)
        if token in CLOSING:
            opened.append(token)
    if opened:
        raise FormulaError(f"The bracket {opened[-1]} is never closed in `{text}`. Check the brackets.")


def is_plain_name(name: str) -> bool:
    """Whether Python reads the name as it stands. It would turn the micro sign of `µg` into a Greek letter."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)


def split(text: str, separator: str) -> list[str]:
    """The parts between the separators that stand outside all brackets and quotes."""
    parts = [""]
    for token, depth in tokens(text):
        if token == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
