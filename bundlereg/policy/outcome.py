"""A policy played out at given parameters. This is the merger simulation, and every other counterfactual:

1. Recover the costs at which the observed prices are an equilibrium (`supply/costs.py`).
2. Apply the change to demand, and to owners, costs and taxes (`new_supply.py`).
3. Solve for the new prices (`supply/solver.py`).
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, typical
from bundlereg.demand import bundling
from bundlereg.demand.interface import DemandSystem
from bundlereg.economy import soundness
from bundlereg.economy.economy import Economy
from bundlereg.notes import Notes
from bundlereg.parallel import Workers
from bundlereg.policy import limits
from bundlereg.policy.change import Policy
from bundlereg.policy.new_supply import CarriedOver, new_supply
from bundlereg.policy.side import Side
from bundlereg.supply.costs import Baseline
from bundlereg.supply.equilibrium import Supply, equilibrium
from bundlereg.supply.solver import Equilibrium

#: The solver's tolerance in a draw. Sampling error dwarfs it, and it saves rounds.
DRAW_TOLERANCE = 1e-7


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The markets before and after a change."""

    before: Side
    after: Side
    #: By market of the estimation data. It is false outside the policy's markets.
    converged: Mask
    #: `Baseline.optimal` at the old prices.
    optimal: Mask
    #: The firms' side afterwards.
    supply: Supply
    #: By good, the new price less `supply.start`. A draw adds it to its own start.
    price_adjustment: Floats


def play(economy: Economy, policy: Policy, workers: Workers, notes: Notes, estimate: Outcome | None = None) -> Outcome:
    """Recover costs under the economy's account, apply the policy, and solve for the new prices.

    A draw passes the outcome at the `estimate`. Its search starts from that outcome's changes, and needs fewer digits.
    """
    family = economy.family
    scope = policy.scope
    old_goods = economy.system.goods

    # 1. Costs. `priced` calls `costs.baseline`. The wedge is zero unless the user gave observed costs.
    family.require_well_defined(economy.params, economy.system, scope.markets)
    base, wedge = economy.priced(scope.markets, workers)
    base = base.without(policy.owners.unowned, old_goods)
    soundness.require_downward_slope(economy, base)
    before = _side_before(economy, policy, base)

    # 2. The change. `markets` are codes of the table afterwards.
    lineup = economy.lineup if scope.new is None else scope.new.lineup(economy, notes)
    lineup = replace(lineup, absent=policy.products.removed, gone=policy.bundles.gone)
    system = family.demand(economy.params, lineup, policy.bundles.pricing)
    markets = np.flatnonzero(np.isin(scope.market_of, scope.markets))
    if scope.new is not None:
        family.require_well_defined(economy.params, system, markets)
    carried = CarriedOver.between(economy.system, system, scope.origin, base.margins, wedge)
    supply = new_supply(policy, system.goods, carried, listed_price=lineup.price, usual_margin=typical(base.margins))
    if policy.bundles.packs is not None:
        system, supply = policy.bundles.packs.impose(system, supply)
    limits.require_held_within(supply, system.goods)

    # 3. New prices, in the markets whose old ones were a maximum of profit.
    solvable = markets[base.optimal[scope.market_of[markets]]]
    searched = supply
    if estimate is not None:
        searched = replace(supply, start=supply.start + estimate.price_adjustment, tolerance=DRAW_TOLERANCE)
    solution = equilibrium(system, searched, solvable, workers)

    converged = np.zeros(old_goods.markets.count, bool)
    converged[scope.market_of] = solution.converged
    converged &= ~old_goods.markets.any(np.isnan(base.margins))
    return Outcome(
        before=before,
        after=_side_after(economy, policy, system, supply, carried, solution, markets),
        converged=converged,
        optimal=base.optimal,
        supply=supply,
        price_adjustment=np.where(supply.held, 0, np.nan_to_num(solution.prices - supply.start)),
    )


def _side_before(economy: Economy, policy: Policy, base: Baseline) -> Side:
    system = economy.system
    goods = system.goods
    markets = policy.scope.markets
    firm = policy.owners.before[goods.row]
    share, quantity = system.purchases(goods.working_price, base.quantities, markets)
    return Side(
        table=economy.table,
        system=system,
        market_of=np.arange(goods.markets.count),
        firm=firm,
        price=goods.price,
        working_price=goods.working_price,
        cost=np.where(goods.unsold, np.nan, goods.price - base.margins),
        margin=base.margins,
        tax=np.zeros(len(firm)),
        rate=np.zeros(len(firm)),
        sales=base.quantities,
        surcharge=bundling.sellers_surcharges(system, firm, goods.working_price, markets),
        share=share,
        quantity=quantity,
        surplus=base.surplus,
        share_doubt=economy.share_doubt,
    )


def _side_after(
    economy: Economy,
    policy: Policy,
    system: DemandSystem,
    supply: Supply,
    carried: CarriedOver,
    solution: Equilibrium,
    markets: Ints,
) -> Side:
    prices = solution.prices
    producer_price = supply.producer_prices(prices)
    # The margin is written as a change, so that it is exactly the old one when nothing has moved.
    margin = carried.margin + (producer_price - carried.price) - (supply.cost - carried.cost)
    share, quantity = system.purchases(prices, solution.quantities, markets)
    return Side(
        table=policy.scope.table,
        system=system,
        market_of=policy.scope.market_of,
        firm=supply.firm,
        price=np.where(carried.unpriced, np.nan, prices),
        working_price=prices,
        cost=np.where(carried.unpriced | system.goods.unsold, np.nan, supply.cost),
        margin=margin,
        tax=prices - producer_price,
        rate=supply.rate,
        sales=solution.quantities,
        surcharge=bundling.sellers_surcharges(system, supply.firm, prices, markets),
        share=share,
        quantity=quantity,
        surplus=solution.surplus,
        share_doubt=np.where(policy.scope.entrant, 0, economy.share_doubt[policy.scope.origin]),
    )
