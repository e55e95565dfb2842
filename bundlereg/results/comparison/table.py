"""The table that the columns of a comparison make: its rows of estimates, and the rows and notes beneath them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, listing, unknown
from bundlereg.notes import Note, Notes
from bundlereg.report import rounding
from bundlereg.report.cells import with_rows_beneath
from bundlereg.report.footnotes import in_words
from bundlereg.report.rows import Shown, chosen
from bundlereg.report.summary import ForPaper, Summary
from bundlereg.require import require_names
from bundlereg.results.comparison.columns import CONVERGED_ROW, P_ROW, Changes, Column

_EFFECTS = "Effects: "


@dataclass(frozen=True)
class SideBySide:
    """The `columns` by title, and the user's wishes for their table."""

    columns: dict[str, Column]
    labels: Mapping[str, str]
    own_rows: dict[str, list[Any]]
    star_levels: list[float]
    shown: Shown

    def joined(self, part: str) -> pd.DataFrame:
        """The columns' `params` or `bse`, in the rows that are shown."""
        return pd.DataFrame({name: getattr(column, part) for name, column in self.columns.items()}, self._terms())

    def statistics(self) -> pd.DataFrame:
        """The rows under the estimates: the effects, the user's own, and those that describe each result."""
        every = self._every_statistic(self._terms())
        return every.drop(index=as_list(self.shown.drop), errors="ignore")

    def notes(self) -> Notes:
        """Each note once, after the names of the columns that have it."""
        return Notes(self._attributed(note, having) for note, having in self._holders().items())

    def summary(self, further: Notes) -> Summary:
        """The table as text. The `further` notes are about the comparison itself."""
        estimates = self._estimates()
        table = pd.concat([estimates, self._statistics_as_text()])
        return Summary(
            title=self.shown.title,
            facts=self._facts(),
            tables=[table],
            notes=[self._legend(), *self.notes(), *further],
            rule=len(estimates),
            _for_paper=ForPaper(
                facts_in_note=True, notes=self._notes_for_paper(), typed=frozenset(self.labels.values())
            ),
        )

    def require_known_labels(self) -> None:
        terms = self._every_term()
        statistics = list(self._every_statistic([]).index)
        known = [*terms, *statistics, *(name for row in statistics for name in _names_of(row))]
        for name in self.labels:
            if name not in known:
                raise DataError(f"In `labels`: {unknown('row', name, known)}")

    def _every_term(self) -> list[str]:
        """The estimates' names, in the order in which they first appear. A policy's rows stay by their measure."""
        terms: list[str] = []
        for column in self.columns.values():
            place = len(terms)
            for name in reversed(column.params.index):
                if name not in terms:
                    terms.insert(place, name)
                elif column.changes is not None:
                    place = terms.index(name)
        return terms

    def _terms(self) -> list[str]:
        """The names of the estimates that are shown."""
        terms = self._every_term()
        require_names("drop", self.shown.drop)
        statistics = set(self._every_statistic([]).index).difference(terms)
        return chosen(terms, self.shown.keep, [name for name in as_list(self.shown.drop) if name not in statistics])

    def _estimates(self) -> pd.DataFrame:
        terms = self._terms()
        upper = {}
        lower = {}
        for name, column in self.columns.items():
            if column.changes is None:
                upper[name], lower[name] = self._estimates_and_errors(column, terms)
        upper_changes, lower_changes = self._changes_and_intervals(terms)
        order = list(self.columns)
        figures = self._by_label(pd.DataFrame(upper | upper_changes)[order])
        if not lower and not any(ends.any() for ends in lower_changes.values()):
            return figures
        return with_rows_beneath(figures, self._by_label(pd.DataFrame(lower | lower_changes)[order]))

    def _estimates_and_errors(self, column: Column, terms: list[str]) -> tuple[pd.Series, pd.Series]:
        """One fit's estimates as text, with their stars, and in brackets their errors or marks."""
        errors = column.bse.mask(column.bse.index.isin(column.marked))
        figures = pd.DataFrame({"estimate": column.params, "error": errors}).reindex(terms)
        text = rounding.coefficients(figures, figures["error"], self.shown.digits)
        stars = column.pvalues.reindex(terms).map(lambda p: "*" * sum(p < level for level in self.star_levels))
        beneath = [column.marked.get(str(name), error) for name, error in text["error"].items()]
        return text["estimate"] + stars, pd.Series([f"({cell})" if cell else "" for cell in beneath], terms)

    def _changes_and_intervals(self, terms: list[str]) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
        """The counterfactuals' changes as text, and their intervals, all to the same decimals."""
        figures = {}
        for name, changes in self._policies().items():
            figures[name, "percent"] = self.columns[name].params
            figures[name, "lower"] = changes.lower
            figures[name, "upper"] = changes.upper
        text = rounding.percentages(pd.DataFrame(figures, terms), digits=self.shown.digits)
        percents = {name: text[name, "percent"] for name in self._policies()}
        intervals = {name: rounding.intervals(text[name, "lower"], text[name, "upper"]) for name in self._policies()}
        return percents, intervals

    def _by_label(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Terms with one label share a row, unless some column has both of them."""
        titles: list[str] = []
        lines: list[dict[str, str]] = []
        for term, row in cells.to_dict("index").items():
            title = self.labels.get(str(term), str(term))
            own = {name: row[name] for name, column in self.columns.items() if term in column.params.index}
            free = [line for other, line in zip(titles, lines) if other == title and line.keys().isdisjoint(own)]
            if free:
                free[0].update(own)
            else:
                titles.append(title)
                lines.append(own)
        return pd.DataFrame(lines, titles, cells.columns, dtype=object).fillna("")

    def _every_statistic(self, terms: list[str]) -> pd.DataFrame:
        """The rows under these estimates. An effect whose dummies are among them gets no row."""
        rows: dict[str, list[Any]] = {}
        effects = {
            name: set(map(frozenset, column.effects))
            for name, column in self.columns.items()
            if column.effects is not None
        }
        titles: dict[frozenset[str], str] = {}
        for column in self.columns.values():
            for effect, dummies in (column.effects or {}).items():
                if set(dummies).isdisjoint(terms):
                    titles.setdefault(frozenset(effect), _EFFECTS + ":".join(effect))
        for wanted, title in titles.items():
            answers = {name: "yes" if wanted in own else "no" for name, own in effects.items()}
            rows[title] = [answers.get(name) for name in self.columns]
        rows |= self.own_rows
        for title in dict.fromkeys(title for column in self.columns.values() for title in column.statistics):
            rows.setdefault(title, [column.statistics.get(title, np.nan) for column in self.columns.values()])
        return pd.DataFrame(list(rows.values()), list(rows), list(self.columns), dtype=object)

    def _statistics_as_text(self) -> pd.DataFrame:
        """The rows that some column has."""
        statistics = self.statistics().dropna(how="all")
        lines = [[_as_text(value, str(row)) for value in values] for row, values in statistics.iterrows()]
        titles = []
        for row in statistics.index:
            labelled = [self.labels[name] for name in [row, *_names_of(row)] if name in self.labels]
            titles.append(labelled[0] if labelled else row)
        return pd.DataFrame(lines, titles, statistics.columns, dtype=object)

    def _policies(self) -> dict[str, Changes]:
        return {name: column.changes for name, column in self.columns.items() if column.changes is not None}

    def _facts(self) -> dict[str, str]:
        policies = self._policies()
        facts = {str(name): changes.description for name, changes in policies.items()}
        if len(set(facts.values())) == 1:
            facts = {"Change": next(iter(facts.values()))}
        return facts | {f"{name} assumes": changes.assumed for name, changes in policies.items() if changes.assumed}

    def _legend(self) -> str:
        policies = self._policies()
        sentences = []
        if len(policies) < len(self.columns):
            sentences.append("Standard errors are in brackets.")
            sentences += [f"{'*' * stars} p < {level:g}." for stars, level in enumerate(self.star_levels, 1)]
        if policies:
            whose = "" if len(policies) == len(self.columns) else f" in {self._whose(list(policies))}"
            sentences.append(f"Changes{whose} are in percent.")
        if any(changes.lower.notna().any() for changes in policies.values()):
            sentences.append("95% intervals are in square brackets.")
        return " ".join(sentences)

    def _holders(self) -> dict[Note, list[str]]:
        """For each note, the columns that have it."""
        holders: dict[Note, list[str]] = {}
        for name, column in self.columns.items():
            for note in column.notes:
                holders.setdefault(note, []).append(name)
        return holders

    def _whose(self, names: list[str]) -> str:
        return "All fits" if len(names) == len(self.columns) > 2 else listing(names, len(names))

    def _notes_for_paper(self) -> dict[str, str]:
        """By note, its wording for a paper. A warning that several columns have, with other figures, is given once."""
        holders = self._holders()
        alike: dict[str, list[Note]] = {}
        for note in holders:
            alike.setdefault(note.code or note, []).append(note)
        wordings: dict[str, str] = {self._attributed(note, having): "" for note, having in holders.items()}
        for first, *others in alike.values():
            wording = f"{self._whose(holders[first])}: {in_words(first)}"
            further = list(dict.fromkeys(name for note in others for name in holders[note]))
            if further:
                wording += f" The same warning, with other details, holds for {listing(further, len(further))}."
            wordings[self._attributed(first, holders[first])] = wording
        return wordings

    def _attributed(self, note: Note, having: list[str]) -> Note:
        return note.prefixed(self._whose(having) + ": ")


def _names_of(row: str) -> list[str]:
    """The other names by which `labels` knows a row of effects: `brand` and `C(brand)` for "Effects: brand"."""
    if not row.startswith(_EFFECTS):
        return []
    effect = row.removeprefix(_EFFECTS)
    return [effect, ":".join(f"C({column})" for column in effect.split(":"))]


def _as_text(value: Any, row: str) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        failure = "NO" if row == CONVERGED_ROW else "no"
        return "yes" if value else failure
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return rounding.p_value(float(value)) if row == P_ROW else rounding.number(float(value), 4)
    return str(value)
