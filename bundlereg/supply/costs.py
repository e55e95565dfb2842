"""Cost recovery: demand at the observed prices, and the margins that make those prices an equilibrium.

At given prices the first-order conditions are linear in the margins m. Under price competition they are q + A m = 0, in
the notation of `games/bertrand.py`, so that

    m = -A^(-1) q,    cost = price - m.

That is the full step of the price solver, -A^(-1) F, taken from margins of zero, where F = q. So the code sets each
cost to its price and takes one step, in `_checked_margins`, which serves every game.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand import bundling
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Response
from bundlereg.parallel import SERIAL, Workers
from bundlereg.supply.game import Game
from bundlereg.supply.rules import BERTRAND, Rules
from bundlereg.supply.second_order import is_maximum
from bundlereg.supply.ties import Ties

#: Recovered margins meet the conditions up to rounding. If they leave a larger residual than this, which is ample for
#: that, the conditions were too near to singular and the market has no margins.
LARGEST_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Baseline:
    """The markets at the observed prices. Numbers are NaN outside the markets that were asked for."""

    #: By good, per potential consumer.
    quantities: Floats
    #: By good, the derivative of its quantity in its own price. Beside margins it serves only to check its sign,
    #: and is NaN if `Response.is_regular` settles that. With many nests it would cost more than the margins do.
    own_slope: Floats
    #: By good, the utility that its buyers lose per unit of its price.
    sensitivity: Floats
    #: By good, price less cost.
    margins: Floats
    #: By market, consumer surplus.
    surplus: Floats
    #: By market. It is false where the prices, at those margins, are not a maximum of some firm's profit.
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
    second_order: bool = True,
) -> Baseline:
    """Evaluate demand at the goods' prices. Given each good's `firm`, also find the margins of an equilibrium.

    Without the `second_order` conditions, which can cost far more than the margins, every market counts as optimal.
    """
    ties = None
    if firm is not None:
        system = bundling.sold_by(system, firm)
        ties = Ties.of(system, markets, firm, rules.conduct, system.goods.working_price)
    goods = system.goods

    def demand_prices_and_game(batch: Batch) -> tuple[Demand, Floats, Game | None]:
        prices = batch.gather(goods.working_price, 1.0)
        if firm is None or ties is None:
            return system.stack(batch), prices, None
        game = _untaxed_game(system, batch, firm, rules, ties, cost=prices)
        return game.demand, prices, game

    result = Baseline(
        quantities=np.full(len(goods.price), np.nan),
        own_slope=np.full(len(goods.price), np.nan),
        sensitivity=np.full(len(goods.price), np.nan),
        margins=np.full(len(goods.price), np.nan),
        surplus=np.full(goods.markets.count, np.nan),
        optimal=np.ones(goods.markets.count, bool),
    )
    batches = list(system.batches(markets))
    solve = partial(_batch_baseline, second_order=second_order)
    parts = workers.map(solve, batches, "Costs", demand_prices_and_game, prefer_threads=True)
    for batch, part in zip(batches, parts):
        batch.scatter(result.quantities, part.quantities)
        batch.scatter(result.own_slope, part.own_slope)
        batch.scatter(result.sensitivity, part.sensitivity)
        batch.scatter(result.margins, part.margins)
        result.surplus[batch.groups] = part.surplus
        result.optimal[batch.groups] = part.optimal
        absent = batch.rows[goods.absent[batch.rows]]
        result.quantities[absent] = 0
    if goods.idle is not None and firm is not None:
        return replace(result, margins=_with_idle_margins(goods, result.margins, result.quantities))
    return result


def margins(system: DemandSystem, firm: Ints, rules: Rules = BERTRAND) -> Floats:
    """The margins alone, by good, with no check that they are a maximum of profit."""
    recovered = np.full(len(firm), np.nan)
    for batch, game, prices in games(system, None, firm, rules, cost=system.goods.working_price):
        with np.errstate(all="ignore"):
            at_zero_margins = game.evaluate(prices)
        failed = np.isnan(at_zero_margins.largest_residual)
        batch.scatter(recovered, np.where(failed[:, None], np.nan, at_zero_margins.step))
    return recovered


def games(
    system: DemandSystem, markets: Ints | None, firm: Ints, rules: Rules, cost: Floats
) -> Iterator[tuple[Batch, Game, Floats]]:
    """Each batch of markets, its game without taxes, and its goods' prices."""
    prices = system.goods.working_price
    system = bundling.sold_by(system, firm)
    ties = Ties.of(system, markets, firm, rules.conduct, prices)
    for batch in system.batches(markets):
        game = _untaxed_game(system, batch, firm, rules, ties, cost=batch.gather(cost, 1.0))
        yield batch, game, batch.gather(prices, 1.0)


def _untaxed_game(system: DemandSystem, batch: Batch, firm: Ints, rules: Rules, ties: Ties, cost: Floats) -> Game:
    """The game of one batch, whose `cost` is by market and good."""
    free, batch_ties = ties.stack(batch)
    return Game(
        demand=system.stack(batch),
        kind=rules.game,
        ownership=rules.ownership(firm[batch.rows]),
        cost=cost,
        tax=np.zeros(cost.shape),
        rate=np.zeros(cost.shape),
        free=free,
        ties=batch_ties,
    )


def _batch_baseline(task: tuple[Demand, Floats, Game | None], second_order: bool) -> Baseline:
    """The baseline of one batch, by market and good. It has margins only if there is a game."""
    demand, prices, game = task
    with np.errstate(all="ignore"):  # a market that fails is NaN
        response = demand.respond(prices)
        if game is None:
            recovered = np.full(prices.shape, np.nan)
            optimal = np.ones(len(prices), bool)
        else:
            recovered, optimal = _checked_margins(game, prices, response, second_order)
        own_slope = np.full(prices.shape, np.nan)
        if game is None or not response.is_regular:
            own_slope[:] = response.jacobian.diagonal()
        return Baseline(
            quantities=response.quantities,
            own_slope=own_slope,
            sensitivity=response.sensitivity,
            margins=recovered,
            surplus=response.surplus,
            optimal=optimal,
        )


def _checked_margins(
    zero_margin_game: Game, prices: Floats, response: Response, second_order: bool
) -> tuple[Floats, Mask]:
    """The margins, and `Baseline.optimal`, from a game whose costs are the prices."""
    recovered = zero_margin_game.candidate(prices, response).step  # m = -A^(-1) q, by `bertrand.full_step`

    # What follows only tests those margins, for which the cheap steps will do.
    game = replace(zero_margin_game, cost=prices - recovered, diagonal_steps=True)
    observed = game.candidate(prices, response)
    recovered[observed.largest_residual > LARGEST_RESIDUAL] = np.nan
    if not second_order:
        return recovered, np.ones(len(prices), bool)
    meets_first_order = observed.largest_residual <= LARGEST_RESIDUAL
    fails_second_order = meets_first_order & ~is_maximum(game, observed, among=meets_first_order)
    return recovered, ~fails_second_order


def _with_idle_margins(goods: Goods, margins: Floats, quantities: Floats) -> Floats:
    """A single unit that nobody buys has no first-order condition. It takes the mean cost per unit of its packs."""
    assert goods.multiple is not None
    cost = goods.working_price - margins
    total_cost = sum_by(goods.single, quantities * cost, len(margins))
    units = sum_by(goods.single, quantities * goods.multiple, len(margins))
    imputed = ~goods.sold & ~goods.unsold & (units > 0)
    unit_cost = total_cost / np.where(imputed, units, 1)
    return np.where(imputed, goods.working_price - unit_cost, margins)
