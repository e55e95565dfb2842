"""Formula text: splitting it at the top level, and translating R's spellings into formulaic's."""

import keyword
import re
from collections.abc import Collection, Iterator

from bundlereg.errors import FormulaError, Notes

_TOKEN = re.compile(
    r"""`[^`]*` | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*'
    | \d+\.?\d*(?:[eE][-+]?\d+)? | [^\W\d][\w.]* | \*\* | \s+ | .""",
    re.VERBOSE | re.DOTALL,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_R_FUNCTIONS = {"factor": "C", "as.factor": "C", "as.numeric": "as_numeric", "as.integer": "as_integer"}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}


def tokens(text: str) -> Iterator[tuple[str, int]]:
    """Each token with the number of brackets round it. A bracket does not count itself."""
    opened: list[str] = []
    for token in _TOKEN.findall(text):
        if token in ("`", "'", '"'):
            raise FormulaError(f"The quote {token} is never closed in `{text}`. Close it or remove it.")
        if token in _CLOSING.values() and (not opened or _CLOSING[opened.pop()] != token):
            raise FormulaError(f"The bracket {token} closes nothing in `{text}`. Check the brackets.")
        yield token, len(opened)
        if token in _CLOSING:
            opened.append(token)
    if opened:
        raise FormulaError(f"The bracket {opened[-1]} is never closed in `{text}`. Check the brackets.")


def split(text: str, separator: str) -> list[str]:
    """The parts between the separators that stand outside all brackets and quotes."""
    parts = [""]
    for token, depth in tokens(text):
        if token == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def from_r(text: str, columns: Collection[str], notes: Notes) -> str:
    """Translate `factor(x)`, `I(x^2)`, `TRUE`, and column names that Python cannot spell, such as `unit.price`."""
    words = [token for token, _ in tokens(text)]
    visible = [k for k, word in enumerate(words) if not word.isspace()]
    in_code = [False]  # whether each open bracket holds Python code, as opposed to formula algebra
    before = ""
    for place, k in enumerate(visible):
        word = words[k]
        after = words[visible[place + 1]] if place + 1 < len(visible) else ""
        follows_name = before[-1:].isalnum() or before[-1:] in ("_", "`")
        if word in _CLOSING:
            in_code.append(in_code[-1] or word == "{" or follows_name)
        elif word in _CLOSING.values():
            in_code.pop()
        elif word in ("^", "**") and in_code[-1]:
            words[k] = "**"
        elif word in ("^", "**") and follows_name and after[:1].isdigit():
            notes.warn(
                f"In a formula, `{before}{word}{after}` means just `{before}`, as in R. "
                f"Write `I({before}{word}{after})` for the power."
            )
        elif after == "(" and word in _R_FUNCTIONS:
            words[k] = _R_FUNCTIONS[word]
        elif word in _R_CONSTANTS and word not in columns:
            words[k] = _R_CONSTANTS[word]
        elif word in columns and word[0].isalpha() and "." in word and after != "(":
            words[k] = f"`{word}`"
        elif keyword.iskeyword(word.strip("`")) and word.strip("`") in columns and in_code[-1]:
            words[k] = f"Q({word.strip('`')!r})"
        before = word
    return "".join(" " if word.isspace() else word for word in words)
