"""A table with its caption and notes, as a fragment of an article."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bundlereg.errors import DataError
from bundlereg.report.cells import Cells
from bundlereg.report.latex.tabular import FOOTNOTE, SMALL, Tabular, tabular
from bundlereg.report.latex.text import Text

#: Without booktabs, its rules fall back on plain ones.
_RULES = "".join(rf"\providecommand{{\{name}rule}}{{\hline}}" for name in ("top", "mid", "bottom"))
#: The part of a page that a table and its notes may fill. The rest is for the caption, the rules and the spaces.
_PAGE = 0.9
#: The part of the line that the facts take, beside their names.
_FACTS = 0.65
#: What follows each tabular.
_GAP = r"\par\medskip"


@dataclass(frozen=True)
class Page:
    """What is set, in order. With a `caption` it is a numbered table, and otherwise it has the `title`."""

    title: str
    caption: Text | None
    label: str | None
    facts: Mapping[str, str]
    tables: Sequence[Cells]
    #: A line is drawn under this many rows of the first table.
    rule: int | None
    #: The rows' labels that are the user's own LaTeX.
    typed: Collection[str]
    notes: Sequence[Text]

    def source(self) -> str:
        height = _PAGE - self._height_of_text()
        tabulars = self._tabulars(height)
        pieces = [piece.source() for whole in tabulars for piece in whole.pieces(_PAGE)]
        first, *rest = [self._facts(), *pieces] if self.facts else pieces
        top = [self._heading(), *first]
        beneath = [_GAP, *(line for piece in rest for line in [*piece, _GAP])]
        if self.caption is not None and sum(one.height for one in tabulars) <= height:
            body = [_RULES, *top, *beneath]
            return "\n".join([r"\begin{table}[htbp]", r"\centering", *body, *self._notes(), r"\end{table}"])

        # A box keeps the heading on the page of what it heads.
        box = r"\begin{minipage}{\linewidth}\centering\setlength{\abovecaptionskip}{0pt}"
        body = [_RULES, box, *top, r"\end{minipage}", *beneath]
        if self.caption is not None:
            # A float cannot pass the end of a page. This lets text that does not float have a table's caption.
            body.insert(0, r"\expandafter\def\csname @captype\endcsname{table}")
        return "\n".join([r"\begin{center}", *body, r"\end{center}", *self._notes()])

    def main_tabular(self) -> str:
        return "\n".join([_RULES, *self._tabulars(_PAGE)[0].source()])

    def _tabulars(self, height: float) -> list[Tabular]:
        return [
            tabular(cells, None if place else self.rule, self.typed, height) for place, cells in enumerate(self.tables)
        ]

    def _heading(self) -> str:
        if self.caption is None:
            return rf"\textbf{{{Text(self.title).set(SMALL.line / 2)}}}\par\medskip"
        label = "" if self.label is None else rf"\label{{{self.label}}}"
        return rf"\caption{{{self.caption.set(SMALL.line / 2)}}}{label}\nopagebreak\smallskip"

    def _facts(self) -> list[str]:
        room = _FACTS * SMALL.line
        is_long = max(Text(fact).width for fact in self.facts.values()) > room
        column = rf"p{{{_FACTS}\linewidth}}" if is_long else "l"
        rows = [
            rf"{Text(name).set()} & \raggedright {Text(fact).set(room)} \tabularnewline"
            for name, fact in self.facts.items()
        ]
        return [
            rf"{{\small\begin{{tabular}}{{@{{}}l{column}@{{}}}}",
            r"\toprule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}}",
        ]

    def _notes(self) -> list[str]:
        """The notes, numbered if there are several or a fact refers to one."""
        is_numbered = len(self.notes) > 1 or "Warning" in self.facts
        lines = []
        for place, note in enumerate(self.notes, 1):
            number = f"{{[}}{place}{{]}} " if is_numbered else ""
            lines.append(rf"{{\noindent\footnotesize\raggedright {number}{note.set(FOOTNOTE.line)}\par}}")
        return lines

    def _height_of_text(self) -> float:
        """About what part of a page the facts and the notes take."""
        facts = sum(Text(fact).lines(_FACTS * SMALL.line) for fact in self.facts.values())
        notes = sum(note.lines(FOOTNOTE.line) for note in self.notes)
        return facts * SMALL.leading + notes * FOOTNOTE.leading


def require_label(label: object) -> None:
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[^\\{}%#~$&^\n]+", label)):
        raise DataError(f"`label` is a key for LaTeX's \\ref, such as 'tab:demand', and cannot be {label!r}.")
