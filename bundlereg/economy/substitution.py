"""Elasticities and diversion ratios, labelled.

Between products j and k of one market, with quantities q and prices p,

    elasticity[j, k] = (dq_j/dp_k) p_k / q_j,
    diversion[j, k]  = -(dq_k/dp_j) / (dq_j/dp_j).

Between groups g and h, all prices of h rise by one proportion. With Q_g the units that g sells,

    dQ_g / d ln p_h = sum over j in g and k in h of (units in good j) (dq_j/dp_k) p_k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.choices import GroupWeights
from bundlereg.data.columns import Levels
from bundlereg.data.groups import BATCH_BUDGET, Groups
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem, Goods, Ownership
from bundlereg.demand.products import by_product, own_slopes_by_product
from bundlereg.errors import DataError
from bundlereg.notes import Notes
from bundlereg.require import require_choice, require_memory
from bundlereg.supply.costs import Baseline


class Markets(Protocol):
    """A table and its demand, at the observed prices or after a change."""

    @property
    def table(self) -> Table: ...

    @property
    def system(self) -> DemandSystem: ...


@dataclass(frozen=True)
class _GroupSlopes:
    """One entry for each market and pair of groups g and h that it holds."""

    market: Ints
    #: The codes of g and of h.
    responding: Ints
    raised: Ints
    #: One of the goods of h in that market.
    raised_good: Ints
    #: dQ_g / d ln p_h, and Q_g, per potential consumer.
    slope: Floats
    units: Floats


def elasticities(economy: Markets, market: Any) -> pd.DataFrame:
    """The elasticity of the row's quantity in the column's price, in one market."""
    _require_products(economy.system.goods)
    jacobian, quantity, price, single_units = by_product(economy.system, economy.table.locate_market(market))
    labels = _product_labels(economy, single_units)
    return pd.DataFrame(jacobian * price / np.where(quantity == 0, np.nan, quantity)[:, None], labels, labels)


def own_elasticities(economy: Markets, base: Baseline) -> Floats:
    """Each row's elasticity in its own price. Where a product comes in packs, all of its prices rise together."""
    goods = economy.system.goods
    _require_products(goods)
    if goods.multiple is None:
        return (base.own_slope * goods.price / base.quantities)[goods.of_row]
    return own_price_responses(economy, np.arange(goods.markets.count))[0]


def own_price_responses(economy: Markets, markets: Ints) -> tuple[Floats, Floats]:
    """By row, its own elasticity and its diversion to the outside good. Both are NaN outside `markets`.

    These are the formulas for groups, where a row's packs are a group, and a household group is a market of its own.
    """
    table = economy.table
    goods = economy.system.goods
    _require_products(goods)
    is_chosen = np.isin(table.markets.codes, markets)
    system = bundling.by_submarket(economy.system, goods.working_price)
    goods = system.goods
    pack_of_good = goods.pack
    units = np.zeros(len(table))
    own_slope = np.zeros(len(table))  # dQ_j / d ln p_j
    total_slope = np.zeros(len(table))  # the same of the units of all products
    for batch in system.batches(np.flatnonzero(goods.markets.any(is_chosen[goods.row]))):
        response = system.response(batch)
        row = goods.row[batch.rows]
        pack = batch.gather(pack_of_good)
        price = batch.gather(goods.working_price)
        if goods.multiple is None:
            quantity_slope = response.jacobian.diagonal() * price * pack
        else:
            # The first-order conditions of a seller of one product hold the slope of its units in its packs' prices.
            quantity_slope = price * response.jacobian.internalised(Ownership(row)).times(pack)
        # Those of a seller of all goods hold the transposed Jacobian.
        transposed = response.jacobian.internalised(Ownership(np.zeros_like(row)))
        np.add.at(units, row, pack * response.quantities)
        np.add.at(own_slope, row, quantity_slope)
        np.add.at(total_slope, row, price * transposed.times(pack))
    elasticity = own_slope / np.where((units == 0) | np.isnan(table.price), np.nan, units)
    return elasticity, total_slope / np.where(own_slope == 0, np.nan, own_slope)


def diversion_ratios(economy: Markets, market: Any) -> pd.DataFrame:
    """Of the units that the row loses when its price rises, the fraction that each column gains."""
    _require_products(economy.system.goods)
    jacobian, _, _, single_units = by_product(economy.system, economy.table.locate_market(market))
    return _diversions(jacobian, _product_labels(economy, single_units))


def group_diversions(economy: Markets, by: Any, markets: Any, notes: Notes) -> pd.DataFrame:
    """Diversion when all of the row group's prices rise by one proportion, with units added up over the markets."""
    labels, total_slope, _ = _group_totals(economy, by, markets, notes)
    return _diversions(total_slope, labels)


def group_elasticities(economy: Markets, by: Any, markets: Any, weights: GroupWeights, notes: Notes) -> pd.DataFrame:
    """The elasticity of the row group's units in all the column group's prices.

    It is the mean over the markets that have both groups or, with `weights`, that of the units of all markets together.
    """
    if weights is None:
        groups, chosen = _groups_of_goods(economy, by, markets, notes)
        return between_groups(economy, groups, chosen)
    labels, total_slope, total_units = _group_totals(economy, by, markets, notes)
    return pd.DataFrame(total_slope / total_units[:, None], labels, labels)


def require_weights(weights: Any, by: Any) -> None:
    require_choice("weights", weights, GroupWeights)
    if weights is not None and by is None:
        raise DataError("`weights` adds up groups' sales over markets. Name the groups, as with `by='product'`.")


def _group_totals(economy: Markets, by: Any, markets: Any, notes: Notes) -> tuple[pd.Index, Floats, Floats]:
    """The groups that sell in the markets, and the sums over those of dQ_g / d ln p_h and of Q_g."""
    groups, chosen = _groups_of_goods(economy, by, markets, notes)
    priced = _markets_with_prices(economy, chosen, notes)
    count = groups.groups.count
    total_slope = np.zeros((count, count))
    total_units = np.zeros(count)
    goods = economy.system.goods
    for part in _group_slopes(economy.system, groups, priced, goods.pack, goods.price):
        size = economy.table.market_size[part.market]
        np.add.at(total_slope, (part.responding, part.raised), part.slope * size)
        is_own = part.responding == part.raised
        np.add.at(total_units, part.responding, is_own * part.units * size)
    shown = np.flatnonzero(np.diag(total_slope))
    return groups.labels[shown], total_slope[np.ix_(shown, shown)], total_units[shown]


def between_groups(economy: Markets, groups: Levels, markets: Ints) -> pd.DataFrame:
    """(dQ_g / d ln p_h) / Q_g for any groups of goods, averaged over the `markets` that have both g and h."""
    count = groups.groups.count
    total = np.zeros((count, count))
    market_count = np.zeros((count, count))
    goods = economy.system.goods
    for part in _group_slopes(economy.system, groups, markets, goods.pack, goods.price):
        np.add.at(total, (part.responding, part.raised), part.slope / part.units)
        np.add.at(market_count, (part.responding, part.raised), 1)
    mean = total / np.where(market_count > 0, market_count, np.nan)
    shown = np.flatnonzero(market_count.any(axis=1))
    return pd.DataFrame(mean[np.ix_(shown, shown)], groups.labels[shown], groups.labels[shown])


def mean_elasticities(economy: Markets, base: Baseline, by: Any, markets: Any, notes: Notes) -> pd.DataFrame:
    """Own and cross elasticities of single products, averaged by group within each market and then over markets.

    The sum of elasticity[j, k] over j in g and k in h is dQ_g / d ln p_h, if Q_g counts each product's units as a part
    of their present number. Without the terms j = k it is the sum of cross elasticities. So no pair is visited.
    """
    groups, chosen = _groups_of_goods(economy, by, markets, notes)
    goods = economy.system.goods
    # By good. A product's figures stand at its single unit. One that nobody buys, or that has no price, is left out.
    units, own = _units_and_own_elasticities(economy.system, base, chosen)
    responds = np.isfinite(units) & (units != 0)
    is_priced = np.bincount(goods.single, np.isnan(goods.price), len(own)) == 0
    weight = np.where(responds[goods.single], goods.pack, 0) / np.where(responds, units, 1)[goods.single]
    price = np.where(is_priced[goods.single], goods.price, 0)

    # By market and group.
    cells = Groups.of(goods.markets.codes, groups.codes)
    priced_count = cells.sum(is_priced & (goods.single == np.arange(len(own))))
    own_count = cells.sum(responds & is_priced)
    own_sum = cells.sum(np.where(responds & is_priced, own, 0))

    # The table has a line for each group. Its first column is for own elasticities, and each group has one after that.
    total = np.zeros((groups.groups.count, 1 + groups.groups.count))
    market_count = np.zeros(total.shape)

    def add_means(line: Ints, column: Ints, sums: Floats, counts: Floats) -> None:
        np.add.at(total, (line, column), sums / np.where(counts > 0, counts, np.inf))
        np.add.at(market_count, (line, column), counts > 0)

    for part in _group_slopes(economy.system, groups, chosen, weight, price):
        cell = cells.codes[part.raised_good]
        is_own = part.responding == part.raised
        own_terms = is_own * own_sum[cell]
        own_term_count = is_own * own_count[cell]
        add_means(part.responding, np.zeros_like(cell), own_terms, own_term_count)
        pair_count = np.rint(part.units) * priced_count[cell]  # each product's units count as one
        add_means(part.responding, 1 + part.raised, part.slope - own_terms, pair_count - own_term_count)
    mean = total / np.where(market_count > 0, market_count, np.nan)
    columns = pd.Index(["own", *groups.labels], tupleize_cols=False)
    return pd.DataFrame(mean, groups.labels, columns).dropna(how="all")


def _units_and_own_elasticities(system: DemandSystem, base: Baseline, markets: Ints) -> tuple[Floats, Floats]:
    """Each product's, in all its packs, by the good that is its single unit. They hold at least in the `markets`."""
    goods = system.goods
    units = base.quantities
    own_slope = base.own_slope
    if goods.multiple is not None:
        units, own_slope = own_slopes_by_product(system, markets)
    return units, own_slope * goods.price / np.where(units == 0, np.nan, units)


def _diversions(jacobian: Floats, labels: pd.Index) -> pd.DataFrame:
    """-(dq_k/dp_j) / (dq_j/dp_j), by j and k. What no product gains goes to the outside good."""
    if "outside" in list(labels):
        raise DataError("A product is labelled 'outside', which is the name of the outside good's column. Rename it.")
    own_slope = np.diag(jacobian)
    ratios = -jacobian.T / np.where(own_slope == 0, np.nan, own_slope)[:, None]
    np.fill_diagonal(ratios, 0)
    to_outside = 1 - ratios.sum(axis=1)
    columns = pd.Index([*labels, "outside"], name=labels.name, tupleize_cols=False)
    return pd.DataFrame(np.column_stack([ratios, to_outside]), labels, columns)


def _group_slopes(
    system: DemandSystem, groups: Levels, markets: Ints, units_of_good: Floats, price_of_good: Floats
) -> Iterator[_GroupSlopes]:
    """The slopes between groups in some markets, a part at a time.

    A market may hold few of all the groups, so each market numbers its own from zero. We call that number a place.
    """
    goods = system.goods
    place_of_good, groups_in_market = goods.markets.renumber(groups.codes)
    for batch in system.batches(markets):
        response = system.response(batch)
        # By market and good.
        place = place_of_good[batch.rows]
        pack = batch.gather(units_of_good)
        price = batch.gather(price_of_good)

        # By market and place.
        place_count = int(groups_in_market[batch.groups].max())
        exists = np.arange(place_count) < groups_in_market[batch.groups, None]
        one_good = np.zeros(exists.shape, np.intp)
        np.put_along_axis(one_good, place, batch.rows, axis=1)
        group_code = groups.codes[one_good]
        units = _sum_by_place((pack * response.quantities)[:, :, None], place, place_count)[:, :, 0]

        # A few groups' prices rise at a time, which bounds the memory.
        at_a_time = max(1, BATCH_BUDGET // place.size)
        for first in range(0, place_count, at_a_time):
            raised = np.arange(first, min(first + at_a_time, place_count))
            price_changes = np.where(place[:, :, None] == raised, price[:, :, None], 0)
            unit_changes = pack[:, :, None] * response.jacobian.times(price_changes)
            slope = _sum_by_place(unit_changes, place, place_count)  # by market, place and raised group

            sells = exists & (units > 0)
            market, row, column = np.nonzero(sells[:, :, None] & exists[:, None, raised] & np.isfinite(slope))
            yield _GroupSlopes(
                market=batch.groups[market],
                responding=group_code[market, row],
                raised=group_code[market, raised[column]],
                raised_good=one_good[market, raised[column]],
                slope=slope[market, row, column],
                units=units[market, row],
            )


def _sum_by_place(values: Floats, place: Ints, place_count: int) -> Floats:
    """From values by market, good and column, their sums by market, place and column."""
    market_count, _, column_count = values.shape
    market_and_place = np.arange(market_count)[:, None] * place_count + place
    cell = market_and_place[:, :, None] * column_count + np.arange(column_count)
    sums = sum_by(cell, values, market_count * place_count * column_count)
    return sums.reshape(market_count, place_count, column_count)


def _product_labels(economy: Markets, single_units: Ints) -> pd.Index:
    return economy.table.product_labels[economy.system.goods.row[single_units]]


def _groups_of_goods(economy: Markets, by: Any, markets: Any, notes: Notes) -> tuple[Levels, Ints]:
    """The goods grouped by some columns, and those of the chosen markets in which all have a group."""
    table = economy.table
    goods = economy.system.goods
    names = table.names_in(by)
    if not names:
        raise DataError("`by` must name a column or a list of columns.")
    levels, gaps = table.levels_with_gaps(names, "`by`")
    chosen = table.locate_markets(markets)
    is_chosen = np.isin(np.arange(table.markets.groups.count), chosen)
    has_gap = is_chosen & table.markets.groups.any(gaps)
    if has_gap.any():
        problem = f"`by` is missing for some products in {table.which_markets(has_gap)}"
        if has_gap.sum() == len(chosen):
            raise DataError(f"{problem}. Fill it in, or choose other markets.")
        notes.warn("missing-groups", f"{problem}, which are left out.")
    _require_one_group_for_each_good(goods, levels.codes)
    count = levels.groups.count
    require_memory(2 * count**2, f"A table of {count:,} groups", "Use coarser groups, or `elasticities(market)`.")
    by_good = Levels(Groups(levels.codes[goods.row], count), levels.labels)
    return by_good, chosen[~has_gap[chosen]]


def _markets_with_prices(economy: Markets, chosen: Ints, notes: Notes) -> Ints:
    """Those of the chosen markets in which no price is missing."""
    goods = economy.system.goods
    is_chosen = np.isin(np.arange(goods.markets.count), chosen)
    lacks_price = is_chosen & goods.markets.any(np.isnan(goods.price) & ~goods.absent)
    if lacks_price.any():
        problem = f"A price is missing in {economy.table.which_markets(lacks_price)}"
        if lacks_price[chosen].all():
            raise DataError(f"{problem}, so its group's prices cannot rise in proportion. Choose other markets.")
        notes.warn("missing-prices", f"{problem}, which the sums leave out.")
    return chosen[~lacks_price[chosen]]


def _require_one_group_for_each_good(goods: Goods, group_of_row: Ints) -> None:
    group_of_good = group_of_row[goods.row]
    if (group_of_row != group_of_good[goods.of_row]).any():
        raise DataError("`by` must describe products, not households. `own_elasticities()` differs by household group.")
    if goods.units is not None:
        good, member = goods.units.nonzero()
        if (group_of_row[member] != group_of_good[good]).any():
            raise DataError(
                "Some bundles have a price of their own and hold products of several groups, so that price belongs to "
                "no group. Use groups that keep each firm's bundles whole, such as `by='firm'`."
            )


def _require_products(goods: Goods) -> None:
    """Refuse goods other than products and their packs."""
    if goods.multiple is None and len(goods.row) > len(goods.of_row):
        raise DataError(
            "Some bundles have a price of their own, so a product has no one price to respond to. Use `by='firm'`, "
            "which raises all of a firm's prices together."
        )
