"""How equilibrium prices move with costs, by the implicit function theorem."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.economy.economy import Economy
from bundlereg.errors import InvalidModelError
from bundlereg.require import require_memory
from bundlereg.supply import costs

#: Prices move by this much utility in the central differences of the first-order conditions.
_STEP = 1e-4


def matrix(economy: Economy, perceived: Floats, market: Any) -> pd.DataFrame:
    """The row's price in the column's cost per unit. Firms act on the `perceived` costs."""
    table = economy.table
    goods = economy.system.goods
    code = np.array([economy.table.locate_market(market)])
    products = int(goods.markets.sizes[code[0]])
    require_memory(products**2, f"The pass-through of {products:,} products", "Use `counterfactual(cost=)` instead.")
    rules = economy.account.rules(table.firms.labels)
    batch, game, prices = next(costs.games(economy.system, code, table.firms.codes[goods.row], rules, perceived))
    game, every, free = (
        replace(game, cost=np.where(goods.unsold[batch.rows], 0, game.cost)),
        batch.rows[0],
        game.free[0],
    )
    shown = np.flatnonzero(goods.single[every] == every)
    shown = shown[np.argsort(goods.row[every[shown]])]
    dearer = (goods.single[every] == every[shown, None]) * goods.pack[every]
    with np.errstate(all="ignore"):
        here = game.at(prices)
        response = game.demand.respond(prices)
        moves = np.diag(_STEP / here.sensitivity[0])[free]
        up, down = (
            [game.at(prices + sign * move, here.start).marginal_profit[0] for move in moves] for sign in (1, -1)
        )
        at_dearer = [
            replace(game, cost=game.cost + more).conditions(prices, response).marginal_profit[0] for more in dearer
        ]
        slopes, direct = (
            np.array(of)[:, free].T / here.exposure[0, free, None]
            for of in (np.subtract(up, down) / 2, at_dearer - here.marginal_profit)
        )
    if not np.isfinite(slopes).all():
        raise InvalidModelError("This market has no costs, for want of a price, an owner or a demand. Choose another.")
    found = moves.T @ np.linalg.lstsq(slopes, -direct, rcond=None if game.ties is None else 1e-7)[0]
    found = found if game.ties is None else game.ties[0] @ found
    labels = table.product_labels[goods.row[every[shown]]]
    return pd.DataFrame(np.where(goods.sold[every, None], found, np.nan)[shown], labels, labels)
