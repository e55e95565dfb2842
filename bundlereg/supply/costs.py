"""Demand at the observed prices, and the margins that make those prices an equilibrium."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand.interface import Demand, DemandSystem, Goods
from bundlereg.parallel import SERIAL, Workers
from bundlereg.supply.game import Game, some_markets
from bundlereg.supply.second_order import is_maximum


@dataclass(frozen=True)
class Baseline:
    """By good: `quantities`, the `own` price derivative, the price `sensitivity` and `margins`. By market: `surplus`.

    All are NaN outside the markets that were asked for. `optimal` is false in a market whose prices, at those margins,
    are not a maximum of some firm's profit.
    """

    quantities: Floats
    own: Floats
    sensitivity: Floats
    margins: Floats
    surplus: Floats
    optimal: Mask

    def without(self, markets: Mask, goods: Goods) -> "Baseline":
        """The same with no margins in some markets."""
        margins = np.where(markets[goods.markets.codes], np.nan, self.margins)
        return replace(self, margins=margins, optimal=self.optimal | markets)


def baseline(
    system: DemandSystem,
    markets: Ints | None = None,
    firm: Ints | None = None,
    conduct: float = 0.0,
    workers: Workers = SERIAL,
) -> Baseline:
    """Evaluate demand at the goods' prices. Given each good's `firm`, also solve the first-order conditions for
    the margins.

    They are q_j + sum over k of O_jk [(p_k - c_k) dq_k/dp_j + de_k/dp_j] = 0, where e_k is the good's part of the
    surcharges that its seller collects.
    """
    system = system if firm is None else system.sold_by(firm)
    prices = system.goods.working_price
    by_good, surplus = np.full((4, len(prices)), np.nan), np.full(system.goods.markets.count, np.nan)
    optimal = np.ones(len(surplus), bool)
    batches = list(system.batches(markets))
    for batch, (values, market_surplus, market_optimal) in zip(
        batches, workers.map(partial(_evaluate, conduct), batches, "Costs", partial(_cut, system, prices, firm))
    ):
        batch.scatter(by_good.T, np.stack(values, axis=2))
        surplus[batch.groups], optimal[batch.groups] = market_surplus, market_optimal
        by_good[0, batch.rows[system.goods.absent[batch.rows]]] = 0
    if system.goods.idle is not None and firm is not None:
        by_good[3] = _with_idle_margins(system.goods, by_good[3], by_good[0])
    return Baseline(by_good[0], by_good[1], by_good[2], by_good[3], surplus, optimal)


def _with_idle_margins(goods: Goods, margins: Floats, quantities: Floats) -> Floats:
    """A single unit that nobody buys has no first-order condition. It takes the mean cost per unit of its packs."""
    assert goods.multiple is not None
    spent = sum_by(goods.single, quantities * (goods.working_price - margins), len(margins))
    units = sum_by(goods.single, quantities * goods.multiple, len(margins))
    imputed = ~goods.sold & ~goods.unsold & (units > 0)
    return np.where(imputed, goods.working_price - spent / np.where(imputed, units, 1), margins)


def _cut(system: DemandSystem, prices: Floats, firm: Ints | None, batch: Batch) -> tuple:
    return (
        system.stack(batch),
        batch.gather(system.goods.sold, False),
        batch.gather(prices, 1.0),
        None if firm is None else firm[batch.rows],
    )


def _evaluate(conduct: float, task: tuple[Demand, Mask, Floats, Ints | None]) -> tuple[list[Floats], Floats, Mask]:
    demand, sold, prices, firm = task
    with np.errstate(all="ignore"):
        response = demand.respond(prices)
        margins, optimal = np.full(prices.shape, np.nan), np.ones(len(prices), bool)
        if firm is not None:
            game = Game(demand, firm, conduct, prices, 0 * prices, 0 * prices, sold)
            # The conditions are linear in the margins, so one step from margins of zero meets them.
            margins = game.given(prices, response).step
            game = replace(game, cost=prices - margins)
            here = game.given(prices, response)
            margins[here.residual > 1e-6] = np.nan
            if (flat := np.flatnonzero(here.residual <= 1e-6)).size:
                whole = len(flat) == len(prices)
                optimal[flat] = (
                    is_maximum(game, here) if whole else is_maximum(game.take(flat), some_markets(here, flat))
                )
        return (
            [response.quantities, response.jacobian.diagonal().copy(), response.sensitivity, margins],
            response.surplus,
            optimal,
        )
