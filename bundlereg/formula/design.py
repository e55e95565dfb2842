"""A specification evaluated on a table: the shares, regressors, instruments and absorbed effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.columns import Columns, Levels
from bundlereg.data.table import Table
from bundlereg.errors import DataError, FormulaError, Notes, counted, listing
from bundlereg.formula import matrix
from bundlereg.formula.context import Context
from bundlereg.formula.dialects import Specification
from bundlereg.formula.instruments import Builders, NeighbourSums, refuse_builders
from bundlereg.formula.matrix import Matrix
from bundlereg.formula.price import PriceColumns
from bundlereg.formula.terms import is_intercept, parse, variables, without_intercept


@dataclass(frozen=True)
class Design:
    """Regressors `x` and excluded instruments `z` for every row. Only the `used` rows enter the regression.

    `effects` holds each absorbed effect's levels, on the used rows.
    """

    recipe: Matrix
    x: Floats
    names: tuple[str, ...]
    endogenous: Mask
    involves_price: Mask
    z: Floats
    instrument_names: tuple[str, ...]
    effects: dict[str, Levels]
    used: Mask
    instrumented: bool
    table: Table

    @cached_property
    def nobs(self) -> int:
        return int(self.used.sum())

    def price_columns(self, table: Table) -> PriceColumns:
        """The regressors that involve price, as functions of it, for the rows of a table."""
        return (
            self._price_columns if table is self.table else PriceColumns(self.recipe, table.columns, table.roles.price)
        )

    @cached_property
    def _price_columns(self) -> PriceColumns:
        return PriceColumns(self.recipe, self.table.columns, self.table.roles.price)

    def replay(self, columns: Columns) -> Floats:
        """The regressors on other data."""
        return self.recipe.evaluate(columns)[:, len(self.recipe.names) - len(self.names) :]


def shares(code: str, columns: Columns, context: Context) -> Floats:
    """The left side of a formula."""
    values = matrix.evaluate(code, columns, context)
    if np.shape(values) != (len(columns),) or not pd.api.types.is_numeric_dtype(np.asarray(values).dtype):
        raise FormulaError(f"The left side, `{code}`, must give one number for each row: the product's market share.")
    return np.array(values, float)


def build(
    specification: Specification,
    table: Table,
    context: Context,
    neighbour_sums: NeighbourSums,
    eligible: Mask,
    missing: str,
    notes: Notes,
) -> Design:
    """Evaluate the right side. `missing` says whether a gap drops an `eligible` row or raises."""
    columns, absorb = table.columns, specification.absorb
    refuse_builders(specification.regressors, "among the regressors")
    # Absorbed effects span the constant, so categorical terms must be coded as if it were there.
    terms = parse("1") + without_intercept(specification.regressors) if absorb else specification.regressors
    recipe, x = matrix.build(terms, columns, context)
    kept = slice(1 if absorb else 0, None)
    x, names, owners = x[:, kept], recipe.names[kept], recipe.terms[kept]

    listed, ready = Builders(table, context, neighbour_sums).expand(specification.instruments)
    spanned = bool(absorb) or any(is_intercept(term) and term not in specification.endogenous for term in terms)
    if spanned and listed:
        listed = [*parse("1"), *without_intercept(listed)]
    excluded, z = matrix.build(listed, columns, context, ready)
    kept = slice(1 if spanned else 0, None)
    z, instrument_names = z[:, kept], excluded.names[kept]

    price = table.roles.price
    if any(price in variables([term]) for term in specification.endogenous):
        for term in specification.instruments:
            if price in variables([term]) and not str(term).startswith("hausman("):
                notes.warn(f"The instrument `{term}` is built from the market's own prices, which are endogenous.")
    if listed and all(name.endswith("]") and "[T." in name for name in instrument_names):
        notes.add(
            "The part after `|` was read as instruments. If it names fixed effects, as in fixest, pass `absorb=`."
        )
    if (negative := table.price < 0).any():
        notes.warn(f"The price is negative in {columns.where(negative)}.")

    inputs = dict.fromkeys([*recipe.inputs, *excluded.inputs, *(name for effect in absorb for name in effect)])
    gaps = {name: columns[name].isna().to_numpy() for name in inputs}
    gaps |= {name: np.isnan(sum(block.values())) for name, block in ready.items()}
    gaps = {name: gap & eligible for name, gap in gaps.items() if gap.any()}
    used = eligible & _rows_without_gaps(
        {name: gap for name, gap in gaps.items() if gap.any()}, columns, missing, notes
    )
    if not used.any():
        raise DataError("No row is left for the regression. Fill in the missing values, or remove the terms with them.")
    sample = columns if used.all() else columns.take(np.flatnonzero(used))
    return Design(
        recipe,
        x,
        names,
        np.array([term in specification.endogenous for term in owners], bool),
        np.array([table.roles.price in variables([term]) for term in owners], bool),
        z,
        instrument_names,
        {":".join(effect): sample.levels(effect, "absorbed") for effect in absorb},
        used,
        instrumented=bool(specification.instruments or specification.endogenous),
        table=table,
    )


def _rows_without_gaps(gaps: dict[str, Mask], columns: Columns, missing: str, notes: Notes) -> Mask:
    if not gaps:
        return np.ones(len(columns), bool)
    lost = np.logical_or.reduce(list(gaps.values()))
    detail = listing(f"`{name}` in {counted(gap.sum(), 'row')}" for name, gap in gaps.items())
    if missing == "raise" or lost.all():
        raise DataError(
            f"Values are missing in {columns.where(lost)}: {detail}. Fill them in"
            + ("." if lost.all() else ", or pass `missing='drop'` to leave those rows out of the regression.")
        )
    notes.warn(
        f"{counted(lost.sum(), 'row')} with missing values left the regression ({detail}). "
        "They stay in their markets, for shares, elasticities and counterfactuals."
    )
    return ~lost
