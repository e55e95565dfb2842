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
#: Where the golden-section search puts a point: this far along the longer part of its bracket.
_GOLDEN_SECTION = (3 - 5**0.5) / 2
#: Each round shrinks the bracket to 0.62 of its length, so these leave 3e-8 of it. Near a maximum, rounding hides more.
_ROUNDS = 36
#: A best point within this of the grid's end is taken to lie beyond it.
_AT_THE_END = 1e-3


def uniform_rise(
    economy: Economy, margins: Floats, products: Any, rise: Any, markets: Any, notes: Notes
) -> pd.DataFrame:
    """See `Results.hypothetical_monopolist`."""
    table = economy.table
    goods = economy.system.goods
    if not isinstance(rise, int | float | np.number) or not 0 < rise < 1:
        raise DataError(f"`rise` is a fraction between 0 and 1, such as 0.05 for 5%, not {plain(rise)!r}.")
    is_monopolised = _chosen(table, products)[goods.row]
    chosen = table.locate_markets(markets)
    chosen = chosen[goods.markets.any(is_monopolised)[chosen]]
    if not len(chosen):
        raise DataError("None of `products` is sold in the chosen markets. Check both.")
    owner = is_monopolised.astype(int)
    system = bundling.sold_by(economy.system, owner)
    stacks = [(batch, system.stack(batch)) for batch in system.batches(chosen)]

    def profit(log_factor: Floats | float) -> Floats:
        """By market, the monopolist's profit when its prices are multiplied by exp(log_factor)."""
        proportion = np.expm1(np.broadcast_to(log_factor, goods.markets.count))
        price_rise = np.where(is_monopolised, goods.price * proportion[goods.markets.codes], 0)
        prices = goods.working_price + price_rise
        sales = np.zeros(len(is_monopolised))
        for batch, demand in stacks:
            batch.scatter(sales, demand.respond(batch.gather(prices, 1.0)).quantities)
        from_margins = np.where(sales == 0, 0, (margins + price_rise) * sales)
        earned = from_margins + bundling.sellers_surcharges(system, owner, prices, chosen)
        return goods.markets.sum(np.where(is_monopolised, earned, 0)) * table.market_size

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
    if frame.profit_new.hasnans:
        passes = passes.astype("boolean").mask(frame.profit_new.isna())
    return frame.assign(passes=passes)


def _chosen(table: Table, products: Any) -> Mask:
    """The rows that `products` means: a column or a list of true and false, or else product labels."""
    is_column = isinstance(products, str) and products in table.columns
    if is_column or (np.ndim(products) == 1 and pd.api.types.is_bool_dtype(pd.Series(products))):
        return arguments.flags(products, table, "products", np.ones(len(table), bool))
    return np.isin(table.products.codes, table.products.locate(as_list(products), "product"))


def _maximum(profit: Callable[[Floats | float], Floats]) -> Floats:
    """By market: a golden-section search round the best point of the grid."""
    peak = np.nan_to_num([profit(point) for point in _GRID], nan=-np.inf).argmax(axis=0)
    low = _GRID[np.maximum(peak - 1, 0)]
    high = _GRID[np.minimum(peak + 1, len(_GRID) - 1)]
    best = low + _GOLDEN_SECTION * (high - low)
    best_profit = profit(best)
    for _ in range(_ROUNDS):
        goes_up = best < (low + high) / 2
        trial = best + _GOLDEN_SECTION * (np.where(goes_up, high, low) - best)
        trial_profit = profit(trial)
        is_better = trial_profit > best_profit
        # The worse of the two points becomes the end of the bracket on its side.
        worse = np.where(is_better, best, trial)
        worse_is_lower = is_better == goes_up
        low = np.where(worse_is_lower, worse, low)
        high = np.where(worse_is_lower, high, worse)
        best = np.where(is_better, trial, best)
        best_profit = np.fmax(trial_profit, best_profit)
    return np.where(best > _GRID[-1] - _AT_THE_END, np.inf, best)
