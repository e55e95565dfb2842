"""The cost equation: read from text, and its left side as a function of the demand parameters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.table import Table
from bundlereg.errors import BundleRegError, DataError, FormulaError, IdentificationError, plain
from bundlereg.estimators.regression import Regression, prepare
from bundlereg.families.interface import ClosedFamily, Family, ShareTerms
from bundlereg.families.response import LocalDemand
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.language import dialects
from bundlereg.formula.language.spelling import split
from bundlereg.formula.language.terms import expression, names_in, variables
from bundlereg.notes import Notes
from bundlereg.numerics.linear import factor
from bundlereg.sample import Sample
from bundlereg.supply import costs

#: With a larger fraction of costs at the floor, the objective has false minima.
FLOORED = 0.05
_EXAMPLE = "as in `supply='log(cost) ~ x + w | z'`"


@dataclass(frozen=True)
class CostEquation:
    """`sample` has its regressors, instruments and effects. Costs below the `floor` are raised to it.

    The first weight counts a `unit` of its left side as one of utility. The regressors `of_output` move with sales.
    """

    text: str
    sample: Sample
    logs: bool
    floor: float | None
    unit: float
    has_chosen_unit: bool
    of_output: tuple[str, ...]

    @classmethod
    def read(cls, text: Any, floor: Any, unit: Any, demand: Sample, family: Family) -> "CostEquation":
        table = demand.table
        observed = demand.observed
        if not isinstance(text, str) or (left := "".join(text.partition("~")[0].split())) not in ("cost", "log(cost)"):
            raise FormulaError(f"`supply` is a formula whose left side is `cost` or `log(cost)`, {_EXAMPLE}.")
        if floor is not None and (
            not isinstance(floor, int | float | np.number) or not 0 <= floor < np.inf or (left != "cost" and not floor)
        ):
            raise DataError(f"`cost_floor` must be a positive number in the unit of price, not {plain(floor)!r}.")
        if unit is not None and (
            left != "cost" or not isinstance(unit, int | float | np.number) or not 0 < unit < np.inf
        ):
            raise DataError("`cost_unit` is a positive amount of money, for an equation of `cost` and not of its log.")
        if not family.depends_on_price:
            raise DataError("`supply=` needs demand to depend on price. Add a price term, or name it with `price=`.")
        for terms in family.price_columns:
            terms.require_derivatives()
        parts = split(text, "|")
        effects = []
        if len(parts) == 3 and "~" not in parts[2]:
            parts, effects = [parts[0], *[parts[2]] * (parts[2] != "0")], [parts[1]]
        read = partial(dialects.read, " | ".join(parts), columns=table.columns.names, absorb=effects)
        specification = read(price=table.roles.price, notes=observed.notes)
        # Output is endogenous here as price is in demand: a shock to cost raises price, and so lowers sales.
        for name in _sales_in_the_shares(demand):
            endogenous = (*specification.endogenous, *read(price=name, notes=Notes.quiet()).endogenous)
            specification = replace(specification, endogenous=tuple(dict.fromkeys(endogenous)))
        sample = replace(observed, formula=text, specification=specification).sample(family)
        if sample.design.regressors.involves_price.any():
            raise FormulaError(f"`supply` explains cost, so price cannot be among its regressors. Write it {_EXAMPLE}.")
        known = ~table.markets.groups.any(table.unowned)[table.markets.codes] & ~np.isnan(table.price)
        if (lost := demand.design.used & ~known).any():
            observed.notes.warn(
                "rows-without-cost",
                f"{table.columns.where(lost)} have no cost, for want of a price or an owner, and left the fit.",
            )
        sample = sample.within(known)
        logs = left != "cost"
        is_chosen = unit is not None
        if not is_chosen:
            unit = 1.0 if logs else _money_per_utility(demand, family, sample)
        return cls(
            text,
            sample,
            logs,
            None if floor is None else float(floor),
            float(unit),
            is_chosen,
            _of_output(demand, sample),
        )

    @property
    def names(self) -> list[str]:
        return [f"supply[{name}]" for name in self.sample.design.names]

    def regression(self, fixed: dict[str, float]) -> Regression:
        """The cost equation's, whose parameters go by their names in a result."""
        own = dict(zip(self.names, self.sample.design.names))
        held = {own[name]: value for name, value in fixed.items() if name in own}
        try:
            found = prepare(self.sample, ShareTerms.none(np.zeros(len(self.sample.table))), held).identified()
        except IdentificationError as error:
            raise IdentificationError(f"In `supply`: {error}") from None
        names, shown = (tuple(f"supply[{name}]" for name in of) for of in (found.names, found.shown))
        return replace(found, names=names, shown=shown)

    def floored(self, near: LocalDemand) -> int:
        """How many costs of the regression are raised to the floor."""
        if self.floor is None:
            return 0
        return int(np.sum(self.costs(near, sloped=False)[0][self.sample.design.used] < self.floor))

    def costs(self, near: LocalDemand, sloped: bool = True) -> tuple[Floats, Floats]:
        """By row, the marginal cost and its derivatives. NaN where the parameters give none."""
        family = near.search.family
        system = near.system
        goods = near.system.goods
        firm: Ints = near.search.table.firms.codes[goods.row]
        try:
            family.require_well_defined(near.params, system, np.arange(goods.markets.count))
            found = None
            if isinstance(family, SimulatedFamily):
                found = family.margin_slopes(system, firm, near.free, near.delta_slopes)
            if found is None:
                here = costs.margins(system, firm)
                found = (
                    here,
                    near.slopes(lambda moved: costs.margins(moved, firm), here) if sloped else np.zeros((len(here), 0)),
                )
        except BundleRegError:
            return np.full(len(goods.of_row), np.nan), np.full((len(goods.of_row), len(near.free)), np.nan)
        return (goods.price - found[0])[goods.of_row], -found[1][goods.of_row]

    def left_side(self, near: LocalDemand) -> tuple[Floats, Floats]:
        cost, slopes = self.costs(near)
        if self.floor is not None:
            cost, slopes = np.maximum(cost, self.floor), slopes * ~(cost < self.floor)[:, None]
        if not self.logs:
            return cost, slopes
        cost = np.where(cost > 0, cost, np.nan)
        return np.log(cost), slopes / cost[:, None]


def _money_per_utility(demand: Sample, family: Family, supply: Sample) -> float:
    """The spread of price that least squares on the cost regressors leaves, over that of utility that demand's leaves.

    Those stand in for the spreads of the two errors, which are unknown before the fit and must not depend on its start.
    """
    with np.errstate(divide="ignore"):
        terms = family.share_terms if isinstance(family, ClosedFamily) else ShareTerms.none(np.log(demand.share))
    utility = _unexplained(demand, terms.left, np.column_stack([demand.design.x, terms.columns]))
    money = _unexplained(supply, supply.table.price, supply.design.x)
    typical_price = float(np.nanmean(np.abs(supply.table.price)))
    return money / utility if min(money / typical_price, utility) > factor.COLLINEAR else typical_price


def _unexplained(sample: Sample, y: Floats, x: Floats) -> float:
    """The root mean square of the least-squares residuals of y on x and the effects, on the regression's rows."""
    absorber = sample.absorber
    columns = absorber.scale(np.asfortranarray(np.column_stack([x, y])[sample.design.used]))
    lengths = np.linalg.norm(columns, axis=0)
    columns = absorber.remove_scaled(columns)
    basis = factor.span(columns[:, :-1], lengths[:-1])
    return float(np.sqrt(np.mean((columns[:, -1] - basis @ (basis.T @ columns[:, -1])) ** 2)))


def _sales_in_the_shares(demand: Sample) -> list[str]:
    """The columns of the formula's left side that differ between a market's products, other than price."""
    table = demand.table
    names = names_in(expression(demand.observed.specification.share))[0]
    columns = [name for name in names if name in table.columns and name != table.roles.price]
    return [name for name in columns if not _is_constant_in_markets(table, table.columns.numbers(name))]


def _of_output(demand: Sample, supply: Sample) -> tuple[str, ...]:
    """The regressors that involve a column of sales: one of the left side, or any multiple of the shares."""
    table = demand.table
    regressors = supply.design.regressors
    sales = _sales_in_the_shares(demand)
    for name in variables(regressors.terms):
        if name in table.columns and table.columns[name].dtype.kind in "fiu":
            with np.errstate(divide="ignore", invalid="ignore"):
                multiple = table.columns.numbers(name) / demand.observed.recorded
            if np.nanmin(multiple) > 0 and len(table) > table.markets.groups.count:
                sales += [name] * _is_constant_in_markets(table, multiple)
    return tuple(name for name, term in zip(regressors.names, regressors.terms) if set(variables([term])) & set(sales))


def _is_constant_in_markets(table: Table, values: Floats) -> bool:
    """To the three digits that rounded sales keep, in all but a few rows."""
    markets = table.markets.groups
    return bool(np.mean(np.isclose(values, values[markets.first][markets.codes], rtol=1e-3, atol=0)) > 0.95)
