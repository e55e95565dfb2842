"""Elasticities and diversion ratios, labelled."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.columns import Levels
from bundlereg.data.groups import BATCH_BUDGET, Batch, Groups
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem, Goods, Response
from bundlereg.demand.products import by_product
from bundlereg.errors import DataError
from bundlereg.notes import Notes
from bundlereg.require import require_memory
from bundlereg.supply.costs import Baseline


class Markets(Protocol):
    """A table and its demand, at the observed prices or after a change."""

    @property
    def table(self) -> Table: ...

    @property
    def system(self) -> DemandSystem: ...


def elasticities(economy: Markets, market: Any) -> pd.DataFrame:
    """The row's quantity in the column's price, in one market."""
    jacobian, quantity, price, labels = _one_market(economy, market)
    return pd.DataFrame(jacobian * price / np.where(quantity == 0, np.nan, quantity)[:, None], labels, labels)


def own_elasticities(economy: Markets, base: Baseline) -> Floats:
    """By row. Where a product comes in packs, all of its prices rise together."""
    goods = economy.system.goods
    _require_products(goods)
    if goods.multiple is None:
        return (base.own * goods.price / base.quantities)[goods.of_row]
    system = bundling.by_submarket(economy.system, goods.working_price)
    goods = system.goods
    (change, level) = np.zeros((2, len(economy.table)))
    assert goods.multiple is not None
    for batch in system.batches():
        response = _respond(system, batch)
        row = goods.row[batch.rows]
        units = batch.gather(goods.multiple)
        own = response.jacobian.dense() * (row[:, :, None] == row[:, None, :])
        np.add.at(change, row, units * (own @ batch.gather(goods.working_price)[:, :, None])[:, :, 0])
        np.add.at(level, row, units * response.quantities)
    return change / np.where((level == 0) | np.isnan(economy.table.price), np.nan, level)


def diversion_ratios(economy: Markets, market: Any) -> pd.DataFrame:
    """Of the units that the row loses when its price rises, the fraction that each column gains."""
    jacobian, _, _, labels = _one_market(economy, market)
    return _diversions(jacobian, labels)


def group_diversions(economy: Markets, by: Any, markets: Any, notes: Notes) -> pd.DataFrame:
    """The same when all of the row group's prices rise by one proportion, with units added up over the markets."""
    groups, chosen = _groups_of_goods(economy, by, markets, notes)
    goods = economy.system.goods
    if (unpriced := goods.markets.any(np.isnan(goods.price) & ~goods.absent))[chosen].any():
        problem = (
            f"A price is missing in {economy.table.which_markets(unpriced & np.isin(range(len(unpriced)), chosen))}"
        )
        if unpriced[chosen].all():
            raise DataError(f"{problem}, so its group's prices cannot rise in proportion. Choose other markets.")
        notes.warn("missing-prices", f"{problem}, which the sums leave out.")
        chosen = chosen[~unpriced[chosen]]
    changes = np.zeros((groups.groups.count, groups.groups.count))
    for pair, change, _, market in _group_responses(economy, groups, chosen):
        np.add.at(changes, pair, change * economy.table.market_size[market])
    shown = np.flatnonzero(np.diag(changes))
    return _diversions(changes[np.ix_(shown, shown)], groups.labels[shown])


def _diversions(jacobian: Floats, labels: pd.Index) -> pd.DataFrame:
    ratios = -jacobian.T / np.where(np.diag(jacobian) == 0, np.nan, np.diag(jacobian))[:, None]
    np.fill_diagonal(ratios, 0)
    if "outside" in list(labels):
        raise DataError("A product is labelled 'outside', which is the name of the outside good's column. Rename it.")
    columns = pd.Index([*labels, "outside"], name=labels.name, tupleize_cols=False)
    return pd.DataFrame(np.column_stack([ratios, 1 - ratios.sum(axis=1)]), labels, columns)


def group_elasticities(economy: Markets, by: Any, markets: Any, notes: Notes) -> pd.DataFrame:
    """The row group's total quantity when all of the column group's prices rise, averaged over markets with both."""
    return between_groups(economy, *_groups_of_goods(economy, by, markets, notes))


def mean_elasticities(economy: Markets, by: Any, markets: Any, notes: Notes) -> pd.DataFrame:
    """Own and cross elasticities of single products, averaged by type within each market and then over markets."""
    types, chosen = _groups_of_goods(economy, by, markets, notes)
    count = types.groups.count
    total, seen = np.zeros((2, count * (count + 1)))
    for code in chosen:
        jacobian, quantity, price, shown = by_product(economy.system, code)
        values = jacobian * price / np.where(quantity == 0, np.nan, quantity)[:, None]
        kind = types.codes[shown]
        cell = kind[:, None] * (count + 1) + (1 + kind) * ~np.eye(len(kind), dtype=bool)
        known = np.isfinite(values)
        sums, pairs = (sum_by(cell[known], of, len(total)) for of in (values[known], np.ones(known.sum())))
        total = total + sums / np.maximum(pairs, 1)
        seen = seen + (pairs > 0)
    mean = (np.where(seen > 0, total, np.nan) / np.maximum(seen, 1)).reshape(count, -1)
    return pd.DataFrame(mean, types.labels, pd.Index(["own", *types.labels], tupleize_cols=False)).dropna(how="all")


def _groups_of_goods(economy: Markets, by: Any, markets: Any, notes: Notes) -> tuple[Levels, Ints]:
    """The goods grouped by some columns, and those of the chosen markets in which all have a group."""
    table = economy.table
    goods = economy.system.goods
    if not (names := table.names_in(by)):
        raise DataError("`by` must name a column or a list of columns.")
    (levels, gaps) = table.levels_with_gaps(names, "`by`")
    chosen = table.locate_markets(markets)
    if (spoilt := table.markets.groups.any(gaps) & np.isin(np.arange(table.markets.groups.count), chosen)).any():
        problem = f"`by` is missing for some products in {table.which_markets(spoilt)}"
        if spoilt.sum() == len(chosen):
            raise DataError(f"{problem}. Fill it in, or choose other markets.")
        notes.warn("missing-groups", f"{problem}, which the mean leaves out.")
    if (levels.codes != levels.codes[goods.row[goods.of_row]]).any():
        raise DataError("`by` must describe products, not households. `own_elasticities()` differs by household group.")
    if goods.units is not None:
        good, member = goods.units.nonzero()
        if (levels.codes[member] != levels.codes[goods.row[good]]).any():
            raise DataError(
                "Some bundles have a price of their own and hold products of several groups, so that price belongs to "
                "no group. Use groups that keep each firm's bundles whole, such as `by='firm'`."
            )
    count = levels.groups.count
    require_memory(2 * count**2, f"A table of {count:,} groups", "Use coarser groups, or `elasticities(market)`.")
    by_good = Levels(Groups(levels.codes[goods.row], levels.groups.count), levels.labels)
    return by_good, chosen[~spoilt[chosen]]


def between_groups(economy: Markets, groups: Levels, markets: Ints) -> pd.DataFrame:
    """Elasticities of units sold between groups of goods."""
    total, seen = np.zeros((2, groups.groups.count, groups.groups.count))
    for pair, change, level, _ in _group_responses(economy, groups, markets):
        np.add.at(total, pair, change / level)
        np.add.at(seen, pair, 1)
    shown = np.flatnonzero(seen.any(axis=1))
    mean = np.where(seen > 0, total, np.nan) / np.maximum(seen, 1)
    return pd.DataFrame(mean[np.ix_(shown, shown)], groups.labels[shown], groups.labels[shown])


def _group_responses(
    economy: Markets, groups: Levels, markets: Ints
) -> Iterator[tuple[tuple[Ints, Ints], Floats, Floats, Ints]]:
    """Pairs of groups; how the first's units move with the log of the second's prices; those units; the market."""
    system = economy.system
    local, present = system.goods.markets.renumber(groups.codes)
    units = system.goods.pack
    for batch in system.batches(markets):
        response = _respond(system, batch)
        group = local[batch.rows]
        lines = np.arange(len(group))[:, None]
        width = int(present[batch.groups].max())
        code = np.zeros((len(group), width), np.intp)
        code[lines, group] = groups.codes[batch.rows]
        cell = lines * width + group
        weight = batch.gather(units)
        price = batch.gather(system.goods.price)
        level = sum_by(cell, weight * response.quantities, code.size).reshape(code.shape)
        exists = np.arange(width) < present[batch.groups, None]
        block = max(1, BATCH_BUDGET // group.size)
        for start in range(0, width, block):
            raised = np.arange(start, min(start + block, width))
            change = response.jacobian.times(np.where(group[..., None] == raised, price[..., None], 0))
            change = sum_by(
                cell[..., None] * len(raised) + np.arange(len(raised)),
                weight[..., None] * change,
                code.size * len(raised),
            ).reshape(*code.shape, -1)
            market, row, column = np.nonzero(
                exists[:, :, None] & exists[:, None, raised] & np.isfinite(change) & (level > 0)[:, :, None]
            )
            pair = code[market, row], code[market, raised[column]]
            yield pair, change[market, row, column], level[market, row], batch.groups[market]


def _respond(system: DemandSystem, batch: Batch) -> Response:
    return system.stack(batch).respond(batch.gather(system.goods.working_price, 1.0))


def _one_market(economy: Markets, market: Any) -> tuple[Floats, Floats, Floats, pd.Index]:
    """By product: the Jacobian of units sold, those units, the price of one, and the label."""
    _require_products(economy.system.goods)
    *figures, shown = by_product(economy.system, economy.table.locate_market(market))
    return figures[0], figures[1], figures[2], economy.table.product_labels[economy.system.goods.row[shown]]


def _require_products(goods: Goods) -> None:
    """Refuse goods other than products and their packs."""
    if goods.multiple is None and len(goods.row) > len(goods.of_row):
        raise DataError(
            "Some bundles have a price of their own, so a product has no one price to respond to. Use `by='firm'`, "
            "which raises all of a firm's prices together."
        )
