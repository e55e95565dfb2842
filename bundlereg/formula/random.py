"""The characteristics that carry random coefficients, and the consumers' traits that shift them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns, as_list
from bundlereg.data.table import Table
from bundlereg.errors import DataError, FormulaError, listing, plain
from bundlereg.formula.columns import matrix
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.matrix import Matrix
from bundlereg.formula.instruments import refuse_builders
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.terms import Term, is_intercept, parse, variables, without_intercept
from bundlereg.formula.price import PriceColumns
from bundlereg.notes import Notes


@dataclass(frozen=True)
class RandomColumns:
    """`terms` gives the columns of each term by its name. Those in `drawn` have a normal draw for each column."""

    recipe: Matrix
    values: Floats
    terms: dict[str, Ints]
    drawn: tuple[str, ...]
    price: str

    @property
    def priced(self) -> Ints:
        """The columns that involve price."""
        return np.flatnonzero([self.price in variables([term]) for term in self.recipe.terms])

    def on(self, table: Table, price: Floats) -> Floats:
        """The columns for another table, at the given prices."""
        columns = Columns(table.columns.frame.assign(**{self.price: price}))
        return _complete(self.recipe.evaluate(columns), self.recipe, columns)

    def price_columns(self, table: Table) -> PriceColumns:
        return PriceColumns(self.recipe, table.columns, self.price)


def read(random: Any, shifted: Sequence[str], table: Table, context: Context, notes: Notes) -> RandomColumns:
    """The `random` terms in the order written, then the other terms that demographics shift."""
    return of_terms(terms_of(random, "random", table.columns, notes), shifted, table, context, notes)


def of_terms(
    drawn: Sequence[Term], shifted: Sequence[str], table: Table, context: Context, notes: Notes
) -> RandomColumns:
    """As `read`, for terms that are parsed already."""
    shifted_terms = [term for key in shifted for term in terms_of(key, "demographics", table.columns, notes)]
    terms = list(dict.fromkeys([*drawn, *shifted_terms]))
    refuse_builders(terms, "among the random coefficients")
    recipe, values = matrix.build(terms, table.columns, context, all_levels=True)
    return RandomColumns(
        recipe=recipe,
        values=_complete(values, recipe, table.columns),
        terms={name_of(term): np.flatnonzero([owner == term for owner in recipe.terms]) for term in terms},
        drawn=tuple(map(name_of, drawn)),
        price=table.roles.price,
    )


def terms_of(text: Any, argument: str, columns: Columns, notes: Notes) -> tuple[Term, ...]:
    """The terms of a text or a list of texts. There is a constant only where `1` or `Intercept` is written."""
    parts = as_list(text)
    if not all(isinstance(part, str) for part in parts):
        raise FormulaError(f"`{argument}` takes terms as text, such as '1 + price + C(brand)', not {plain(text)!r}.")
    sums = [from_r(part.strip().removeprefix("~"), columns.names, notes) for part in parts]
    terms = parse(" + ".join(["0", *sums]), as_written=True)
    return tuple(parse("1")[0] if str(term) == "Intercept" and "Intercept" not in columns else term for term in terms)


def name_of(term: Term) -> str:
    return "Intercept" if is_intercept(term) else ":".join(factor.expr for factor in term.factors)


def traits(
    demographics: Mapping[str, Any], agents: Columns, context: Context, notes: Notes
) -> dict[str, dict[str, Floats]]:
    """For each key, the named columns of its formula over the agents. A categorical trait leaves out its base level."""
    traits_by_key = {}
    for key, text in demographics.items():
        terms = without_intercept(terms_of(text, "demographics", agents, notes))
        if not terms:
            raise FormulaError(
                f"`demographics` gives {key!r} no trait. Write, for example, {{{key!r}: 'income + child'}}."
            )
        recipe, values = matrix.build([*parse("1"), *terms], agents, context)
        if (gaps := np.any(np.isnan(values), axis=1)).any():
            raise DataError(f"In `agents`, `{listing(recipe.inputs)}` is missing in {agents.where(gaps)}. Fill it in.")
        traits_by_key[key] = dict(zip(recipe.names[1:], values.T[1:]))
    return traits_by_key


def _complete(values: Floats, recipe: Matrix, columns: Columns) -> Floats:
    if (gaps := np.any(np.isnan(values), axis=1)).any():
        names = [name for name in recipe.inputs if columns[name].hasnans]
        raise DataError(
            f"`{listing(names)}` has a random coefficient but is missing in {columns.where(gaps)}. Every product's "
            "value shapes its whole market, so fill it in."
        )
    return values
