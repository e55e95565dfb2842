"""How equilibrium prices move with costs.

The first-order conditions are F(p, c) = 0, so by the implicit function theorem dp/dc = -(dF/dp)^(-1) dF/dc.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, solve_each
from bundlereg.demand.low_rank import HasLowRank
from bundlereg.economy.economy import Economy
from bundlereg.errors import InvalidModelError
from bundlereg.require import require_memory
from bundlereg.supply import costs
from bundlereg.supply.game import Game

#: Prices move by this much utility in the central differences of F, whose error is about the square of it.
_UTILITY_DIFFERENCE = 1e-4
#: Ties can make dF/dp singular. A singular value below this part of the largest is then the error of the differences.
_NULL_SINGULAR_VALUE = 1e-7
#: Copies of a market hold about this many floats in a working array, which hides the overhead of a call to demand.
_FLOATS_IN_COPIES = 2**19
#: About so many square matrices of products are held at once.
_SQUARE_MATRICES = 8


def matrix(economy: Economy, perceived: Floats, market: Any) -> pd.DataFrame:
    """The derivative of the row's price in the column's cost per unit. Firms act on the `perceived` costs."""
    table = economy.table
    goods = economy.system.goods
    code = table.locate_market(market)
    products = int(goods.markets.sizes[code])
    what = f"The pass-through of {products:,} products"
    require_memory(_SQUARE_MATRICES * products**2, what, "Use `counterfactual(cost=)` instead.")
    rules = economy.account.rules(table.firms.labels)
    firm = table.firms.codes[goods.row]
    batch, game, prices = next(costs.games(economy.system, np.array([code]), firm, rules, perceived))
    game = replace(game, cost=np.where(goods.unsold[batch.rows], 0, game.cost))

    market_goods = batch.rows[0]
    shown = np.flatnonzero(goods.single[market_goods] == market_goods)
    shown = shown[np.argsort(goods.row[market_goods[shown]])]
    single_units = market_goods[shown]
    # By product and good: a rise of one in the product's cost raises that of each of its packs by the pack's units.
    is_pack_of_product = goods.single[market_goods] == single_units[:, None]
    cost_rises = is_pack_of_product * goods.pack[market_goods]

    price_changes = _price_changes(game, prices, cost_rises, footprint=int(economy.system.footprint()[code]))
    price_changes[~goods.sold[market_goods]] = np.nan
    labels = table.product_labels[goods.row[single_units]]
    return pd.DataFrame(price_changes[shown], labels, labels)


def _price_changes(game: Game, prices: Floats, cost_rises: Floats, footprint: int) -> Floats:
    """dp = -(dF/dp)^(-1) (dF/dc) dc, in a game of one market. Each line of `cost_rises` is a dc, and gives a column.

    dF/dp is found by central differences. Each free price has a small rise of its own size, so the system is solved
    for multiples of those rises. Nested demand is so cheap that many rises are tried at once, in copies of the market.
    """
    free = game.free[0]
    with np.errstate(all="ignore"):
        is_cheap = isinstance(game.respond(prices).jacobian, HasLowRank)
        copies = np.clip(_FLOATS_IN_COPIES // footprint, 1, len(free)) if is_cheap else 1
        game = game.take(np.zeros(copies, np.intp))
        prices = np.repeat(prices, copies, axis=0)
        observed = game.evaluate(prices)
        response = game.respond(prices)

        def at_higher_prices(rises: Floats) -> Floats:
            return game.marginal_profit(prices + rises, nearby=observed)

        def at_higher_costs(rises: Floats) -> Floats:
            return replace(game, cost=game.cost + rises).conditions(prices, response).marginal_profit

        price_rise = _UTILITY_DIFFERENCE / observed.sensitivity[0]
        price_rises = np.diag(price_rise)[free]
        above = _for_each(price_rises, at_higher_prices, copies)
        below = _for_each(-price_rises, at_higher_prices, copies)
        # F is linear in costs, so a difference of any size is exact.
        costlier = _for_each(cost_rises, at_higher_costs, copies)

        # Each condition is divided by its quantity, which keeps the digits of small goods.
        quantity = observed.priced_quantity[0, free, None]
        price_effects = ((above - below) / 2)[:, free].T / quantity
        cost_effects = (costlier - observed.marginal_profit[0])[:, free].T / quantity
    if not np.isfinite(price_effects).all():
        raise InvalidModelError("This market has no costs, for want of a price, an owner or a demand. Choose another.")

    if game.ties is None:
        multiples_of_rises = solve_each(price_effects, -cost_effects)
    else:
        multiples_of_rises = np.linalg.lstsq(price_effects, -cost_effects, rcond=_NULL_SINGULAR_VALUE)[0]
    changes = np.zeros((len(free), len(cost_rises)))
    changes[free] = price_rise[free, None] * multiples_of_rises
    return changes if game.ties is None else game.ties.times(changes[None])[0]


def _for_each(rises: Floats, marginal_profit: Callable[[Floats], Floats], copies: int) -> Floats:
    """F for each line of `rises`, from a function that takes a line for each of the market's `copies`."""
    missing = -len(rises) % copies
    turns = np.pad(rises, ((0, missing), (0, 0))).reshape(-1, copies, rises.shape[1])
    return np.concatenate([marginal_profit(turn) for turn in turns])[: len(rises)]
