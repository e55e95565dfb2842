"""The errors and warnings of an economy that cannot answer a question, or not well."""

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.interface import Goods
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, InvalidModelError, InvalidModelWarning, counted
from bundlereg.notes import Finding, Notes
from bundlereg.supply.costs import Baseline

SURPLUS_NEEDS = "price must enter utility linearly, with one slope for each consumer"
SURPLUS_UNIT = (
    "With a `size` by category and one price slope, money has another value in each category. Consumer surplus values "
    "it as in each market's largest category, so its amounts, and compensating variation, overstate what happens in "
    "the others, and there is no total surplus. A market's percentage change does not depend on that choice. For "
    "amounts in money, multiply price by the units in one purchase, as in `price:pounds`."
)
#: An unsold product may well have been expected to sell this many units.
UNSEEN_SALES = 0.5
#: Those unseen sales matter from this fraction of the sales that were seen.
MATERIAL_UNSEEN_SALES = 0.1


def require_price(economy: Economy) -> None:
    """Refuse unless demand has a derivative in price."""
    if not economy.family.depends_on_price:
        raise DataError(
            f"This needs demand to depend on price, but no term of the formula involves "
            f"{economy.table.roles.price!r}. Add one, such as `price` or `log(price)`, or name the price column "
            f"with `price=`."
        )
    for terms in economy.family.price_columns:
        terms.require_derivatives()


def report_kinks(economy: Economy, notes: Notes) -> None:
    """Warn of prices at which demand has one slope for a rise and another for a cut."""
    kinked = np.logical_or.reduce([terms.on_kinks for terms in economy.family.price_columns])
    if kinked.any():
        notes.warn(
            "at-a-kink",
            f"The price lies on a kink of a price term in {economy.table.columns.where(kinked)}. Elasticities and "
            "costs there take the mean of the slopes on its two sides. Move the kink a little, to choose a side.",
        )


def require_downward_slope(economy: Economy, base: Baseline) -> None:
    """Firms have no best price where a higher one sells more."""
    rising = (base.own_slope > 0) | (base.sensitivity <= 0)
    if rising.any():
        markets = economy.system.goods.markets.any(rising)
        raise InvalidModelError(
            f"Demand does not fall with price for {counted(rising.sum(), 'product')} in "
            f"{economy.table.which_markets(markets)}, so costs, welfare and equilibria are not defined. "
            "Use stronger instruments or another price term, or set the coefficient with `fixed=`."
        )


def report_gaps(economy: Economy, values: Floats, markets: Ints, notes: Notes) -> None:
    """Warn of markets whose goods have missing `values`."""
    goods = economy.system.goods
    lost = goods.markets.any(np.isnan(values)) & np.isin(np.arange(goods.markets.count), markets)
    if lost.any():
        notes.warn(
            "undefined-demand",
            f"Results are missing in {economy.table.which_markets(lost)}, where demand cannot be evaluated, "
            "because the parameters give no demand system, or because a price or a variable in a price term "
            "is missing.",
        )


def stand_ins(economy: Economy, origin: Ints) -> Finding | None:
    """A finding if a change to these rows of the estimation data rests on the shares that stand in for zeros."""
    if not economy.family.has_observed_shares:
        return None
    sample = economy.sample
    rows = origin[origin >= 0]
    sold = sample.observed.recorded[rows] * economy.table.consumers[rows]
    unsold = np.count_nonzero((sold == 0) & (sample.share[rows] > 0))
    if not UNSEEN_SALES * unsold > MATERIAL_UNSEEN_SALES * sold.sum():
        return None
    return Finding(
        f"{unsold:,} of the {counted(len(rows), 'row')} that change sold nothing. Their response rests on the "
        "share that stands in for a zero, which can be many times too small or too large. Use "
        "`zeros='counts'` on `Logit`, `NestedLogit` or `GNE`, or `ZeroShareBounds` with its default shares. Both "
        "estimate what an unsold product was expected to sell."
    )


def saddles(economy: Economy, optimal: Mask) -> Finding | None:
    """A finding if the observed prices are no maximum of profit in some market. See `Baseline.optimal`."""
    if optimal.all():
        return None
    return Finding(
        f"In {economy.table.which_markets(~optimal)}, no costs make the observed prices a maximum of profit: "
        "the first-order conditions give a minimum or a saddle. Costs there have no meaning, and "
        "counterfactuals leave those markets out."
    )


def negative_costs(cost: Floats, goods: Goods) -> Finding | None:
    """`cost` is by good. Packs can far outnumber single units, which are then counted apart too."""
    negative = (cost < 0).sum()
    if not negative:
        return None
    of_singles = ""
    if (goods.pack > 1).any():
        singles = cost[(goods.pack == 1) & np.isfinite(cost)]
        of_singles = f" ({(singles < 0).sum():,} of the {len(singles):,} for single units)"
    return Finding(
        f"{negative:,} of {counted(np.isfinite(cost).sum(), 'recovered cost')} are negative{of_singles}: demand is too "
        "inelastic for those prices to maximise profit. They are used as they are."
    )


def report_stand_ins(economy: Economy, origin: Ints, notes: Notes) -> None:
    finding = stand_ins(economy, origin)
    if finding:
        notes.warn("stand-in-shares", finding.text, InvalidModelWarning, finding.remedy)


def report_saddles(economy: Economy, base: Baseline, notes: Notes) -> None:
    finding = saddles(economy, base.optimal)
    if finding:
        notes.warn("prices-not-optimal", finding.text, InvalidModelWarning)


def report_negative_costs(cost: Floats, goods: Goods, notes: Notes) -> None:
    finding = negative_costs(cost, goods)
    if finding:
        notes.warn("negative-costs", finding.text, InvalidModelWarning)


def report_surplus_level(economy: Economy, notes: Notes) -> None:
    if not economy.system.surplus_is_money:
        notes.warn("surplus-unit", SURPLUS_UNIT, InvalidModelWarning)
    finding = economy.family.review_surplus(economy.params, economy.system)
    if finding:
        notes.warn("surplus-level", finding.text, InvalidModelWarning)
