"""A specification evaluated on a table: the shares, regressors, instruments and absorbed effects."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.columns import Columns, Levels
from bundlereg.data.table import Table
from bundlereg.errors import DataError, FormulaError, IdentificationWarning, counted, listing
from bundlereg.formula.columns import matrix, replay
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.matrix import Matrix
from bundlereg.formula.instruments import Builders, Named, NeighbourSums, builder_of, refuse_builders
from bundlereg.formula.language.dialects import Specification
from bundlereg.formula.language.terms import Term, is_intercept, parse, variables, without_intercept
from bundlereg.formula.price import PriceColumns
from bundlereg.notes import Notes


@dataclass(frozen=True)
class Regressors:
    """The columns `x` of mean utility, for every row of the `table`."""

    recipe: Matrix
    x: Floats
    names: tuple[str, ...]
    table: Table

    @classmethod
    def build(cls, specification: Specification, table: Table, context: Context, chosen: Mask) -> "Regressors":
        """A term may be undefined outside the `chosen` rows."""
        terms = specification.regressors
        refuse_builders(terms, "among the regressors")
        if not specification.absorb:
            recipe, x = matrix.build(terms, table.columns, context, needed=chosen)
            return cls(recipe, x, recipe.names, table)
        # Absorbed effects span the constant. So categorical terms are coded with it, and it is then left out.
        recipe, x = matrix.build(parse("1") + without_intercept(terms), table.columns, context, needed=chosen)
        return cls(recipe, x[:, 1:], recipe.names[1:], table)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The term that made each column."""
        return self.recipe.terms[len(self.recipe.names) - len(self.names) :]

    @cached_property
    def involves_price(self) -> Mask:
        return np.array([self.table.roles.price in variables([term]) for term in self.terms], bool)

    @cached_property
    def is_dummy(self) -> Mask:
        """The columns of categorical terms, alone or times a number."""
        return np.array([any(self.recipe.labels_in(term)) for term in self.terms], bool)

    @property
    def price_names(self) -> list[str]:
        return [name for name, priced in zip(self.names, self.involves_price) if priced]

    def price_columns(self, table: Table) -> PriceColumns:
        """The columns that involve price, as functions of it, for the rows of a table."""
        if table is self.table:
            return self._price_columns
        return PriceColumns(self.recipe, table.columns, table.roles.price)

    @cached_property
    def _price_columns(self) -> PriceColumns:
        return PriceColumns(self.recipe, self.table.columns, self.table.roles.price)

    def replay(self, columns: Columns) -> Floats:
        """The columns on other data."""
        return self.recipe.evaluate(columns)[:, len(self.recipe.names) - len(self.names) :]


@dataclass(frozen=True)
class Sources:
    """The columns on which instruments were fitted: for the endogenous regressors, and perhaps the share terms too."""

    columns: Named
    of_share_terms: bool = False


@dataclass(frozen=True)
class Design:
    """The regressors, and the excluded instruments `z`, for every row. Only the `used` rows enter the regression.

    `effects` holds each absorbed effect's levels, on the used rows. `cost_shifters` are the arguments of each
    `cost_sums` call. The instruments named in `centred` have had their mean in each market subtracted.

    If the instruments were built from those of an earlier design, `behind` is that design. `is_predicted` says that
    they are fitted values, such as optimal instruments, and `sources` has the columns that they were fitted on.
    """

    regressors: Regressors
    endogenous: Mask
    z: Floats
    instrument_names: tuple[str, ...]
    effects: dict[str, Levels]
    used: Mask
    instrumented: bool
    cost_shifters: dict[str, Named]
    centred: tuple[str, ...] = ()
    behind: "Design | None" = None
    is_predicted: bool = False
    sources: Sources | None = None

    @property
    def x(self) -> Floats:
        return self.regressors.x

    @property
    def names(self) -> tuple[str, ...]:
        return self.regressors.names

    @property
    def exogenous_names(self) -> list[str]:
        return [name for name, is_endogenous in zip(self.names, self.endogenous) if not is_endogenous]

    @cached_property
    def nobs(self) -> int:
        return int(self.used.sum())

    @property
    def as_written(self) -> "Design":
        """The design of the formula, before any instrument was built from its own."""
        return self if self.behind is None else self.behind.as_written

    @property
    def shifters(self) -> Named:
        """The arguments of `cost_sums`, and every instrument that is not a sum over a market's other products."""
        instruments = zip(self.instrument_names, self.z.T)
        shifters = {name: column for name, column in instruments if builder_of(name) in (None, "hausman")}
        for arguments in self.cost_shifters.values():
            shifters |= arguments
        return shifters

    def explained(self, params: pd.Series) -> Floats:
        """The regressors' part of mean utility, for every row. One that was dropped from `params` adds nothing."""
        return self.x @ params.reindex(self.names, fill_value=0.0).to_numpy()

    def columns(self, names: Sequence[str]) -> Floats:
        """Some regressors and instruments, on the rows of the regression."""
        offered = dict(zip([*self.names, *self.instrument_names], [*self.x.T, *self.z.T]))
        return np.array([offered[name][self.used] for name in names]).reshape(len(names), self.nobs).T


def shares(code: str, columns: Columns, context: Context) -> Floats:
    """The left side of a formula."""
    values = replay.evaluate(code, columns, context)
    if np.shape(values) != (len(columns),) or not pd.api.types.is_numeric_dtype(np.asarray(values).dtype):
        raise FormulaError(f"The left side, `{code}`, must give one number for each row: the product's market share.")
    return np.array(values, float)


def build(
    specification: Specification,
    regressors: Regressors,
    context: Context,
    neighbour_sums: NeighbourSums,
    eligible: Mask,
    missing: str,
    notes: Notes,
) -> Design:
    """Evaluate the instruments and effects. `missing` says whether a gap drops an `eligible` row or raises."""
    table = regressors.table
    recipe = regressors.recipe
    terms = specification.regressors
    columns = table.columns
    absorb = specification.absorb
    builders = Builders(table, context, neighbour_sums, notes)
    listed, cost_shifters = builders.cost_shifters(specification.instruments)
    listed, ready = builders.expand(listed)
    # If the model has a constant already, categorical instruments are coded with it, and it is then left out.
    has_constant = bool(absorb) or any(is_intercept(term) and term not in specification.endogenous for term in terms)
    if has_constant and listed:
        listed = [*parse("1"), *without_intercept(listed)]
    excluded, z = matrix.build(listed, columns, context, ready, needed=eligible)
    kept = slice(1 if has_constant else 0, None)
    z = z[:, kept]
    instrument_names = excluded.names[kept]

    for text in recipe.cautions:
        notes.warn("logical-interaction", text)
    price = table.roles.price
    if any(price in variables([term]) for term in specification.endogenous):
        for term in specification.instruments:
            if price in variables([term]) and not re.match(r"(cost_sums\()?hausman\(", str(term)):
                notes.warn(
                    "instrument-from-price",
                    f"The instrument `{term}` is built from the market's own prices, which are endogenous.",
                )
    _report_endogenous_columns(specification, table, notes)
    if specification.is_short and not cost_shifters:
        _report_factors_as_instruments(without_intercept(listed), excluded, table, notes)
    if (negative := table.price < 0).any():
        notes.warn("negative-prices", f"The price is negative in {columns.where(negative)}.")

    inputs = dict.fromkeys([*recipe.inputs, *excluded.inputs, *(name for effect in absorb for name in effect)])
    gaps = {name: columns[name].isna().to_numpy() for name in inputs}
    gaps |= {name: np.isnan(sum(block.values())) for name, block in ready.items()}
    eligible_gaps = {name: gap & eligible for name, gap in gaps.items() if (gap & eligible).any()}
    used = eligible & _rows_without_gaps(eligible_gaps, columns, missing, notes)
    if not used.any():
        raise DataError("No row is left for the regression. Fill in the missing values, or remove the terms with them.")
    used_rows = columns if used.all() else columns.take(np.flatnonzero(used))
    return Design(
        regressors=regressors,
        endogenous=np.array([term in specification.endogenous for term in regressors.terms], bool),
        z=z,
        instrument_names=instrument_names,
        effects={":".join(effect): used_rows.levels(effect, "absorbed") for effect in absorb},
        used=used,
        instrumented=bool(specification.instruments or specification.endogenous),
        cost_shifters=cost_shifters,
    )


def _report_endogenous_columns(specification: Specification, table: Table, notes: Notes) -> None:
    """Warn of a term that is taken as exogenous, though it involves a column which the formula calls endogenous.

    That is price, or the only column of an endogenous term. In `price:promo`, `promo` may well be exogenous.
    """
    price = table.roles.price
    endogenous = set()
    for term in specification.endogenous:
        names = [name for name in variables([term]) if name in table.columns]
        endogenous |= set(names) if len(names) == 1 else set(names) & {price}
    regressors = [term for term in specification.regressors if term not in specification.endogenous]
    # An instrument from price has a warning of its own, and a built one takes its values from other rows.
    instruments = [t for t in specification.instruments if price not in variables([t]) and not builder_of(str(t))]
    for term in [*regressors, *instruments]:
        if involved := sorted(endogenous.intersection(variables([term]))):
            remedy = "List it among the endogenous terms" if term in regressors else "Take it out of the instruments"
            notes.warn(
                "endogenous-as-exogenous",
                f"`{term}` is taken as exogenous, but it involves `{listing(involved)}`, which is endogenous. That "
                f"biases the estimates. {remedy}, as in `share ~ x | price + price:x ~ w + w:x`.",
                IdentificationWarning,
            )


def _report_factors_as_instruments(terms: Sequence[Term], recipe: Matrix, table: Table, notes: Notes) -> None:
    """Warn if all that follows the `|` is categorical, or identifies markets, products or firms."""
    roles = table.roles
    identifiers = (*roles.market, roles.product, roles.firm)
    if terms and all(all(recipe.labels_in(term)) or str(term) in identifiers for term in terms):
        listed = " + ".join(map(str, terms))
        notes.warn(
            "factors-as-instruments",
            f"`{listed}`, after the `|`, was read as instruments. If it names fixed effects, as in fixest, pass "
            f"`absorb=` instead. If instruments are meant, say so with the form `share ~ x | price ~ {listed}`.",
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
        "missing-values",
        f"{counted(lost.sum(), 'row')} with missing values left the regression ({detail}). "
        "They stay in their markets, for shares, elasticities and counterfactuals.",
    )
    return ~lost
