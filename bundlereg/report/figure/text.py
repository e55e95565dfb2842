"""Labels as strings: measured, fitted, wrapped and escaped. Lengths are in points."""

import re
import textwrap
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from matplotlib import rcParams
from matplotlib.textpath import text_to_path

from bundlereg.errors import plain
from bundlereg.report.figure.shorten import shortened

#: The most characters on a line of a name, which is a matter of taste.
_LONGEST_LINE = 50
#: A name of fewer characters than this would say nothing.
_SHORTEST_NAME = 7
#: A screen's hinting and another format's fonts make text a little wider than its outline.
_SLACK = 1.05
#: The characters that TeX reads as commands, and prints after a backslash.
_TEX_COMMAND = re.compile(r"[&%$#_{}]")
#: What TeX then prints faithfully without further packages. It would join two hyphens into a dash.
_TEX_PRINTS = re.compile(r"(?!.*--)[A-Za-z0-9À-ÏÑ-ÖØ-Ýß-ïñ-öø-ý &%$#_{}.,:;!?()\[\]/+*=@'…-]*")


def as_text(name: Any) -> str:
    """A name from the data, on one line. A group of several columns is a tuple."""
    parts = name if isinstance(name, tuple) else [name]
    return re.sub(r"[\t\r\n]", " ", ", ".join(str(plain(part)) for part in parts))


def uses_tex(texts: Iterable[str]) -> bool:
    """Whether the user asked for TeX, and it can print these texts. If not, matplotlib sets them itself."""
    return rcParams["text.usetex"] and all(_TEX_PRINTS.fullmatch(text) for text in texts)


def escaped(text: str, tex: bool) -> str:
    """What to give matplotlib so that it prints `text`, and reads no mathematics or command in it."""
    if tex:
        return _TEX_COMMAND.sub(r"\\\g<0>", text)
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def width(texts: Iterable[str], font: Any) -> float:
    """The width of the widest line."""
    font = font.copy()  # a key of the cache must not change
    return _SLACK * max((_line_width(line, font) for text in texts for line in text.split("\n")), default=0)


@lru_cache(maxsize=4096)
def _line_width(line: str, font: Any) -> float:
    return text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]


def wrapped(text: str, room: float, font: Any) -> str:
    """The text on as few lines as keep it within `room`."""
    for characters in range(len(text), _SHORTEST_NAME, -1):
        lines = textwrap.fill(text, characters, break_long_words=False)
        if width([lines], font) <= room:
            return lines
    return textwrap.fill(text, _SHORTEST_NAME, break_long_words=False)


def fitted(names: list[str], step: int, room: float, lines: int, font: Any) -> list[str]:
    """The names on one or two `lines`, shortened until those that are shown, one in `step`, are within `room`."""
    length = min(_LONGEST_LINE * lines, max(map(len, names), default=0))
    while True:
        labels = shortened(names, length)
        shown = labels[::step]
        if lines > 1:
            shown = [_on_two_lines(label) if width([label], font) > room else label for label in shown]
            labels[::step] = shown
        widest = width(shown, font)
        if widest <= room or length <= _SHORTEST_NAME:
            return labels
        in_proportion = int(length * room / widest)
        length = max(_SHORTEST_NAME, (length + in_proportion) // 2)  # half way, so as not to cut more than is needed


def are_whole(labels: list[str], names: list[str]) -> bool:
    """Whether the labels lost nothing of their names but spaces, where a line was broken."""
    return all("".join(label.split()) == "".join(name.split()) for label, name in zip(labels, names))


def _on_two_lines(label: str) -> str:
    """The label, broken at the space or mark that is nearest to its middle."""
    breaks = [match.end() for match in re.finditer(r"[ …_:/)-](?=.)", label)]
    if not breaks:
        return label
    nearest = min(breaks, key=lambda position: abs(position - len(label) / 2))
    return f"{label[:nearest].rstrip()}\n{label[nearest:].lstrip()}"
