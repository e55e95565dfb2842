"""One tabular that fits the line. Lengths are in ems of its own type.

It is set plainly if it can be. Otherwise its labels and headings wrap, and then its type shrinks. If that is not
enough, the last columns go in a panel beneath the first.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from bundlereg.report.cells import Cells, tail
from bundlereg.report.latex.text import Text

#: The least room for the rows' labels, when they have to wrap. It holds a word such as "Overidentification".
_LEAST_LABEL = 8.0
#: Labels that have this much room are not worth smaller type.
_AMPLE_LABEL = 12.0
#: The most that one long word may widen a column of figures to.
_MOST_FOR_WORD = 7.0
#: The width of a star in a superscript, and of a closing bracket.
_STAR = 0.46
_BRACKET = 0.4
#: The distance between two lines of text.
_LINE = 1.2
#: Widths are sums of decimals, and so differ in their last bits.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Size:
    """A size of type, with the `gap` between columns and the ems in a `line` of an article at 10, 11 or 12 points.

    `leading` is the part of that article's page that a line of it takes.
    """

    command: str
    line: float
    gap: float
    leading: float


SMALL = Size(r"\small", line=35.0, gap=1.2, leading=1 / 40)
FOOTNOTE = Size(r"\footnotesize", line=38.5, gap=0.6, leading=1 / 45)
SCRIPT = Size(r"\scriptsize", line=42.0, gap=0.4, leading=1 / 56)


@dataclass(frozen=True)
class Row:
    """The lines of LaTeX for a row and any rule above it, and the part of a page that they take."""

    source: list[str]
    height: float
    #: Whether it belongs with the row above, as an error does with its estimate.
    is_beneath: bool = False


@dataclass(frozen=True)
class Tabular:
    """The `panels` of a table, each a heading and its body."""

    size: Size
    columns: int
    panels: list[list[Row]]

    @property
    def height(self) -> float:
        return sum(row.height for panel in self.panels for row in panel)

    def source(self) -> list[str]:
        padding = rf"\setlength{{\tabcolsep}}{{{self.size.gap / 2:.2f}em}}"
        lines = [rf"{{{self.size.command}{padding}\begin{{tabular}}{{@{{}}l{'r' * self.columns}@{{}}}}", r"\toprule"]
        for place, (heading, *body) in enumerate(self.panels):
            if place:
                lines.append(r"\midrule")
            lines += [*heading.source, r"\midrule"]
            lines += [line for row in body for line in row.source]
        return [*lines, r"\bottomrule", r"\end{tabular}}"]

    def pieces(self, height: float) -> Iterator["Tabular"]:
        """The table cut into tabulars of about this `height` at most, because a tabular cannot break across pages."""
        if self.height <= height:
            yield self
            return
        for heading, *body in self.panels:
            piece = [heading]
            for row in body:
                if sum(other.height for other in piece) + row.height > height and not row.is_beneath:
                    yield replace(self, panels=[piece])
                    piece = [heading]
                piece.append(row)
            yield replace(self, panels=[piece])


@dataclass(frozen=True)
class _Column:
    """A column of figures. Their stars and brackets hang to the right, so that the last digits line up."""

    cells: list[str]

    @property
    def overhang(self) -> float:
        return max(_BRACKET if tail(cell) == ")" else _STAR * len(tail(cell)) for cell in self.cells)

    def plain_width(self) -> float:
        """The width that it takes if nothing wraps."""
        return max(Text(cell.removesuffix(tail(cell))).width for cell in self.cells) + self.overhang

    def wrapped_width(self, breaks_names: bool) -> float:
        """The width that it takes if text wraps, and uses the room under the stars too."""
        widths = []
        for cell in self.cells:
            text = Text(cell.removesuffix(tail(cell)))
            if _is_number(cell):
                widths.append(text.width + self.overhang)
            else:
                widths.append(min(text.longest_part if breaks_names else text.longest_word, _MOST_FOR_WORD))
        return max(widths)

    def cell(self, place: int, width: float) -> tuple[str, int]:
        """The LaTeX of a cell, and the lines that it takes."""
        cell = self.cells[place]
        hung = tail(cell)
        text = Text(cell.removesuffix(hung))
        if not cell:
            return "", 1
        if text.width + self.overhang > width + _ROUNDING:
            return _within(text, width, r"\raggedleft")
        if not self.overhang:
            return text.set(), 1
        mark = f"$^{{{hung}}}$" if hung.startswith("*") else hung
        return rf"{text.set()}\makebox[{self.overhang:.2f}em][l]{{{mark}}}", 1


def tabular(cells: Cells, rule: int | None, typed: Collection[str], height: float) -> Tabular:
    """A table, with a line under the first `rule` rows of its body. Labels among the `typed` are the user's LaTeX.

    Its type also shrinks if that brings it within the `height`, which is a part of a page.
    """
    labels = [Text(row[0], is_latex=row[0] in typed) for row in cells]
    columns = [_Column(list(column)) for column in list(zip(*cells))[1:]]
    widest_label = max(label.width for label in labels)
    plain = [column.plain_width() for column in columns]
    wrapped = [column.wrapped_width(breaks_names=False) for column in columns]
    broken = [column.wrapped_width(breaks_names=True) for column in columns]
    least_label = min(widest_label, _LEAST_LABEL)
    # The user's own mathematics cannot be broken.
    least_label = max([least_label, *(label.longest_word for label in labels if label.is_latex)])
    ample_label = max(least_label, min(widest_label, _AMPLE_LABEL))
    attempts = [
        (SMALL, plain, widest_label),
        (FOOTNOTE, plain, widest_label),
        (FOOTNOTE, plain, ample_label),
        (FOOTNOTE, wrapped, ample_label),
        (SCRIPT, plain, ample_label),
        (SCRIPT, wrapped, least_label),
        (SCRIPT, broken, least_label),
    ]
    fitting = []
    for size, widths, label_width in attempts:
        room = _room_for_labels(size, widths)
        if room >= label_width:
            spare_by_column = max(room - widest_label, 0) / len(widths)
            spaced = replace(size, gap=min(size.gap + spare_by_column, SMALL.gap))
            fitting.append(Tabular(spaced, len(columns), [_panel(labels, columns, widths, spaced, rule)]))
    if fitting:
        return next((one for one in fitting if one.height <= height), fitting[0])

    # The panels share the tabular's columns, so each is as wide as the widest.
    width = max(wrapped)
    most = max(1, math.floor((FOOTNOTE.line - least_label) / (width + FOOTNOTE.gap)))
    count = math.ceil(len(columns) / math.ceil(len(columns) / most))
    panels = [
        _panel(labels, columns[first : first + count], [width] * count, FOOTNOTE, rule)
        for first in range(0, len(columns), count)
    ]
    return Tabular(FOOTNOTE, count, panels)


def _room_for_labels(size: Size, widths: list[float]) -> float:
    return size.line - sum(widths) - size.gap * len(widths)


def _panel(labels: list[Text], columns: list[_Column], widths: list[float], size: Size, rule: int | None) -> list[Row]:
    """The heading and the body. There may be more `widths` than `columns`, and the spare cells are then empty."""
    room = _room_for_labels(size, widths)
    spare = [""] * (len(widths) - len(columns))
    rows = []
    overflow = 0  # the lines of the label above that hang into this row
    for place, label in enumerate(labels):
        figures = [column.cell(place, width) for column, width in zip(columns, widths)]
        lines = max(count for _, count in figures)
        title, title_lines = _within(label, room, r"\raggedright")
        end = rf" \\[{_LINE * (overflow - lines):g}em]" if overflow > lines else r" \\"
        height = max(lines, overflow)
        overflow = 0
        has_row_beneath = 0 < place < len(labels) - 1 and not labels[place + 1].words
        if has_row_beneath and title_lines > lines:
            # The label runs on beside the error, which so stays next to its estimate.
            title = rf"\smash{{{title}}}"
            overflow = title_lines - lines
        else:
            height = max(height, title_lines)
        source = [" & ".join([title, *(latex for latex, _ in figures), *spare]) + end]
        if rule and place == rule + 1:
            source.insert(0, r"\midrule")
        rows.append(Row(source, size.leading * height, is_beneath=not label.words))
    return rows


def _within(text: Text, width: float, alignment: str) -> tuple[str, int]:
    """Text that wraps if it is too wide, and about how many lines it takes."""
    if text.width <= width + _ROUNDING:
        # After the row above ends, LaTeX would take a square bracket or a star for an argument.
        return ("{}" if text.is_latex and text.words.startswith(("[", "*")) else "") + text.set(), 1
    box = rf"\parbox[t]{{{width:.2f}em}}{{{alignment}\strut {text.set(width)}\strut}}"
    return box, text.lines(width)


def _is_number(cell: str) -> bool:
    return bool(tail(cell) or tail(cell + "*"))
