"""The rows that `subset=` chooses.

A market with none of them is left out, as if the data did not have it. In any other market the remaining rows leave the
regression only. To delete them would give their sales to the outside good.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Mask
from bundlereg.data.columns import Columns, factorize, simplified
from bundlereg.data.groups import Groups
from bundlereg.data.table import Roles, Table
from bundlereg.errors import DataError, FormulaError
from bundlereg.formula.columns import replay
from bundlereg.formula.columns.context import Context
from bundlereg.formula.design import Design
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.notes import Notes

_EXAMPLES = "as in `subset=data['year'] >= 1990` or `subset='year >= 1990'`"


@dataclass(frozen=True)
class Subset:
    """`chosen` is by row of the user's frame. `text` is the column or the condition, if it speaks of the data alone."""

    chosen: Mask
    text: str | None = None

    @classmethod
    def read(cls, given: Any, columns: Columns, notes: Notes) -> "Subset":
        """A row for which the condition is missing is not chosen, as in R."""
        if not isinstance(given, str):
            return cls(_as_flags(given, columns))
        if given in columns:
            return cls(_as_flags(columns.with_codes(given).to_numpy(), columns), given)
        context = Context()
        try:
            values = replay.evaluate(from_r(f"I({given})", columns.names, notes), columns, context)
        except FormulaError as error:
            raise FormulaError(f"In `subset`: {error}") from None
        return cls(_as_flags(np.asarray(values), columns), None if context.borrowed else given)

    @property
    def argument(self) -> Any:
        """What gives the same rows again, whatever becomes of the caller's variables."""
        return self.chosen if self.text is None else self.text

    def table(self, columns: Columns, roles: Roles) -> Table:
        """The markets that have a chosen row. The others are not even checked."""
        if not roles.market or not all(name in columns for name in roles.market):
            return Table(columns, roles)  # which says what is wrong
        markets = Groups.of(*(factorize(columns[name])[0] + 1 for name in roles.market))  # a gap has the code -1
        return Table.of_rows(columns, roles, markets.any(self.chosen)[markets.codes])

    def __str__(self) -> str:
        rows = f"{self.chosen.sum():,} of {len(self.chosen):,} rows"
        return rows if self.text is None else f"{' '.join(self.text.split())} ({rows})"


def idle_dummies(design: Design, chosen: Mask, dropped: tuple[str, ...]) -> list[str]:
    """Those of the `dropped` regressors that are collinear only because some levels have no `chosen` row.

    Each such level costs its term one dummy: its own, or another's if it was the base.
    """
    if chosen.all():
        return []
    regressors = design.regressors
    term_of = dict(zip(regressors.names, regressors.terms))
    is_known = np.isfinite(design.x).all(axis=1)
    idle = []
    for term in dict.fromkeys(term_of[name] for name in dropped):
        of_term = np.array([other == term for other in regressors.terms]) & regressors.is_dummy
        if of_term.any():
            levels = Groups.of(*(design.x[is_known][:, of_term] != 0).T.astype(np.intp))
            lost_levels = np.count_nonzero(~levels.any(chosen[is_known]))
            lost_dummies = [name for name in dropped if term_of[name] == term]
            if len(lost_dummies) <= lost_levels:
                idle += lost_dummies
    return idle


def _as_flags(values: Any, columns: Columns) -> Mask:
    index = columns.frame.index
    if isinstance(values, pd.Series) and not values.index.equals(index):
        has_same_labels = index.is_unique and len(values) == len(index) and index.isin(values.index).all()
        if not has_same_labels:
            raise DataError(f"`subset` is not on the data's index. Build it from the same frame, {_EXAMPLES}.")
        values = values.reindex(index)
    is_by_row = np.ndim(values) == 1 and len(values) == len(index)
    flags = simplified(pd.Series(np.asarray(values))) if is_by_row else None
    if flags is None or not flags.dropna().isin([0, 1]).all():
        raise DataError(
            f"`subset` must be true or false for each of the {len(index):,} rows, {_EXAMPLES}. For a list of rows' "
            "labels, pass `data.index.isin(labels)`."
        )
    chosen = (flags == 1).to_numpy()
    if not chosen.any():
        raise DataError("`subset` is true in no row. Check its condition, and the spelling of any label in it.")
    return chosen
