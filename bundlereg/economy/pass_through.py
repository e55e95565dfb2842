"""How equilibrium prices move with costs.

The first-order conditions are F(p, c) = 0, so by the implicit function theorem dp/dc = -(dF/dp)^(-1) dF/dc.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.economy.economy import Economy
from bundlereg.errors import InvalidModelError
from bundlereg.require import require_memory
from bundlereg.supply import costs
from bundlereg.supply.game import Game

#: Prices move by this much utility in the central differences of F, whose error is about the square of it.
_UTILITY_DIFFERENCE = 1e-4
#: Ties can make dF/dp singular. A singular value below this part of the largest is then the error of the differences.
_NULL_SINGULAR_VALUE = 1e-7


def matrix(economy: Economy, perceived: Floats, market: Any) -> pd.DataFrame:
    """The derivative of the row's price in the column's cost per unit. Firms act on the `perceived` costs."""
    table = economy.table
    goods = economy.system.goods
    code = table.locate_market(market)
    products = int(goods.markets.sizes[code])
    require_memory(products**2, f"The pass-through of {products:,} products", "Use `counterfactual(cost=)` instead.")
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

    price_changes = _price_changes(game, prices, cost_rises)
    price_changes[~goods.sold[market_goods]] = np.nan
    labels = table.product_labels[goods.row[single_units]]
    return pd.DataFrame(price_changes[shown], labels, labels)


def _price_changes(game: Game, prices: Floats, cost_rises: Floats) -> Floats:
    """dp = -(dF/dp)^(-1) (dF/dc) dc, in a game of one market. Each line of `cost_rises` is a dc, and gives a column.

    dF/dp is found by central differences. Each free price has a small rise of its own size, so the system is solved
    for multiples of those rises.
    """
    free = game.free[0]
    with np.errstate(all="ignore"):
        observed = game.evaluate(prices)
        price_rises = np.diag(_UTILITY_DIFFERENCE / observed.sensitivity[0])[free]
        above = np.array([game.evaluate(prices + rise, observed).marginal_profit[0] for rise in price_rises])
        below = np.array([game.evaluate(prices - rise, observed).marginal_profit[0] for rise in price_rises])

        # F is linear in costs, so a difference of any size is exact.
        response = game.respond(prices)
        costlier_games = (replace(game, cost=game.cost + rise) for rise in cost_rises)
        costlier = np.array([other.conditions(prices, response).marginal_profit[0] for other in costlier_games])

        # Each condition is divided by its quantity, which keeps the digits of small goods.
        quantity = observed.priced_quantity[0, free, None]
        price_effects = ((above - below) / 2)[:, free].T / quantity
        cost_effects = (costlier - observed.marginal_profit)[:, free].T / quantity
    if not np.isfinite(price_effects).all():
        raise InvalidModelError("This market has no costs, for want of a price, an owner or a demand. Choose another.")

    cutoff = None if game.ties is None else _NULL_SINGULAR_VALUE
    multiples_of_rises = np.linalg.lstsq(price_effects, -cost_effects, rcond=cutoff)[0]
    changes = price_rises.T @ multiples_of_rises
    return changes if game.ties is None else game.ties[0] @ changes
