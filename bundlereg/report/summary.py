"""A titled report of facts, tables and notes, shown as text, HTML, Markdown or LaTeX. Labels stay text in each."""

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bundlereg.errors import DataError, plain
from bundlereg.memory import ExplainsMemory
from bundlereg.notes import Notes
from bundlereg.report.cells import aligned, cells_of, padded, with_rows_beneath
from bundlereg.report.footnotes import in_words, without_repeats
from bundlereg.report.latex.page import Page, require_label
from bundlereg.report.latex.text import Text
from bundlereg.require import require_choice
from bundlereg.unused import warn_unused

#: The least width of a text summary, which is that of statsmodels' own.
_TEXT_WIDTH = 78
#: What has a meaning within a line of Markdown, in CommonMark, GitHub's tables or Pandoc.
_MARKDOWN = re.compile(r"[\\`*_<>|$&~^@#{}]")
#: An opening square bracket. After a backslash it would open an equation in R Markdown and in a notebook.
_BRACKET = "&#91;"


def spreadsheet_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    return "'" + cell if re.match(r"\s*[=@]|[\t\r]|\s*[-+](?![\d,.]+(e[-+]?\d+)?$)", cell) else cell


@dataclass(frozen=True)
class ForPaper:
    """How a summary's LaTeX departs from its form on a screen."""

    #: Whether the facts join the first note, so that the table is one tabular.
    facts_in_note: bool = False
    #: By column, another column whose cells go beneath its own, to save width.
    beneath: Mapping[str, str] = field(default_factory=dict)
    #: Other wordings for some of the notes. An empty one leaves its note out.
    notes: Mapping[str, str] = field(default_factory=dict)
    #: The titles of rows that the user typed. No other can be passed through as LaTeX.
    typed: frozenset[str] = frozenset()


@dataclass(frozen=True, repr=False)
class Summary:
    """`tables` are frames of text. Printing gives the text form, and a notebook shows the HTML."""

    title: str
    facts: dict[str, str]
    tables: Sequence[pd.DataFrame]
    notes: Sequence[str]
    #: In LaTeX, a line is drawn under this many rows of the first table.
    rule: int | None = None
    _for_paper: ForPaper = field(default=ForPaper(), kw_only=True)

    def as_text(self) -> str:
        blocks = [aligned(cells_of(table)) for table in self.tables]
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
        for place, note in enumerate(without_repeats(self.notes), 1):
            lines += _wrapped(note, width, f"[{place}] ")
        return "\n".join(line.rstrip() for line in lines)

    def as_frame(self) -> pd.DataFrame:
        """The main table as it is shown, in a frame of text."""
        return self.tables[0].copy()

    def as_html(self) -> str:
        left = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(fact)}</td></tr>"
            for name, fact in self.facts.items()
        )
        style = "caption-side: top; font-weight: bold; white-space: nowrap"
        parts = [f'<table><caption style="{style}">{html.escape(self.title)}</caption>{facts}</table>']
        for table in self.tables:
            header, *body = ([*map(html.escape, row)] for row in padded(cells_of(table), "\N{FIGURE SPACE}"))
            head = "".join(f'<th style="text-align: right">{cell}</th>' for cell in header[1:])
            rows = "".join(
                f"<tr><th {left}>{row[0]}</th>"
                + "".join(f'<td style="text-align: right">{cell}</td>' for cell in row[1:])
                + "</tr>"
                for row in body
            )
            parts.append(
                f"<table><thead><tr><th {left}>{header[0]}</th>{head}</tr></thead><tbody>{rows}</tbody></table>"
            )
        if self.notes:
            items = "".join(f"<li>{html.escape(note)}</li>" for note in without_repeats(self.notes))
            parts.append(f"<ol>{items}</ol>")
        # The classes keep a notebook's MathJax from reading two dollar signs as a formula.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    def as_markdown(self) -> str:
        """The report with pipe tables, for Quarto, R Markdown or GitHub, and through Pandoc for Word."""
        facts = [f"- {_markdown(name)}: {_markdown(fact)}" for name, fact in self.facts.items()]
        blocks = [[f"**{_markdown(self.title)}**"], facts]
        for table in self.tables:
            header, *body = ([*map(_markdown, row)] for row in cells_of(table))
            alignment = [":--", *["--:"] * (len(header) - 1)]
            blocks.append([f"| {' | '.join(row)} |" for row in [header, alignment, *body]])
        notes = [_markdown_with_code(note) for note in without_repeats(self.notes)]
        blocks.append([f"{place}. {note}" for place, note in enumerate(notes, 1)])
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: bool | str | Sequence[str] = True,
        escape: bool = True,
        tabular_only: bool = False,
    ) -> str:
        """A fragment that fits an article's page. It has the rules of booktabs, or plain ones without that package.

        Args:
            caption: With this or `label`, the result is a numbered table, which floats if it fits one page.
            label: The key by which the text refers to the table.
            notes: False leaves the notes out. A text, or a list of them, takes their place.
            escape: False passes through as LaTeX what you typed in `caption`, `notes` and `compare(labels=)`.
                Labels from the data are always escaped.
            tabular_only: Give the main tabular alone, to go in a table of your own.
        """
        require_choice("escape", escape, bool)
        require_choice("tabular_only", tabular_only, bool)
        require_label(label)
        if not isinstance(caption, str | None):
            raise DataError(f"`caption` must be text, not {plain(caption)!r}.")
        heading = None if label is None else Text(self.title)
        facts = {} if self._for_paper.facts_in_note else dict(self.facts)
        if notes is True:
            footnotes = [Text(note) for note in self._notes_in_words()]
        else:
            footnotes = [Text(note, is_latex=not escape) for note in _own_notes(notes)]
            if "Warning" in facts:
                facts["Warning"] = re.sub(r",? \[\d+\]", "", facts["Warning"])
        page = Page(
            title=self.title,
            caption=heading if caption is None else Text(caption, is_latex=not escape),
            label=label,
            facts=facts,
            tables=[cells_of(self._stacked(table)) for table in self.tables],
            rule=self.rule,
            typed=() if escape else self._for_paper.typed,
            notes=footnotes,
        )
        if not tabular_only:
            return page.source()
        has_own_notes = not isinstance(notes, bool)
        warn_unused(Notes(), "only the tabular was asked for", caption=caption, label=label, notes=has_own_notes)
        return page.main_tabular()

    def _stacked(self, table: pd.DataFrame) -> pd.DataFrame:
        beneath = {upper: lower for upper, lower in self._for_paper.beneath.items() if lower in table}
        if not beneath:
            return table
        figures = table.drop(columns=list(beneath.values()))
        under = pd.DataFrame({upper: table[lower] for upper, lower in beneath.items()})
        return with_rows_beneath(figures, under.reindex(columns=figures.columns, fill_value=""))

    def _notes_in_words(self) -> list[str]:
        notes = [self._for_paper.notes.get(note, in_words(note)) for note in self.notes]
        if self._for_paper.facts_in_note:
            facts = [f"{name}: {fact}." for name, fact in self.facts.items() if name != "Warning"]
            notes[:1] = [" ".join([*notes[:1], *facts])]
        return without_repeats([note for note in notes if note])

    def as_csv(self) -> str:
        rows = [[self.title], *map(list, self.facts.items())]
        for table in self.tables:
            rows += [[], *cells_of(table)]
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


def _own_notes(notes: object) -> list[str]:
    if notes is False or notes is None:
        return []
    texts = [notes] if isinstance(notes, str) else notes
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise DataError(f"`notes` is True, False, a text or a list of texts, not {plain(notes)!r}.")
    return list(texts)


def _wrapped(text: str, width: int, opening: str) -> list[str]:
    indent = " " * len(opening)
    return textwrap.wrap(text, width, initial_indent=opening, subsequent_indent=indent, break_on_hyphens=False)


def _markdown(text: str) -> str:
    return _escaped(" ".join(text.split()))


def _markdown_with_code(note: str) -> str:
    """Advice stays code, or its quotation marks would be curled. A stray backtick leaves the whole note plain."""
    parts = " ".join(note.split()).split("`")
    if len(parts) % 2 == 0 or not all(parts[1:-1]):
        return _markdown(note)
    return "`".join(part if place % 2 else _escaped(part) for place, part in enumerate(parts))


def _escaped(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text).replace("[", _BRACKET)
