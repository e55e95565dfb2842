"""What a merger would do to each product's incentives at the old prices.

For product j of a merging firm, with k over the products of its partners, m the margins and c the costs:

    diversion_j = sum over k of (dq_k/dp_j) / (-dq_j/dp_j)
    pressure_j  = (marginal profit of j after the merger - before it) / (-dq_j/dp_j)
    guppi_j     = pressure_j / p_j
    upp_j       = (pressure_j - efficiency_j c_j) / p_j

Under price competition between separate firms, the pressure is the usual sum over k of diversion_jk m_k. Writing it
with marginal profits serves the other games too. Two more screens solve the first-order conditions for costs:

    cmcr_j            the fraction of c_j to be saved, on all the merged firm's products, for the old prices to meet
                      its conditions: the compensating marginal cost reduction
    cost_equivalent_j the rise in the separate firm's costs that would add to its marginal profits what the merger adds
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.interface import Ownership, Response
from bundlereg.economy import soundness
from bundlereg.economy.economy import Economy
from bundlereg.families.drawn import Drawn
from bundlereg.notes import Notes
from bundlereg.policy.change import Policy
from bundlereg.policy.concentration import hhi, units_variance
from bundlereg.supply import costs
from bundlereg.supply.game import Game
from bundlereg.supply.rules import Rules

#: The columns of figures.
SCREENS = ("diversion", "guppi", "upp", "cmcr", "hhi_change", "cost_equivalent")


@dataclass(frozen=True)
class _Incentives:
    """By good, at the old prices. `pressure`, `cost_equivalent` and `compensating_saving` are in money."""

    diversion: Floats
    pressure: Floats
    cost_equivalent: Floats
    compensating_saving: Floats
    units_sold: Floats


def screens(economy: Economy, policy: Policy, margins: Floats, wedge: Floats, notes: Notes) -> pd.DataFrame:
    """See `Results.merger_screens`. `margins` and `wedge` are by good, from `Economy.priced`."""
    goods = economy.system.goods
    owners = policy.owners
    rules = economy.account.rules(owners.firms)
    incentives = _incentives(economy, policy, rules, margins, wedge)
    _report_limits(economy, policy, rules, notes)

    cost = goods.price - margins
    saving = policy.products.efficiency[goods.row] * cost
    units = incentives.units_sold * economy.table.market_size[goods.markets.codes]
    variance = units_variance(economy.table, goods, economy.family.share, economy.share_doubt)
    old_hhi = hhi(goods.markets, owners.before[goods.row], units, variance)
    new_hhi = hhi(goods.markets, owners.after[goods.row], units, variance)
    hhi_change = np.where(owners.unowned, np.nan, new_hhi - old_hhi)
    market_lacks_margins = goods.markets.any(np.isnan(margins) & ~goods.unsold)
    is_defined = goods.sold & ~market_lacks_margins[goods.markets.codes]

    def where_defined(values: Floats) -> Floats:
        return np.where(is_defined, values, np.nan)

    pressure = where_defined(incentives.pressure)
    columns = {
        "diversion": where_defined(incentives.diversion),
        "guppi": pressure / goods.price,
        "upp": (pressure - saving) / goods.price,
        "cmcr": where_defined(incentives.compensating_saving) / np.where(cost == 0, np.nan, cost),
        "hhi_change": hhi_change[goods.markets.codes],
        "cost_equivalent": where_defined(incentives.cost_equivalent),
    }
    return _merging_rows(economy, policy, columns)


def at_draw(economy: Economy, policy: Policy, drawn: Drawn) -> dict[str, Floats]:
    """The screens at a draw from the `economy`, with costs recovered again."""
    other = economy.at(drawn)
    other.family.require_well_defined(other.params, other.system, policy.scope.markets)
    base, wedge = other.priced(policy.scope.markets)
    soundness.require_downward_slope(other, base)
    margins = np.where(other.system.goods.unsold, np.nan, base.margins)
    table = screens(other, policy, margins, wedge, Notes.quiet())
    return {name: table[name].to_numpy() for name in SCREENS}


def _incentives(economy: Economy, policy: Policy, rules: Rules, margins: Floats, wedge: Floats) -> _Incentives:
    """The figures of all goods, which are NaN outside the chosen markets. `rules` are those before the merger."""
    system = economy.system
    goods = system.goods
    owners = policy.owners
    markets = policy.scope.markets
    cost = np.nan_to_num(goods.working_price - margins)
    pack = goods.pack
    separate_games = costs.games(system, markets, owners.before[goods.row], rules, cost)
    merged_games = costs.games(system, markets, owners.after[goods.row], policy.conduct.rules, cost)

    result = _Incentives(
        diversion=np.full(len(cost), np.nan),
        pressure=np.full(len(cost), np.nan),
        cost_equivalent=np.full(len(cost), np.nan),
        compensating_saving=np.full(len(cost), np.nan),
        units_sold=np.full(len(cost), np.nan),
    )
    for (batch, separate, prices), (_, merged, _) in zip(separate_games, merged_games):
        merging = separate.free & owners.merging[separate.ownership.firm]
        with np.errstate(all="ignore"):  # padding, and a market that fails, is NaN
            part = _batch_incentives(separate, merged, prices, merging, batch.gather(pack), batch.gather(wedge))
        for name, values in vars(part).items():
            batch.scatter(getattr(result, name), values)
    return result


def _batch_incentives(
    separate: Game, merged: Game, prices: Floats, merging: Mask, pack: Floats, wedge: Floats
) -> _Incentives:
    """The figures by market and good. `merging` marks the free prices of the merging firms."""
    # Quantities are the same in both games, but who bears a basket's discount depends on the owners.
    response = separate.respond(prices)
    merged_response = merged.respond(prices)
    sales_lost = -response.jacobian.diagonal()

    to_partners = _firms_units_slope(response, merged, pack) - _firms_units_slope(response, separate, pack)

    separate_conditions = separate.conditions(prices, response)
    merged_conditions = merged.conditions(prices, merged_response)
    gain = merged_conditions.marginal_profit - separate_conditions.marginal_profit

    # A step is the rise in margins that restores the conditions. With prices held, that is a saving in cost.
    # The step for `gain` alone is -A^(-1) gain. A rise in costs of that size adds `gain` to the marginal profits.
    at_perceived_costs = replace(merged, cost=merged.cost + wedge)
    perceived_marginal_profit = at_perceived_costs.conditions(prices, merged_response).marginal_profit
    return _Incentives(
        diversion=to_partners / (sales_lost * pack),
        pressure=gain / sales_lost,
        cost_equivalent=separate_conditions.step(gain, merging),
        compensating_saving=merged_conditions.step(perceived_marginal_profit, merging),
        units_sold=response.quantities * pack,
    )


def _firms_units_slope(response: Response, game: Game, pack: Floats) -> Floats:
    """The derivative in each good's price of all the units that its firm sells, with no weight on rivals."""
    return response.jacobian.internalised(Ownership(game.ownership.firm)).times(pack)


def _report_limits(economy: Economy, policy: Policy, rules: Rules, notes: Notes) -> None:
    """Warn of what the screens leave out."""
    goods = economy.system.goods
    is_merging = policy.owners.merging[policy.owners.before[goods.row]]
    is_chosen = np.isin(goods.markets.codes, policy.scope.markets)
    if (is_merging & is_chosen & (goods.pack > 1)).any():
        notes.warn(
            "screens-omit-packs",
            "These screens are for single units. Each priced pack has its own, so use `counterfactual` for those.",
        )
    if rules.conduct or rules.stakes is not None:
        notes.warn(
            "screens-hold-rivals",
            "Rivals weigh the merging firms' profit here, so they respond to any saving. `cmcr` holds their prices.",
        )


def _merging_rows(economy: Economy, policy: Policy, columns: dict[str, Floats]) -> pd.DataFrame:
    """The merging firms' rows in the chosen markets, with their labels and these columns, which are by good."""
    table = economy.table
    roles = table.roles
    rows = np.flatnonzero(policy.scope.chosen & policy.owners.merging[policy.owners.before] & ~table.unowned)
    source_columns = {name: name for name in roles.submarket}
    if table.has_products:
        source_columns["product"] = roles.product
    labels = table.columns.frame.iloc[rows][[*source_columns.values(), roles.firm]]
    labels = labels.set_axis([*source_columns, "firm"], axis=1)
    single_units = economy.system.goods.of_row[rows]
    return labels.assign(**{name: values[single_units] for name, values in columns.items()})
