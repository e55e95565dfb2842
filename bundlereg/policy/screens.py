"""What a merger would do to each product's incentives at the old prices."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.demand.interface import Ownership
from bundlereg.economy.economy import Economy
from bundlereg.notes import Notes
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import hhi
from bundlereg.supply import costs


def screens(economy: Economy, policy: Policy, margins: Floats, wedge: Floats, notes: Notes) -> pd.DataFrame:
    """See `Results.merger_screens`."""
    system = economy.system
    table = economy.table
    goods = economy.system.goods
    markets = policy.scope.markets
    old = policy.owners.before[goods.row]
    new = policy.owners.after[goods.row]
    rules = economy.account.rules(policy.owners.firms)
    cost = goods.working_price - margins
    units = goods.pack
    found = np.full((len(old), 5), np.nan)
    pairs = zip(
        costs.games(system, markets, old, rules, np.nan_to_num(cost)),
        costs.games(system, markets, new, policy.conduct.rules, np.nan_to_num(cost)),
    )
    for (batch, before, prices), (_, after, _) in pairs:
        with np.errstate(all="ignore"):
            response, merged = (game.demand.respond(prices) for game in (before, after))
            apart = before.conditions(prices, response)
            joint = after.conditions(prices, merged)
            gain = joint.marginal_profit - apart.marginal_profit
            lost = -response.jacobian.diagonal()
            kept = [
                response.jacobian.internalised(Ownership(game.ownership.firm)).times(batch.gather(units))
                for game in (before, after)
            ]
            mine = before.free & policy.owners.merging[before.ownership.firm]
            acting = replace(after, cost=after.cost + batch.gather(wedge))
            saving = joint.step(acting.conditions(prices, merged).marginal_profit, mine)
            columns = [(kept[1] - kept[0]) / (lost * batch.gather(units)), gain / lost, apart.step(gain, mine), saving]
        batch.scatter(found, np.stack([*columns, response.quantities * batch.gather(units)], axis=2))
    hhi_old, hhi_new = (hhi(goods.markets, firm, found[:, 4]) for firm in (old, new))
    found[goods.markets.any(np.isnan(margins) & ~goods.unsold)[goods.markets.codes] | ~goods.sold] = np.nan
    diversion, pressure, equivalent, saving, _ = found.T
    cost = goods.price - margins
    if (goods.units is not None) and (
        policy.owners.merging[old] & (units > 1) & np.isin(goods.markets.codes, markets)
    ).any():
        notes.warn(
            "screens-omit-packs",
            "These screens are for single units. Each priced pack has its own, so use `counterfactual` for those.",
        )
    if rules.conduct or rules.stakes is not None:
        notes.warn(
            "screens-hold-rivals",
            "Rivals weigh the merging firms' profit here, so they respond to any saving. `cmcr` holds their prices.",
        )
    columns_by_name = {
        "diversion": diversion,
        "guppi": pressure / goods.price,
        "upp": (pressure - policy.products.efficiency[goods.row] * cost) / goods.price,
        "cmcr": saving / np.where(cost == 0, np.nan, cost),
        "hhi_change": np.where(policy.owners.unowned, np.nan, hhi_new - hhi_old)[goods.markets.codes],
        "cost_equivalent": equivalent,
    }
    rows = np.flatnonzero(policy.scope.chosen & policy.owners.merging[policy.owners.before] & ~table.unowned)
    roles = table.roles
    shown = {name: name for name in roles.submarket} | ({"product": roles.product} if table.has_products else {})
    frame = table.columns.frame.iloc[rows][[*shown.values(), roles.firm]].set_axis([*shown, "firm"], axis=1)
    return frame.assign(**{name: values[goods.of_row[rows]] for name, values in columns_by_name.items()})
