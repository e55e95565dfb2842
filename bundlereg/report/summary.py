"""A titled report of facts, tables and notes, shown as text, HTML or LaTeX. Labels stay text in each."""

import csv
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

from bundlereg.errors import plain
from bundlereg.memory import ExplainsMemory

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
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
#: The characters that fit the line of a standard LaTeX article in `\small` type.
_SMALL_WIDTH = 68
#: The same in `\footnotesize`, with narrower gaps between the columns.
_SMALLER_WIDTH = 82
#: The rows that fit its page.
_LATEX_ROWS = 40
#: A fact of this many characters or more is wrapped in LaTeX, so that it fits beside its name.
_LATEX_LONG_FACT = 45
#: The least width of a text summary, which is that of statsmodels' own.
_TEXT_WIDTH = 78
_NUMBER = r"-?[\d.,]+(e[-+]\d+)?"


def spreadsheet_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    return "'" + cell if re.match(r"\s*[=@]|[\t\r]|\s*[-+](?![\d,.]+(e[-+]?\d+)?$)", cell) else cell


@dataclass(frozen=True, repr=False)
class Summary:
    """`tables` are frames of text. Printing gives the text form, and a notebook shows the HTML."""

    title: str
    facts: dict[str, str]
    tables: Sequence[pd.DataFrame]
    notes: Sequence[str]
    #: In LaTeX, a line is drawn under this many rows of the first table.
    rule: int | None = None

    def as_text(self) -> str:
        blocks = [_aligned(_cells(table)) for table in self.tables]
        width = max(_TEXT_WIDTH, *(len(block[0]) for block in blocks))
        margin = max(map(len, self.facts), default=0) + 2
        lines = [self.title, "=" * width]
        for name, fact in self.facts.items():
            lines += _wrapped(fact, width, f"{name}:".ljust(margin))
        for header, *body in blocks:
            if lines[-1] != "=" * width:
                lines.append("-" * width)
            lines += [header, *body]
        lines.append("=" * width)
        for place, note in enumerate(_without_repeats(self.notes), 1):
            lines += _wrapped(note, width, f"[{place}] ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(fact)}</td></tr>"
            for name, fact in self.facts.items()
        )
        style = "caption-side: top; font-weight: bold; white-space: nowrap"
        parts = [f'<table><caption style="{style}">{escape(self.title)}</caption>{facts}</table>']
        for header, *body in (_padded(_cells(table), "\N{FIGURE SPACE}") for table in self.tables):
            head = "".join(f'<th style="text-align: right">{escape(cell)}</th>' for cell in header[1:])
            rows = "".join(
                f"<tr><th {left}>{escape(row[0])}</th>"
                + "".join(f'<td style="text-align: right">{escape(cell)}</td>' for cell in row[1:])
                + "</tr>"
                for row in body
            )
            parts.append(
                f"<table><thead><tr><th {left}>{escape(header[0])}</th>{head}</tr></thead><tbody>{rows}</tbody></table>"
            )
        if self.notes:
            items = "".join(f"<li>{escape(note)}</li>" for note in _without_repeats(self.notes))
            parts.append(f"<ol>{items}</ol>")
        # The classes keep a notebook's MathJax from reading two dollar signs as a formula.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    def as_latex(self) -> str:
        """A fragment with the rules of booktabs. Without that package it falls back on plain ones."""
        rules = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))
        lines = [r"\begin{center}", rules, rf"\textbf{{{_latex(self.title)}}}\par\medskip"]
        if self.facts:
            column = "l" if max(map(len, self.facts.values())) < _LATEX_LONG_FACT else r"p{0.65\linewidth}"
            lines += [rf"\begin{{tabular}}{{l{column}}}", r"\toprule"]
            lines += [rf"{_latex(name)} & {_latex(fact)} \\" for name, fact in self.facts.items()]
            lines += [r"\bottomrule", r"\end{tabular}\par\medskip"]
        for table in self.tables:
            for first, cells in _pieces(_cells(table)):
                lines += _tabular(cells, None if self.rule is None else self.rule - first)
        lines.append(r"\end{center}")
        for place, note in enumerate(_without_repeats(self.notes), 1):
            text = note if len(self.notes) == 1 and "Warning" not in self.facts else f"[{place}] {note}"
            lines.append(rf"{{\noindent\footnotesize\raggedright {_latex(text)}\par}}")
        return "\n".join(lines)

    def as_csv(self) -> str:
        rows = [[self.title], *map(list, self.facts.items())]
        for table in self.tables:
            rows += [[], *_cells(table)]
        rows += [[note] for note in self.notes]
        output = io.StringIO()
        csv.writer(output, lineterminator="\n").writerows([spreadsheet_text(cell) for cell in row] for row in rows)
        return output.getvalue()

    __str__ = as_text
    __repr__ = as_text
    _repr_html_ = as_html


class Tabulated(ExplainsMemory, ABC):
    """An object that displays as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _cells(table: pd.DataFrame) -> list[list[str]]:
    header = [str(table.index.name or ""), *map(str, table.columns)]
    return [header, *([str(plain(label)), *row] for label, row in zip(table.index, table.to_numpy().tolist()))]


def _without_repeats(notes: Sequence[str]) -> list[str]:
    """Where a note closes with the advice of an earlier one, it refers to that note instead."""
    said_in: dict[str, int] = {}
    shortened = []
    for place, note in enumerate(notes, 1):
        sentences = re.split(r"(?<=\.) (?=[A-Z])", note)
        earlier = set()
        while len(sentences) > 1 and sentences[-1] in said_in:
            earlier.add(said_in[sentences.pop()])
        for sentence in sentences:
            said_in.setdefault(sentence, place)
        if earlier:
            sentences.append("See " + ", ".join(f"[{other}]" for other in sorted(earlier)) + ".")
        shortened.append(" ".join(sentences))
    return shortened


def _tail(cell: str) -> str:
    """What follows a number's last digit: stars or a bracket."""
    match = re.fullmatch(rf"\(?{_NUMBER}(?P<tail>\)|\*+)", cell)
    return match["tail"] if match else ""


def _padded(cells: list[list[str]], space: str = " ") -> list[list[str]]:
    """Cells with space on their right, so that a column's last digits line up under the end of its heading."""
    columns = [[row[0] for row in cells]]
    for column in list(zip(*cells))[1:]:
        most = max(len(_tail(cell)) for cell in column)
        columns.append([cell + space * (most - len(_tail(cell))) for cell in column])
    return [list(row) for row in zip(*columns)]


def _tabular(cells: list[list[str]], rule: int | None) -> list[str]:
    """The lines of one LaTeX tabular, with a line under the first `rule` rows of its body."""
    labels, *figures = zip(*cells)
    columns = [map(_latex, labels), *map(_latex_column, figures)]
    header, *body = (" & ".join(row) + r" \\" for row in zip(*columns))
    if rule is not None and 0 < rule < len(body):
        body.insert(rule, r"\midrule")
    size = r"\small" if _width(cells) <= _SMALL_WIDTH else r"\footnotesize\setlength{\tabcolsep}{3pt}"
    alignment = "l" + "r" * len(figures)
    opening = rf"{{{size}\begin{{tabular}}{{{alignment}}}"
    return [opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}}\par\medskip"]


def _latex_column(column: Sequence[str]) -> list[str]:
    """A column in LaTeX, whose stars and brackets hang to the right, so that the last digits line up."""
    longest = max(map(_tail, column), key=len)
    room = rf"\hphantom{{{longest}}}" if longest else ""
    cells = []
    for cell in column:
        tail = _tail(cell)
        hung = rf"\rlap{{{tail}}}" if tail else ""
        cells.append(_latex(cell.removesuffix(tail)) + hung + room)
    return cells


def _aligned(cells: list[list[str]]) -> list[str]:
    cells = _padded(cells)
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = []
    for label, *figures in cells:
        right = "".join(cell.rjust(width + 2) for cell, width in zip(figures, widths[1:]))
        lines.append(label.ljust(widths[0]) + right)
    return lines


def _width(cells: list[list[str]]) -> int:
    return len(_aligned(cells)[0])


def _pieces(cells: list[list[str]]) -> Iterator[tuple[int, list[list[str]]]]:
    """A table cut to the size of a page, because a tabular cannot break. Each piece has its first row's number."""
    count = len(cells[0])
    if _width(cells) > _SMALLER_WIDTH:
        while count > 2 and _width([row[:count] for row in cells]) > _SMALL_WIDTH:
            count -= 1
    for first in range(1, max(len(cells), 2), _LATEX_ROWS):
        yield first - 1, [row[:count] for row in [cells[0], *cells[first : first + _LATEX_ROWS]]]
    if count < len(cells[0]):
        yield from _pieces([[row[0], *row[count:]] for row in cells])


def _wrapped(text: str, width: int, opening: str) -> list[str]:
    indent = " " * len(opening)
    return textwrap.wrap(text, width, initial_indent=opening, subsequent_indent=indent, break_on_hyphens=False)


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in text)
    if re.fullmatch(rf"{_NUMBER}|\[{_NUMBER}, {_NUMBER}\]", text):
        return re.sub(r"(?<!e)-", "$-$", escaped)
    return escaped
