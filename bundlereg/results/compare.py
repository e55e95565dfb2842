"""Fits, counterfactuals and statistics side by side."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from bundlereg.errors import DataError, counted, plain, unknown
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.results.comparison.columns import Column, column_of
from bundlereg.results.comparison.first_stage import columns_by_term
from bundlereg.results.comparison.table import SideBySide
from bundlereg.results.results import Results
from bundlereg.results.rivers_vuong import RiversVuong, rivers_vuong
from bundlereg.unused import warn_unused

__all__ = ["Comparison", "RiversVuong", "compare", "rivers_vuong"]

#: The p-values under which `stars=True` gives one, two and three stars, as is usual in economics.
_STAR_LEVELS = [0.1, 0.05, 0.01]


@dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """One column for each result in `params`, `bse` and `statistics`, whose rows keep the results' own names.

    For counterfactuals, `params` has the changes in percent, and `bse` any errors of those.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    statistics: pd.DataFrame
    notes: Notes
    shown: Summary
    _table: SideBySide | None = field(default=None, kw_only=True)

    def summary(
        self, *, keep: Any = None, drop: Any = None, digits: int | None = None, title: str | None = None
    ) -> Summary:
        """Estimates over their standard errors, or changes over their intervals.

        An argument takes the place of the one that `compare` was given.
        """
        asked = {"keep": keep, "drop": drop, "digits": digits, "title": title}
        given = {name: value for name, value in asked.items() if value is not None}
        if not given or self._table is None:
            return self.shown
        shown = Shown.read(self.shown.title, **vars(self._table.shown) | given)
        return replace(self._table, shown=shown).summary(_own_notes(self._table, Notes.quiet()))

    def as_text(self) -> str:
        return self.shown.as_text()

    def as_html(self) -> str:
        return self.shown.as_html()

    def as_markdown(self) -> str:
        return self.shown.as_markdown()

    def as_frame(self) -> pd.DataFrame:
        """The table as it is shown, in a frame of text. `params` and `bse` have the numbers."""
        return self.shown.as_frame()

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: bool | str | Sequence[str] = True,
        escape: bool = True,
        tabular_only: bool = False,
    ) -> str:
        """One tabular over its notes. The arguments are those of `Summary.as_latex`."""
        return self.shown.as_latex(caption=caption, label=label, notes=notes, escape=escape, tabular_only=tabular_only)


@dataclass(frozen=True, repr=False)
class FirstStageTable(Comparison):
    """A comparison with a column for each endogenous term of one fit. `compare` sets those beside other results."""


def first_stage_table(res: Results) -> FirstStageTable:
    """See `Results.first_stage_table`."""
    shown = Shown.read("First stage", keep=None, drop=None, digits=None, title=None)
    table = SideBySide(columns_by_term(res), labels={}, own_rows={}, star_levels=[], shown=shown)
    return FirstStageTable(**vars(_comparison(table)))


@explains_memory
def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    keep: str | list[str] | None = None,
    drop: str | list[str] | None = None,
    labels: Mapping[str, str] | None = None,
    rows: Mapping[str, Any] | None = None,
    stars: bool | Sequence[float] = False,
    digits: int | None = None,
) -> Comparison:
    """Set results side by side.

    Args:
        results: A list, or a dictionary whose keys title the columns. Each is a fit, a counterfactual, the result of
            `bootstrap` or of `first_stage_table`, or a fit of statsmodels or linearmodels.
        names: Other titles.
        keep: The rows to show, in order. Each is a name, a term such as `"C(brand)"` or `"mu"`, or a pattern.
        drop: The rows to leave out, in the same forms. It also takes the title of a row beneath, such as `"Method"`.
        labels: Titles for rows, by name. Terms with one title share a row. An effect goes by its column's name.
        rows: Further rows, by title. Each is a list with a cell for each column, or a dictionary by column.
        stars: True marks p-values under 0.1, 0.05 and 0.01. A list gives other levels.
        digits: Decimal places. By default a column of estimates has four, or more if its standard errors need them.
    """
    columns = _titled(results, names)
    are_policies = all(column.changes is not None for column in columns.values())
    title = "Comparison of counterfactuals" if are_policies else "Comparison of fits"
    table = SideBySide(
        columns=columns,
        labels=_labels(labels),
        own_rows=_own_rows(rows, list(columns)),
        star_levels=_star_levels(stars),
        shown=Shown.read(title, keep=keep, drop=drop, digits=digits, title=None),
    )
    table.require_known_labels()
    if are_policies:
        warn_unused(Notes(), "counterfactuals have no p-values", stars=stars is not False)
    return _comparison(table)


def _comparison(table: SideBySide) -> Comparison:
    own_notes = _own_notes(table, Notes())
    return Comparison(
        params=table.joined("params"),
        bse=table.joined("bse"),
        statistics=table.statistics(),
        notes=Notes([*table.notes(), *own_notes]),
        shown=table.summary(own_notes),
        _table=table,
    )


def _titled(results: Sequence[Any] | Mapping[str, Any], names: Sequence[str] | None) -> dict[str, Column]:
    """The results, by the titles of their columns."""
    if isinstance(results, Mapping):
        names = names or list(results)
        results = list(results.values())
    if not isinstance(results, list | tuple) or not results:
        raise DataError("`compare` takes a list of fitted results, such as `compare([res1, res2])`.")
    if isinstance(names, str) and len(results) == 1:  # R has no list of one name
        names = [names]
    if names and (isinstance(names, str) or len(set(names)) != len(names) or len(names) != len(results)):
        raise DataError(f"`names` needs {len(results)} different names, one for each fit.")
    titled: dict[str, Column] = {}
    for place, result in enumerate(results):
        by_term = _columns_of(result)
        for term, column in by_term.items():
            title = f"({len(titled) + 1}) {column.model}"
            if names:
                title = names[place] if len(by_term) == 1 else f"{names[place]}: {term}"
            if title in titled:
                raise DataError(f"Two columns would have the title {title!r}. Give the results other `names`.")
            titled[title] = column
    if any(column.changes is None for column in titled.values()):
        return {title: column.beside_estimates() for title, column in titled.items()}
    return titled


def _columns_of(result: Any) -> dict[str, Column]:
    """One column, or for a first stage one for each term."""
    table = result._table if isinstance(result, FirstStageTable) else None  # noqa: SLF001
    return {"": column_of(result)} if table is None else table.columns


def _labels(labels: Any) -> dict[str, str]:
    if not isinstance(labels, Mapping | None):
        raise DataError("`labels` maps names to titles, as in `{'price': 'Price, dollars'}`.")
    return {name: str(title) for name, title in (labels or {}).items()}


def _own_rows(rows: Any, names: list[str]) -> dict[str, list[Any]]:
    """The user's rows, each with a cell for each column."""
    if not isinstance(rows, Mapping | None):
        raise DataError("`rows` maps titles to cells, as in `{'Instruments': ['BLP', 'Hausman']}`.")
    own = {}
    for title, given in (rows or {}).items():
        is_by_name = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
        if isinstance(given, Mapping) or is_by_name:
            by_name = dict(given)
            for name in by_name:
                if name not in names:
                    raise DataError(f"In `rows`: {unknown('column', name, names)}")
            cells = [by_name.get(name) for name in names]
        else:
            cells = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if len(cells) != len(names):
            raise DataError(
                f"In `rows`, {plain(title)!r} has {counted(len(cells), 'cell')} for {counted(len(names), 'column')}. "
                "Give one for each column, with None for a blank."
            )
        own[str(title)] = cells
    return own


def _star_levels(stars: Any) -> list[float]:
    if stars is True:
        return _STAR_LEVELS
    if stars is False or stars is None:
        return []
    if not isinstance(stars, list | tuple) or not all(isinstance(p, float) and 0 < p < 1 for p in stars):
        raise DataError(f"`stars` is True, or a list of levels such as `[0.05, 0.01]`, not {plain(stars)!r}.")
    return sorted(stars, reverse=True)


def _own_notes(table: SideBySide, notes: Notes) -> Notes:
    """Add to the `notes` what there is to say of the comparison itself."""
    solved = {column.changes.solved for column in table.columns.values() if column.changes is not None}
    if len(solved) > 1:
        notes.warn(
            "different-markets",
            "The columns cover different markets. Pass the same solved ones in `markets=` to compare like with like.",
        )
    return notes
