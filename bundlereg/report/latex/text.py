"""Text in LaTeX: how it is escaped, and how wide it will be."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from bundlereg.report.cells import NUMBER

_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
}
#: The widths in ems of Computer Modern's characters, in groups and rounded up. It is wider than other usual fonts.
_WIDTHS = {
    "il.,:;'!|[]": 0.28,
    " fjI-": 0.36,
    "()rst_": 0.4,
    "cez": 0.45,
    "0123456789ago$*/": 0.5,
    "bdhknpquvxyJS": 0.56,
    "ABCDEFGHKLNOPQRTUVXYZw+=<>~&\N{MINUS SIGN}": 0.79,
}
_WIDTH_OF = {character: width for group, width in _WIDTHS.items() for character in group}
#: The widest of the others, which is that of W.
_WIDEST = 1.03
#: A long name may break after punctuation, or between the words of a name like `NestedLogit`.
_JOINTS = re.compile(r"(?<=[_:/(\[)\]])(?=[^)\]])|(?<=[a-z])(?=[A-Z])")


@dataclass(frozen=True)
class Text:
    """What a cell says. Only text that `is_latex`, because the user typed it as such, is not escaped."""

    words: str
    is_latex: bool = False

    @property
    def width(self) -> float:
        return _width(self._printed)

    @property
    def longest_word(self) -> float:
        """The width of the longest word."""
        return max(map(_width, self._printed.split()), default=0)

    @property
    def longest_part(self) -> float:
        """The width of the longest piece, if words are broken at their joints."""
        if self.is_latex:
            return self.longest_word
        return max((_width(part) for word in self._printed.split() for part in _JOINTS.split(word)), default=0)

    def lines(self, room: float) -> int:
        """How many lines it takes, when each is filled with as many words as fit the `room`."""
        lines = 1
        filled = 0.0
        for width in map(_width, self._printed.split()):
            if filled and filled + width > room:
                lines += 1
                filled = 0
            lines += int(width // room) if width > room else 0
            filled += min(width, room) + _WIDTH_OF[" "]
        return lines

    def set(self, room: float = float("inf")) -> str:
        """The LaTeX, in which a word that is wider than the `room` may break."""
        if self.is_latex:
            return self.words
        if _is_figure(self.words):
            return _with_minus(_escaped(self.words), "$-$")
        return " ".join(_breakable(word, room) for word in self.words.split())

    @property
    def _printed(self) -> str:
        """About what the reader will see."""
        if self.is_latex:
            # A command with an argument, such as \text, prints only that. Any other prints one symbol.
            symbols = re.sub(r"\\[a-zA-Z]+(?![a-zA-Z{])", "X", self.words)
            return re.sub(r"\\[a-zA-Z]+|[${}^_\\]", "", symbols)
        return _with_minus(self.words, "\N{MINUS SIGN}") if _is_figure(self.words) else self.words


def _is_figure(words: str) -> bool:
    return bool(re.fullmatch(rf"\(?{NUMBER}|\[({NUMBER}|-inf), ({NUMBER}|\+?inf)\]", words))


def _with_minus(figure: str, minus: str) -> str:
    return re.sub(r"(?<!e)-", minus, figure)


def _width(printed: str) -> float:
    return sum(_WIDTH_OF.get(character, _WIDEST) for character in printed)


def _escaped(word: str) -> str:
    # Two hyphens would become a dash.
    return "".join(_ESCAPES.get(character, character) for character in word).replace("--", "-{}-")


def _breakable(word: str, room: float, split: Callable[[str], list[str]] = _JOINTS.split) -> str:
    """A word that may break if it is too wide: at its joints, and anywhere in a part that is still too wide."""
    if _width(word) <= room or len(word) == 1:
        return _escaped(word)
    return r"\allowbreak{}".join(_breakable(part, room, list) for part in split(word))
