"""The table for a paper's data section: a model's markets, and its variables' means and spreads."""

import ast

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import counted, percent
from bundlereg.families.interface import Family
from bundlereg.formula.language.terms import called, factors_of, names_in, syntax
from bundlereg.report.rounding import FIGURES, ROUNDING_ERROR, number, rounded
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary
from bundlereg.sample import Sample


def description(sample: Sample, family: Family, shown: Shown) -> Summary:
    table = sample.table
    used = sample.design.used
    numbers, labels = _variables(sample, family)
    products = table.products.codes[used] if table.has_products else None
    moments = pd.DataFrame({name: _moments(values[used], products) for name, values in numbers.items()}).T
    moments = shown.rows(moments)
    # Each variable has its own unit, and so its own decimals.
    text = pd.concat([rounded(moments.iloc[[k]], figures=3, digits=shown.digits) for k in range(len(moments))])

    facts = _facts(sample, family)
    if labels:
        facts["Levels"] = ", ".join(f"{name} ({table.columns[name][used].nunique():,})" for name in labels)
    notes = []
    if used.sum() < len(table.uncut):
        notes.append("The variables are over the rows of the regression. The facts above count all rows.")
    if sample.observed.weights:
        notes.append(f"Rows count equally here; the regression weights them by {sample.observed.weights}.")
    if products is not None:
        notes.append(
            "Between is the standard deviation of the products' means, and within that of the rows around them."
        )
    return Summary(shown.title, facts, [text], notes)


def _facts(sample: Sample, family: Family) -> dict[str, str]:
    observed = sample.observed
    table = sample.table.uncut  # with any rows that `zeros="drop"` took
    markets = table.markets.groups
    used = sample.design.nobs
    facts = {"Rows": f"{len(table):,}" + (f", of which {used:,} in the regression" if used < len(table) else "")}
    if observed.subset is not None:
        facts["Subset"] = str(observed.subset)
    facts["Markets"] = f"{markets.count:,}"
    if table.roles.group is not None:
        facts["Household groups"] = f"{table.columns[table.roles.group].nunique():,}"
    if table.has_products:
        facts["Products"] = f"{table.products.groups.count:,}"
    products_in_market = markets.renumber(table.products.codes)[1] if table.has_products else markets.sizes
    facts["Products in a market"] = _mean_and_range(products_in_market)
    if table.roles.firm in table.columns:
        facts |= _firms(table)
    if table.size is not None:
        facts["Market size"] = _mean_and_range(table.market_size)
    facts |= _outside_good(sample, family)

    zeros = int((observed.recorded == 0).sum()) + len(table) - len(sample.table)
    facts["Zero shares"] = _part(zeros, len(table))
    if "price_imputed" in table.columns:
        facts["Imputed prices"] = _part(int(table.has_imputed_price.sum()), len(table))
    return facts | family.data_facts()


def _firms(table: Table) -> dict[str, str]:
    firm, labels = factorize(table.columns[table.roles.firm])
    is_named = np.array([bool(str(label).strip()) for label in labels], bool)
    is_owned = np.append(is_named, False)[firm]  # a missing value has the code -1
    if not is_owned.any():
        return {}
    in_market = Groups.of(table.markets.codes[is_owned]).renumber(firm[is_owned])[1]
    unowned = "" if is_owned.all() else f"; {counted((~is_owned).sum(), 'row')} with none"
    return {"Firms": f"{is_named.sum():,}{unowned}", "Firms in a market": _mean_and_range(in_market)}


def _outside_good(sample: Sample, family: Family) -> dict[str, str]:
    """By market, as the data have it: before zeros were treated, and with household groups weighted by their size."""
    table = sample.table
    submarkets = table.submarkets.groups
    recorded = submarkets.sum(sample.observed.recorded)
    by_market = table.submarkets_by_market
    size = table.consumers[submarkets.first]

    def over_markets(values: Floats) -> str:
        means = by_market.sum(size * values) / by_market.sum(size)
        emptied = table.uncut.markets.groups.count - by_market.count  # by `zeros="drop"`
        return _mean_and_range(np.append(means, np.ones(emptied)))

    if not family.observes_outside_share:
        return {"Sum of shares": over_markets(recorded)}
    outside = family.outside_share() + submarkets.sum(family.share) - recorded
    return {"Outside share of spending" if family.shares_are_money else "Outside share": over_markets(outside)}


def _variables(sample: Sample, family: Family) -> tuple[dict[str, Floats], list[str]]:
    """The share and the numeric columns that the model reads, by name; and the names of those that are labels."""
    table = sample.table
    specification = sample.observed.specification
    as_numbers = [table.roles.price]
    as_labels = []
    for factor in factors_of([*specification.regressors, *specification.instruments]):
        tree = syntax(factor)
        # What stands in `C(...)`, or in a keyword such as `by=week`, groups the rows.
        groupings = [node for node in ast.walk(tree) if called(node) == "C" or isinstance(node, ast.keyword)]
        labels = [name for node in groupings for name in names_in(node)[0]]
        as_labels += labels
        as_numbers += [name for name in names_in(tree)[0] if name not in labels]
    for name in family.structure_columns:
        (as_numbers if name in table.columns and table.columns[name].dtype.kind == "f" else as_labels).append(name)
    as_labels += [name for effect in specification.absorb for name in effect]

    numbers = {specification.share: sample.observed.recorded}
    for name in filter(table.columns.__contains__, as_numbers):
        if table.columns[name].dtype.kind in "fib":
            numbers[name] = table.columns.numbers(name)
        else:
            as_labels.append(name)
    counted_elsewhere = (*numbers, table.roles.product, table.roles.firm)
    labels = [name for name in dict.fromkeys(as_labels) if name in table.columns and name not in counted_elsewhere]
    return numbers, labels


def _moments(values: Floats, products: Ints | None) -> dict[str, float]:
    """The spreads are those of Stata's `xtsum`."""
    column = pd.Series(values)
    spreads = {"std dev": column.std()}
    if products is not None:
        by_product = column.groupby(products)
        spreads |= {"between": by_product.mean().std(), "within": (column - by_product.transform("mean")).std()}
    scale = column.abs().max()
    exact = {name: 0.0 if spread < ROUNDING_ERROR * scale else spread for name, spread in spreads.items()}
    return {"mean": column.mean(), **exact, "min": column.min(), "max": column.max()}


def _mean_and_range(values: Floats | Ints) -> str:
    def text(value: float) -> str:
        return f"{value:,.0f}" if value == round(value) else number(value, FIGURES)

    if text(values.min()) == text(values.max()):
        return text(values.min())
    return f"{text(values.mean())} on average, from {text(values.min())} to {text(values.max())}"


def _part(count: int, rows: int) -> str:
    return f"{count:,} ({percent(count / rows)})" if count else "none"
