"""The hypothetical monopolist test: one seller raises a set of prices by one proportion, and no other price moves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data import arguments
from bundlereg.data.columns import as_list
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, plain
from bundlereg.notes import Notes

#: The logs of the factors on prices among which the best is bracketed.
_GRID = np.array([-1, -0.5, -0.2, -0.1, 0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3])


def uniform_rise(
    economy: Economy, margins: Floats, products: Any, rise: Any, markets: Any, notes: Notes
) -> pd.DataFrame:
    """See `Results.hypothetical_monopolist`."""
    table = economy.table
    goods = economy.system.goods
    if not isinstance(rise, int | float | np.number) or not 0 < rise < 1:
        raise DataError(f"`rise` is a fraction between 0 and 1, such as 0.05 for 5%, not {plain(rise)!r}.")
    mine = _chosen(table, products)[goods.row]
    chosen = table.locate_markets(markets)
    if not len(chosen := chosen[goods.markets.any(mine)[chosen]]):
        raise DataError("None of `products` is sold in the chosen markets. Check both.")
    owner = mine * 1
    system = bundling.sold_by(economy.system, owner)
    stacks = [(batch, system.stack(batch)) for batch in system.batches(chosen)]

    def profit(log_factor: Floats | float) -> Floats:
        more = mine * goods.price * np.expm1(np.broadcast_to(log_factor, goods.markets.count))[goods.markets.codes]
        prices = goods.working_price + np.where(mine, more, 0)
        sales = np.zeros(len(mine))
        for batch, demand in stacks:
            batch.scatter(sales, demand.respond(batch.gather(prices, 1.0)).quantities)
        earned = np.where(sales == 0, 0, (margins + more) * sales) + bundling.sellers_surcharges(
            system, owner, prices, chosen
        )
        return goods.markets.sum(np.where(mine, earned, 0)) * table.market_size

    before = profit(0.0)
    after = profit(np.log1p(rise))
    best = np.expm1(_maximum(profit))
    if np.isinf(best).any():
        notes.warn(
            "unbounded-price-rise",
            "In some markets profit keeps rising to the end of the search, so `best_rise` is infinite.",
        )
    columns = {"profit": before, "profit_new": after, "best_rise": np.where(np.isnan(before), np.nan, best)}
    frame = pd.DataFrame(columns, table.markets.labels).iloc[chosen]
    passes = frame.profit_new > frame.profit
    return frame.assign(
        passes=passes.astype("boolean").mask(frame.profit_new.isna()) if frame.profit_new.hasnans else passes
    )


def _chosen(table: Table, products: Any) -> Mask:
    is_column = isinstance(products, str) and products in table.columns
    if is_column or (np.ndim(products) == 1 and pd.api.types.is_bool_dtype(pd.Series(products))):
        return arguments.flags(products, table, "products", np.ones(len(table), bool))
    return np.isin(table.products.codes, table.products.locate(as_list(products), "product"))


def _maximum(profit: Callable[[Floats | float], Floats]) -> Floats:
    """By market: a golden-section search round the best point of the grid."""
    peak = np.nan_to_num([profit(point) for point in _GRID], nan=-np.inf).argmax(axis=0)
    low = _GRID[np.maximum(peak - 1, 0)]
    high = _GRID[np.minimum(peak + 1, len(_GRID) - 1)]
    ratio = (3 - 5**0.5) / 2
    inner = low + ratio * (high - low)
    value = profit(inner)
    for _ in range(36):
        right = inner < (low + high) / 2
        other = inner + ratio * (np.where(right, high, low) - inner)
        better = (there := profit(other)) > value
        edge = np.where(better, inner, other)
        inner = np.where(better, other, inner)
        value = np.fmax(there, value)
        low = np.where(better == right, edge, low)
        high = np.where(better == right, high, edge)
    return np.where(inner > _GRID[-1] - 1e-3, np.inf, inner)
