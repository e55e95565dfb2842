"""The solver applied to all markets of a demand system, batch by batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem
from bundlereg.parallel import SERIAL, Workers
from bundlereg.supply import solver
from bundlereg.supply.game import TOLERANCE, Game
from bundlereg.supply.rules import BERTRAND, Rules
from bundlereg.supply.solver import Equilibrium
from bundlereg.supply.ties import Ties


@dataclass(frozen=True)
class Supply:
    """The firms' side, by good. `start` is where the search begins, and the price itself where that is `held`.

    Firms act as if their costs were higher by the `wedge`.
    """

    firm: Ints
    cost: Floats
    tax: Floats
    rate: Floats
    held: Mask
    start: Floats
    rules: Rules = BERTRAND
    wedge: Floats | float = 0.0
    tolerance: float = TOLERANCE

    def producer_prices(self, prices: Floats) -> Floats:
        return (prices - self.tax) / (1 + self.rate)


def equilibrium(system: DemandSystem, supply: Supply, markets: Ints | None, workers: Workers = SERIAL) -> Equilibrium:
    """Prices and quantities by good, and surplus by market. They are NaN in markets not asked for or not solved."""
    goods = system.goods
    (batches, ties, cut) = _games(system, supply, markets)
    prices, quantities = np.full((2, len(goods.price)), np.nan)
    surplus = np.full(goods.markets.count, np.nan)
    converged = np.zeros(goods.markets.count, bool)
    for batch, found in zip(batches, workers.map(_solve, batches, "Markets", cut)):
        batch.scatter(prices, found.prices)
        batch.scatter(quantities, found.quantities)
        surplus[batch.groups] = found.surplus
        converged[batch.groups] = found.converged
    quantities[goods.absent & converged[goods.markets.codes]] = 0
    if goods.idle is not None:
        # A single unit that nobody buys has no price of its own to find, so it follows its packs.
        paid, at_start = (sum_by(goods.single, quantities * at, len(prices)) for at in (prices, supply.start))
        follows = goods.idle & ~ties.free & ~supply.held & (at_start > 0)
        prices[follows] *= paid[follows] / at_start[follows]
    return Equilibrium(prices, quantities, surplus, converged)


def _games(
    system: DemandSystem, supply: Supply, markets: Ints | None
) -> tuple[list[Batch], Ties, Callable[[Batch], tuple[Game, Floats]]]:
    """The batches, the ties between prices, and what gives a batch's game and starting prices."""
    system = bundling.sold_by(system, supply.firm)
    perceived = supply.cost + supply.wedge
    ties = Ties.of(system, markets, supply.firm, supply.rules.conduct, supply.start, supply.held)

    def cut(batch: Batch) -> tuple[Game, Floats]:
        cost, tax, rate = (batch.gather(values) for values in (perceived, supply.tax, supply.rate))
        ownership = supply.rules.ownership(supply.firm[batch.rows])
        game = Game(system.stack(batch), supply.rules.game, ownership, cost, tax, rate, *ties.stack(batch))
        game = replace(game, rough=system.rough_steps, tolerance=supply.tolerance)
        return game, batch.gather(supply.start, 1.0)

    return list(system.batches(markets, solver.ROUGH_MEMORY if system.rough_steps else solver.MEMORY)), ties, cut


def _solve(task: tuple[Game, Floats]) -> Equilibrium:
    return solver.solve(*task)
