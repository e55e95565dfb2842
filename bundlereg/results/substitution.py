"""Elasticities and diversion ratios, labelled."""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.columns import Levels, as_list
from bundlereg.data.groups import BATCH_BUDGET, Batch, Groups
from bundlereg.demand.interface import Response
from bundlereg.errors import DataError, require_memory
from bundlereg.results.economy import Economy


def elasticities(economy: Economy, market: Any) -> pd.DataFrame:
    """The row's quantity in the column's price, in one market."""
    goods, response, labels = _one_market(economy, market)
    price = economy.system.goods.price[goods]
    return pd.DataFrame(response.jacobian.dense()[0] * price / response.quantities.T, labels, labels)


def diversion_ratios(economy: Economy, market: Any) -> pd.DataFrame:
    """Of the units that the row loses when its price rises, the fraction that each column gains."""
    _, response, labels = _one_market(economy, market)
    jacobian = response.jacobian.dense()[0]
    ratios = -jacobian.T / np.where(np.diag(jacobian) == 0, np.nan, np.diag(jacobian))[:, None]
    np.fill_diagonal(ratios, 0)
    outside = 1 - ratios.sum(axis=1)
    if "outside" in list(labels):
        raise DataError("A product is labelled 'outside', which is the name of the outside good's column. Rename it.")
    columns = pd.Index([*labels, "outside"], name=labels.name, tupleize_cols=False)
    return pd.DataFrame(np.column_stack([ratios, outside]), labels, columns)


def group_elasticities(economy: Economy, by: Any, markets: Any) -> pd.DataFrame:
    """The row group's total quantity when all of the column group's prices rise, averaged over markets with both."""
    table, goods = economy.table, economy.system.goods
    roles = {"firm": table.roles.firm, "product": table.roles.product}
    names = [name if name in table.columns else roles.get(name, name) for name in as_list(by)]
    levels = table.columns.levels(names, "`by`")
    by_good = Levels(Groups(levels.codes[goods.row], levels.groups.count), levels.labels)
    return between_groups(economy, by_good, table.locate_markets(markets))


def between_groups(economy: Economy, groups: Levels, markets: Ints) -> pd.DataFrame:
    """Elasticities of units sold between groups of goods."""
    system, count = economy.system, groups.groups.count
    require_memory(2 * count**2, f"A table of {count:,} groups", "Use coarser groups, or `elasticities(market)`.")
    local, present = system.goods.markets.renumber(groups.codes)
    units = system.goods.total(np.ones(len(economy.table)))
    total, seen = np.zeros((2, count, count))
    for batch in system.batches(markets):
        response, group = _respond(economy, batch), local[batch.rows]
        lines, width = np.arange(len(group))[:, None], present[batch.groups].max()
        code = np.zeros((len(group), width), np.intp)
        code[lines, group] = groups.codes[batch.rows]
        cell, weight, price = lines * width + group, batch.gather(units), batch.gather(system.goods.price)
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
            market, row, column = np.nonzero(exists[:, :, None] & exists[:, None, raised] & np.isfinite(change))
            pair = code[market, row], code[market, raised[column]]
            np.add.at(total, pair, change[market, row, column] / level[market, row])
            np.add.at(seen, pair, 1)
    shown = np.flatnonzero(seen.any(axis=1))
    mean = np.where(seen > 0, total, np.nan) / np.maximum(seen, 1)
    return pd.DataFrame(mean[np.ix_(shown, shown)], groups.labels[shown], groups.labels[shown])


def _respond(economy: Economy, batch: Batch) -> Response:
    prices: Floats = economy.system.goods.working_price
    return economy.system.stack(batch).respond(batch.gather(prices, 1.0))


def _one_market(economy: Economy, market: Any) -> tuple[Ints, Response, pd.Index]:
    table = economy.table
    codes = table.locate_markets(tuple(market) if isinstance(market, list) and len(table.roles.market) > 1 else market)
    if len(codes) > 1:
        raise DataError(
            f"Name one market, such as {table.markets.labels.tolist()[0]!r}. For an average over markets, "
            "use `elasticities(by='product')`."
        )
    batch = next(economy.system.batches(codes))
    goods = batch.rows[0]
    return goods, _respond(economy, batch), table.product_labels[economy.system.goods.row[goods]]
