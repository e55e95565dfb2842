"""Demand at the observed prices, and the margins that make those prices an equilibrium."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Batch
from bundlereg.demand.interface import Demand, DemandSystem, Goods, Ownership
from bundlereg.parallel import SERIAL, Workers


@dataclass(frozen=True)
class Baseline:
    """By good: `quantities`, the `own` price derivative, the price `sensitivity` and `margins`. By market: `surplus`.

    All are NaN outside the markets that were asked for.
    """

    quantities: Floats
    own: Floats
    sensitivity: Floats
    margins: Floats
    surplus: Floats


def baseline(
    system: DemandSystem,
    markets: Ints | None = None,
    firm: Ints | None = None,
    conduct: float = 0.0,
    workers: Workers = SERIAL,
) -> Baseline:
    """Evaluate demand at the goods' prices. Given each good's `firm`, also solve the first-order conditions for
    the margins.

    They are q_j + sum over k of O_jk (p_k - c_k) dq_k/dp_j = 0.
    """
    prices = system.goods.working_price
    by_good, surplus = np.full((4, len(prices)), np.nan), np.full(system.goods.markets.count, np.nan)
    batches = list(system.batches(markets))
    for batch, (values, market_surplus) in zip(
        batches, workers.map(partial(_evaluate, conduct), batches, "Costs", partial(_cut, system, prices, firm))
    ):
        batch.scatter(by_good.T, np.stack(values, axis=2))
        surplus[batch.groups] = market_surplus
        by_good[0, batch.rows[system.goods.absent[batch.rows]]] = 0
    if system.goods.idle is not None and firm is not None:
        by_good[3] = _with_idle_margins(system.goods, by_good[3], by_good[0])
    return Baseline(by_good[0], by_good[1], by_good[2], by_good[3], surplus)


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


def _evaluate(conduct: float, task: tuple[Demand, Mask, Floats, Ints | None]) -> tuple[list[Floats], Floats]:
    demand, sold, prices, firm = task
    with np.errstate(all="ignore"):
        response = demand.respond(prices)
        margins = np.full(prices.shape, np.nan)
        if firm is not None:
            margins = response.jacobian.internalised(Ownership(firm, conduct)).solve(-response.quantities, sold)
        return [response.quantities, response.jacobian.diagonal(), response.sensitivity, margins], response.surplus
