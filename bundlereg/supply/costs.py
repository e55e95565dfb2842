"""Demand at the observed prices, and the margins that make those prices an equilibrium."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand import bundling
from bundlereg.demand.interface import Demand, DemandSystem, Goods
from bundlereg.parallel import SERIAL, Workers
from bundlereg.supply.game import Game, some_markets
from bundlereg.supply.rules import BERTRAND, Rules
from bundlereg.supply.second_order import is_maximum
from bundlereg.supply.ties import Ties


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
    rules: Rules = BERTRAND,
    workers: Workers = SERIAL,
) -> Baseline:
    """Evaluate demand at the goods' prices. Given each good's `firm`, also find the margins of an equilibrium."""
    system = system if firm is None else bundling.sold_by(system, firm)
    prices = system.goods.working_price
    by_good = np.full((4, len(prices)), np.nan)
    surplus = np.full(system.goods.markets.count, np.nan)
    optimal = np.ones(len(surplus), bool)
    batches = list(system.batches(markets))
    ties = None if firm is None else Ties.of(system, markets, firm, rules.conduct, prices)

    def cut(batch: Batch) -> tuple[Demand, Floats, Game | None]:
        demand = system.stack(batch)
        at = batch.gather(prices, 1.0)
        if firm is None or ties is None:
            return demand, at, None
        ownership = rules.ownership(firm[batch.rows])
        return demand, at, Game(demand, rules.game, ownership, at, 0 * at, 0 * at, *ties.stack(batch))

    for batch, (values, market_surplus, market_optimal) in zip(batches, workers.map(_evaluate, batches, "Costs", cut)):
        batch.scatter(by_good.T, np.stack(values, axis=2))
        surplus[batch.groups] = market_surplus
        optimal[batch.groups] = market_optimal
        by_good[0, batch.rows[system.goods.absent[batch.rows]]] = 0
    if system.goods.idle is not None and firm is not None:
        by_good[3] = _with_idle_margins(system.goods, by_good[3], by_good[0])
    return Baseline(by_good[0], by_good[1], by_good[2], by_good[3], surplus, optimal)


def games(
    system: DemandSystem, markets: Ints | None, firm: Ints, rules: Rules, cost: Floats
) -> Iterator[tuple[Batch, Game, Floats]]:
    """The game of each batch without taxes, and its goods' prices."""
    system, prices = bundling.sold_by(system, firm), system.goods.working_price
    ties = Ties.of(system, markets, firm, rules.conduct, prices)
    for batch in system.batches(markets):
        at = batch.gather(prices, 1.0)
        costs = batch.gather(cost, 1.0)
        ownership = rules.ownership(firm[batch.rows])
        yield batch, Game(system.stack(batch), rules.game, ownership, costs, 0 * at, 0 * at, *ties.stack(batch)), at


def margins(system: DemandSystem, firm: Ints, rules: Rules = BERTRAND) -> Floats:
    """The margins alone, with no check that they are a maximum of profit."""
    found = np.full(len(firm), np.nan)
    for batch, game, at in games(system, None, firm, rules, system.goods.working_price):
        with np.errstate(all="ignore"):
            here = game.at(at)
        batch.scatter(found, np.where(np.isnan(here.residual)[:, None], np.nan, here.step))
    return found


def _with_idle_margins(goods: Goods, margins: Floats, quantities: Floats) -> Floats:
    """A single unit that nobody buys has no first-order condition. It takes the mean cost per unit of its packs."""
    assert goods.multiple is not None
    spent = sum_by(goods.single, quantities * (goods.working_price - margins), len(margins))
    units = sum_by(goods.single, quantities * goods.multiple, len(margins))
    imputed = ~goods.sold & ~goods.unsold & (units > 0)
    return np.where(imputed, goods.working_price - spent / np.where(imputed, units, 1), margins)


def _evaluate(task: tuple[Demand, Floats, Game | None]) -> tuple[list[Floats], Floats, Mask]:
    """The game, if there is one, has its costs at the prices."""
    demand, prices, game = task
    with np.errstate(all="ignore"):
        response = demand.respond(prices)
        margins = np.full(prices.shape, np.nan)
        optimal = np.ones(len(prices), bool)
        if game is not None:
            # The conditions are linear in the margins, so one step from margins of zero meets them.
            margins = game.given(prices, response).step
            # What follows only tests those margins, for which rough steps will do.
            game = replace(game, cost=prices - margins, rough=True)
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
