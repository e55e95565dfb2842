"""The cost equation. For product j in market t,

    c_jt = w_jt gamma + omega_jt,    or    ln c_jt = w_jt gamma + omega_jt,

where marginal cost is c_jt = p_jt - margin_jt(theta). The margins solve the firms' Bertrand first-order conditions at
the observed prices and shares, so the left side depends on demand's parameters theta. The moments are the instruments
times omega.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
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
#: Two values count as equal if they agree to the three digits that rounded sales keep.
ROUNDING = 1e-3
#: A column counts as constant in markets if more than this fraction of rows agree, which allows for a few odd rows.
MOST_ROWS = 0.95
_EXAMPLE = "as in `supply='log(cost) ~ x + w | z'`"


@dataclass(frozen=True)
class CostEquation:
    """The equation that the user wrote as `text`. Its `sample` has its regressors, instruments and absorbed effects.

    With `logs`, the left side is ln c. Costs below the `floor` are raised to it. The first GMM weight counts one `unit`
    of the left side as one unit of utility, and `has_chosen_unit` says whether the user set it. `of_output` names the
    regressors that move with sales.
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
        """From the arguments `supply`, `cost_floor` and `cost_unit`."""
        logs = _is_in_logs(text)
        _require_floor(floor, logs)
        _require_unit(unit, logs)
        if not family.depends_on_price:
            raise DataError("`supply=` needs demand to depend on price. Add a price term, or name it with `price=`.")
        for terms in family.price_columns:
            terms.require_derivatives()
        sample = _cost_sample(text, demand, family)

        has_chosen_unit = unit is not None
        if not has_chosen_unit:
            unit = 1.0 if logs else _money_per_utility(demand, family, sample)
        return cls(
            text=text,
            sample=sample,
            logs=logs,
            floor=None if floor is None else float(floor),
            unit=float(unit),
            has_chosen_unit=has_chosen_unit,
            of_output=_output_regressors(demand, sample),
        )

    @property
    def names(self) -> list[str]:
        """The names of gamma in a result."""
        return list(_result_names(self.sample.design.names))

    def regression(self, fixed: dict[str, float]) -> Regression:
        """The regression on w, with the coefficients under their names in a result. The search adds the left side."""
        regressor_of = dict(zip(self.names, self.sample.design.names))
        held = {regressor_of[name]: value for name, value in fixed.items() if name in regressor_of}
        no_left_side = ShareTerms.none(np.zeros(len(self.sample.table)))
        try:
            regression = prepare(self.sample, no_left_side, held).identified()
        except IdentificationError as error:
            raise IdentificationError(f"In `supply`: {error}") from None
        return replace(regression, names=_result_names(regression.names), shown=_result_names(regression.shown))

    def left_side(self, demand: LocalDemand) -> tuple[Floats, Floats]:
        """By row, c or ln c; and by row and free parameter, its derivatives. NaN where the parameters give none."""
        cost, slopes = _marginal_costs(demand, with_slopes=True)
        if self.floor is not None:
            is_floored = cost < self.floor
            cost = np.maximum(cost, self.floor)
            slopes = slopes * ~is_floored[:, None]  # a cost at the floor does not move
        if not self.logs:
            return cost, slopes
        cost = np.where(cost > 0, cost, np.nan)
        return np.log(cost), slopes / cost[:, None]

    def floored(self, demand: LocalDemand) -> int:
        """How many costs of the regression are raised to the floor."""
        if self.floor is None:
            return 0
        cost, _ = _marginal_costs(demand, with_slopes=False)
        return int(np.sum(cost[self.sample.design.used] < self.floor))


def _marginal_costs(demand: LocalDemand, with_slopes: bool) -> tuple[Floats, Floats]:
    """By row, c = p - margin, and its derivatives in the free parameters. NaN where the parameters give no margins."""
    goods = demand.system.goods
    try:
        margin, margin_slopes = _margins(demand, with_slopes)
    except BundleRegError:
        rows = len(goods.of_row)
        return np.full(rows, np.nan), np.full((rows, len(demand.free)), np.nan)
    cost = goods.price - margin
    return cost[goods.of_row], -margin_slopes[goods.of_row]


def _margins(demand: LocalDemand, with_slopes: bool) -> tuple[Floats, Floats]:
    """By good, the Bertrand margin and its derivatives: exact where the family has them, and else by differences."""
    family = demand.search.family
    system = demand.system
    family.require_well_defined(demand.params, system, np.arange(system.goods.markets.count))
    firm = demand.search.table.firms.codes[system.goods.row]
    if isinstance(family, SimulatedFamily):
        exact = family.margin_slopes(system, firm, demand.free, demand.delta_slopes)
        if exact is not None:
            return exact
    margin = costs.margins(system, firm)
    if not with_slopes:
        return margin, np.zeros((len(margin), 0))
    return margin, demand.slopes(partial(costs.margins, firm=firm), margin)


def _result_names(regressors: list[str] | tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"supply[{name}]" for name in regressors)


def _is_in_logs(text: Any) -> bool:
    """Whether the formula's left side is `log(cost)`. The only other that it may be is `cost`."""
    left = "".join(text.partition("~")[0].split()) if isinstance(text, str) else None
    if left not in ("cost", "log(cost)"):
        raise FormulaError(f"`supply` is a formula whose left side is `cost` or `log(cost)`, {_EXAMPLE}.")
    return left == "log(cost)"


def _require_floor(floor: Any, logs: bool) -> None:
    if floor is None:
        return
    is_amount = isinstance(floor, int | float | np.number) and 0 <= floor < np.inf
    if not is_amount or (logs and floor == 0):
        raise DataError(f"`cost_floor` must be a positive number in the unit of price, not {plain(floor)!r}.")


def _require_unit(unit: Any, logs: bool) -> None:
    if unit is None:
        return
    is_amount = isinstance(unit, int | float | np.number) and 0 < unit < np.inf
    if logs or not is_amount:
        raise DataError("`cost_unit` is a positive amount of money, for an equation of `cost` and not of its log.")


def _cost_sample(text: str, demand: Sample, family: Family) -> Sample:
    """The cost equation's design, on the rows that have a cost."""
    table = demand.table
    observed = demand.observed
    formula, effects = _split_off_effects(text)
    read = partial(dialects.read, formula, columns=table.columns.names, absorb=effects)
    specification = read(price=table.roles.price, notes=observed.notes)
    # Output is endogenous here as price is in demand: a shock to cost raises price, and so lowers sales. Reading the
    # formula with a column of sales in the role of price finds the terms that involve it.
    for sales in _sales_in_the_shares(demand):
        with_sales = read(price=sales, notes=Notes.quiet()).endogenous
        endogenous = tuple(dict.fromkeys([*specification.endogenous, *with_sales]))
        specification = replace(specification, endogenous=endogenous)
    sample = replace(observed, formula=text, specification=specification).sample(family)
    if sample.design.regressors.involves_price.any():
        raise FormulaError(f"`supply` explains cost, so price cannot be among its regressors. Write it {_EXAMPLE}.")

    # One unknown owner leaves the first-order conditions of its whole market unknown.
    market_lacks_owner = table.markets.groups.any(table.unowned)
    has_cost = ~market_lacks_owner[table.markets.codes] & ~np.isnan(table.price)
    is_lost = demand.design.used & ~has_cost
    if is_lost.any():
        observed.notes.warn(
            "rows-without-cost",
            f"{table.columns.where(is_lost)} have no cost, for want of a price or an owner, and left the fit.",
        )
    return sample.within(has_cost)


def _split_off_effects(text: str) -> tuple[str, list[str]]:
    """`cost ~ w | effects | z` as the formula `cost ~ w | z` and the effects to absorb. A `z` of 0 means none."""
    parts = split(text, "|")
    if len(parts) != 3 or "~" in parts[2]:
        return " | ".join(parts), []
    equation, effects, instruments = parts
    if instruments == "0":
        return equation, [effects]
    return f"{equation} | {instruments}", [effects]


def _money_per_utility(demand: Sample, family: Family, supply: Sample) -> float:
    """The default `unit` of a cost in money: a stand-in for sd(omega) / sd(xi).

    Those are unknown before the fit, and the unit must not depend on the starting values. So omega is replaced by the
    residual of price on the cost regressors, and xi by that of log shares on demand's regressors.
    """
    with np.errstate(divide="ignore"):
        terms = family.share_terms if isinstance(family, ClosedFamily) else ShareTerms.none(np.log(demand.share))
    utility_spread = _residual_spread(demand, terms.left, np.column_stack([demand.design.x, terms.columns]))
    price_spread = _residual_spread(supply, supply.table.price, supply.design.x)
    typical_price = float(np.nanmean(np.abs(supply.table.price)))
    if min(price_spread / typical_price, utility_spread) > factor.COLLINEAR:
        return price_spread / utility_spread
    return typical_price  # one of the regressions fits exactly, so the ratio means nothing


def _residual_spread(sample: Sample, y: Floats, x: Floats) -> float:
    """The root mean square of the least-squares residuals of y on x and the effects, on the regression's rows."""
    absorber = sample.absorber
    columns = absorber.scale(np.asfortranarray(np.column_stack([x, y])[sample.design.used]))
    lengths = np.linalg.norm(columns, axis=0)
    net_of_effects = absorber.remove_scaled(columns)
    basis = factor.span(net_of_effects[:, :-1], lengths[:-1])
    net_y = net_of_effects[:, -1]
    residuals = net_y - basis @ (basis.T @ net_y)
    return float(np.sqrt(np.mean(residuals**2)))


def _sales_in_the_shares(demand: Sample) -> list[str]:
    """The columns on the left of demand's formula that differ between a market's products, other than price.

    Of `quantity / size`, that is `quantity`.
    """
    table = demand.table
    names = names_in(expression(demand.observed.specification.share))[0]
    columns = [name for name in names if name in table.columns and name != table.roles.price]
    return [name for name in columns if not _is_constant_in_markets(table, table.columns.numbers(name))]


def _output_regressors(demand: Sample, supply: Sample) -> tuple[str, ...]:
    """The cost regressors that involve sales: a column on the left of demand's formula, or a multiple of the shares."""
    regressors = supply.design.regressors
    sales = set(_sales_in_the_shares(demand))
    sales.update(name for name in variables(regressors.terms) if _is_multiple_of_shares(demand, name))
    return tuple(name for name, term in zip(regressors.names, regressors.terms) if sales & set(variables([term])))


def _is_multiple_of_shares(demand: Sample, name: str) -> bool:
    """Whether a column is the shares times one positive number for each market, such as its size."""
    table = demand.table
    if name not in table.columns or table.columns[name].dtype.kind not in "fiu":
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        multiple = table.columns.numbers(name) / demand.observed.recorded
    has_several_products = len(table) > table.markets.groups.count  # else any column would pass
    return bool(np.nanmin(multiple) > 0) and has_several_products and _is_constant_in_markets(table, multiple)


def _is_constant_in_markets(table: Table, values: Floats) -> bool:
    markets = table.markets.groups
    first_in_market = values[markets.first][markets.codes]
    agrees = np.isclose(values, first_in_market, rtol=ROUNDING, atol=0)
    return bool(np.mean(agrees) > MOST_ROWS)
