"""The price solver applied to all markets of a demand system, batch by batch."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.parallel import SERIAL, Workers
from bundlereg.supply import fixed_point, solver
from bundlereg.supply.game import TOLERANCE, Game
from bundlereg.supply.limits import Limits
from bundlereg.supply.rules import BERTRAND, Rules
from bundlereg.supply.solver import Equilibrium
from bundlereg.supply.ties import Ties

#: A price that is beyond its limit by less than this part of it is there through rounding alone.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Supply:
    """The firms' side of all markets. Each array is by good."""

    firm: Ints
    cost: Floats
    #: Consumers pay the producer's price times (1 + `rate`), plus `tax`.
    tax: Floats
    rate: Floats
    #: The goods whose prices stay at `start`.
    held: Mask
    #: The consumer prices at which the search begins.
    start: Floats
    rules: Rules = BERTRAND
    #: Firms act as if their costs were higher by this.
    wedge: Floats | float = 0.0
    limits: Limits | None = None
    tolerance: float = TOLERANCE

    def producer_prices(self, prices: Floats) -> Floats:
        """What firms receive when consumers pay these prices."""
        return (prices - self.tax) / (1 + self.rate)


def equilibrium(system: DemandSystem, supply: Supply, markets: Ints | None, workers: Workers = SERIAL) -> Equilibrium:
    """Prices and quantities by good, and surplus by market. They are NaN in markets not asked for or not solved."""
    return _equilibrium(system, supply, markets, workers, pinned=np.zeros(len(supply.start), bool))


def _equilibrium(
    system: DemandSystem, supply: Supply, markets: Ints | None, workers: Workers, pinned: Mask
) -> Equilibrium:
    """The prices that are `pinned` are held at a limit, and their firms must want to go beyond it or to stay."""
    goods = system.goods
    system = bundling.sold_by(system, supply.firm)
    perceived_cost = supply.cost + supply.wedge
    limits = supply.limits
    start = supply.start if limits is None else limits.imposed_on(supply.start)
    ties = Ties.of(system, markets, supply.firm, supply.rules.conduct, start, supply.held)

    def game_and_start(batch: Batch) -> tuple[Game, Floats]:
        free, batch_ties = ties.stack(batch)
        game = Game(
            demand=system.stack(batch),
            kind=supply.rules.game,
            ownership=supply.rules.ownership(supply.firm[batch.rows]),
            cost=batch.gather(perceived_cost),
            tax=batch.gather(supply.tax),
            rate=batch.gather(supply.rate),
            free=free,
            ties=batch_ties,
            limits=None if limits is None else _of_goods(limits, (ties.free & ~ties.joint) | pinned, batch),
            diagonal_steps=system.diagonal_steps,
            tolerance=supply.tolerance,
        )
        return game, batch.gather(start, 1.0)

    batches = list(system.batches(markets, per_good=fixed_point.memory(system.diagonal_steps)))
    result = Equilibrium.unsolved(goods.price.shape, goods.markets.count)
    solutions = workers.map(_solve, batches, "Markets", game_and_start, prefer_threads=True)
    for batch, solution in zip(batches, solutions):
        batch.scatter(result.prices, solution.prices)
        batch.scatter(result.quantities, solution.quantities)
        result.surplus[batch.groups] = solution.surplus
        result.converged[batch.groups] = solution.converged
    result.quantities[goods.absent & result.converged[goods.markets.codes]] = 0
    if goods.idle is not None:
        _move_with_packs(result, goods, start, unpriced=goods.idle & ~ties.free & ~supply.held)
    if limits is None:
        return result

    # A tied pack keeps to its limits if its single unit does, and an unsold good's price is just cut off. But joint
    # prices keep their proportion, which may take one beyond its limit. It is pinned there, and that frees the others.
    allowed = limits.imposed_on(result.prices)
    is_beyond = ties.joint & ~np.isclose(allowed, result.prices, rtol=_ROUNDING, atol=0, equal_nan=True)
    result = replace(result, prices=allowed)
    if is_beyond.any():
        is_solved_again = goods.markets.any(is_beyond)
        pinning = replace(supply, held=supply.held | is_beyond, start=np.where(is_beyond, allowed, start))
        again = _equilibrium(system, pinning, np.flatnonzero(is_solved_again), workers, pinned | is_beyond)
        for name, values in vars(result).items():
            replaced = is_solved_again[goods.markets.codes] if name in ("prices", "quantities") else is_solved_again
            values[replaced] = getattr(again, name)[replaced]
    return result


def _of_goods(limits: Limits, chosen: Mask, batch: Batch) -> Limits:
    """A batch's limits on some of its goods."""
    is_limited = batch.gather(chosen, False)
    return Limits(
        floor=np.where(is_limited, limits.floor[batch.rows], -np.inf),
        cap=np.where(is_limited, limits.cap[batch.rows], np.inf),
    )


def _solve(task: tuple[Game, Floats]) -> Equilibrium:
    game, start = task
    return solver.solve(game, start)


def _move_with_packs(result: Equilibrium, goods: Goods, start: Floats, unpriced: Mask) -> None:
    """A single unit that nobody buys has no first-order condition. Change its price in proportion to its packs'."""
    spent = sum_by(goods.single, result.quantities * result.prices, len(start))
    spent_at_start = sum_by(goods.single, result.quantities * start, len(start))
    follows = unpriced & (spent_at_start > 0)
    result.prices[follows] *= spent[follows] / spent_at_start[follows]
