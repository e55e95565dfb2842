"""The checks of a counterfactual, once its new prices are found. A family adds its own in `change_checks`."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.demand.bundling import SellsBaskets
from bundlereg.economy import joint_sales, soundness
from bundlereg.economy.economy import Economy
from bundlereg.economy.new_data import differs
from bundlereg.errors import ConvergenceWarning, DataWarning, InvalidModelWarning, counted, listing
from bundlereg.notes import Finding, Remedy, Stage
from bundlereg.policy.change import Policy
from bundlereg.policy.limits import AT_LIMIT
from bundlereg.policy.outcome import Outcome
from bundlereg.supply.ties import Ties

#: A rate of 500% or more is far likelier to be a percentage that was meant as a fraction.
SUSPECT_TAX_RATE = 5


@dataclass(frozen=True)
class Played:
    """A `policy`, and its `outcome` in the `economy` at the estimate."""

    economy: Economy
    policy: Policy
    outcome: Outcome

    @property
    def has_surplus(self) -> bool:
        """Whether consumer surplus has a measure in money, before and after, in every solved market."""
        outcome = self.outcome
        afterwards = np.full(len(outcome.converged), np.nan)
        afterwards[self.policy.scope.market_of] = outcome.after.surplus
        return not np.isnan(outcome.before.surplus + afterwards)[outcome.converged].any()


COUNTERFACTUAL: Stage[Played] = Stage()


# What was asked


@COUNTERFACTUAL.check("unused-price-column", DataWarning, applies=lambda played: played.policy.scope.new)
def unused_price_column(played: Played) -> Finding | None:
    """The new data changes no price that the counterfactual then ignores."""
    return _unused_column(played, played.economy.table.roles.price, "price", played.policy.products.price)


@COUNTERFACTUAL.check("unused-cost-column", DataWarning, applies=lambda played: played.policy.scope.new)
def unused_cost_column(played: Played) -> Finding | None:
    """The new data changes no cost that the counterfactual then ignores."""
    return _unused_column(played, "cost", "cost", played.policy.products.cost)


def _unused_column(played: Played, name: str, argument: str, imposed: Floats) -> Finding | None:
    """Whether the new data changes the column `name` in rows where the `argument` has `imposed` no value."""
    scope = played.policy.scope
    old = played.economy.table.columns
    new = scope.table.columns
    if name not in old or name not in new:
        return None
    changed = differs(new[name], old[name], scope.origin) & ~scope.entrant & new[name].notna()
    unused = (changed & np.isnan(imposed)).sum()
    if not unused:
        return None
    remedy = Remedy("counterfactual", **{argument: name})
    return Finding(
        f"The new data changes {name!r} in {counted(unused, 'row')}, which has no effect on existing products. To "
        f"impose those values, use {remedy}.",
        remedy,
    )


@COUNTERFACTUAL.check("missing-owners", DataWarning)
def missing_owners(played: Played) -> Finding | None:
    """Every product of the chosen markets has an owner."""
    unowned = played.policy.owners.unowned
    if not unowned.any():
        return None
    return Finding(
        f"An owner is missing in {played.economy.table.which_markets(unowned)}, so costs cannot be recovered there. "
        "Fill in the firm column."
    )


@COUNTERFACTUAL.check("conduct-with-costs", DataWarning, applies=lambda played: played.policy.conduct.new_weight)
def conduct_with_costs(played: Played) -> Finding | None:
    """The new conduct comes with no new costs for existing products."""
    policy = played.policy
    if np.isnan(policy.products.cost[policy.scope.incumbent]).all():
        return None
    remedy = Remedy("assuming", conduct=policy.conduct.rules.conduct)
    return Finding(
        "`conduct` and `cost` both apply only afterwards, so the change in profit includes the difference between "
        f"the two sets of costs. If firms already behave so, start from {remedy} instead.",
        remedy,
    )


@COUNTERFACTUAL.check("tax-rate-in-percent", DataWarning, applies=lambda played: played.policy.products.taxed)
def tax_rate_in_percent(played: Played) -> Finding | None:
    """The tax rates look like fractions."""
    rate = played.policy.products.rate
    if (rate[played.policy.scope.chosen] < SUSPECT_TAX_RATE).all():
        return None
    return Finding(
        f"`tax_rate` is a fraction, so {rate.max():g} is a tax of {100 * rate.max():,.0f}%. For 5%, pass 0.05."
    )


@COUNTERFACTUAL.check("held-in-cournot", DataWarning, lambda played: played.outcome.supply.rules.game == "cournot")
def held_in_cournot(played: Played) -> Finding | None:
    """No price is held beside goods whose firms set quantities."""
    goods = played.outcome.after.system.goods
    held = played.outcome.supply.held
    is_chosen = np.isin(played.policy.scope.market_of, played.policy.scope.markets)
    is_mixed = is_chosen & goods.markets.any(held & goods.sold) & goods.markets.any(~held & goods.sold)
    if not is_mixed.any():
        return None
    text = (
        f"Holding prices changes the Cournot game in {counted(is_mixed.sum(), 'market')}: firms now take those prices "
        "as given, and not those quantities. So the other prices move even if the held ones stay where they were. "
        "For the effect of the held prices alone, compare with a counterfactual that holds them at their old values."
    )
    return Finding(text, is_harmless=True)


# The costs that were recovered


@COUNTERFACTUAL.check("negative-costs", InvalidModelWarning)
def negative_costs(played: Played) -> Finding | None:
    """No recovered cost is negative."""
    return soundness.negative_costs(played.outcome.before.cost, played.outcome.before.system.goods)


@COUNTERFACTUAL.check("prices-not-optimal", InvalidModelWarning)
def prices_not_optimal(played: Played) -> Finding | None:
    """At the recovered costs, the observed prices are a maximum of each firm's profit."""
    return soundness.saddles(played.economy, played.outcome.optimal)


# Goods that sell together


@COUNTERFACTUAL.check("tied-prices", DataWarning)
def tied_prices(played: Played) -> Finding | None:
    """No prices are tied because their packs are only ever bought together."""
    scope = played.policy.scope
    supply = played.outcome.supply
    system = played.outcome.after.system
    markets = np.flatnonzero(np.isin(scope.market_of, scope.markets))
    joint = Ties.of(system, markets, supply.firm, supply.rules.conduct, supply.start, supply.held).joint
    if not joint.any():
        return None
    text = (
        f"In {scope.table.which_markets(system.goods.markets.any(joint))}, some of a firm's packs are only ever bought "
        "together, so their prices are tied and move in proportion."
    )
    # Firms that weigh each other's profit in full are one seller.
    seller = supply.firm[joint] if supply.rules.conduct < 1 else np.zeros_like(supply.firm[joint])
    sellers = Groups.of(system.goods.markets.codes[joint], seller)
    rate = supply.rate[joint]
    if np.allclose(rate, rate[sellers.first][sellers.codes]):
        return Finding(f"{text} The split of their price and cost is arbitrary.", is_harmless=True)
    return Finding(
        f"{text} Their tax rates differ, and a free firm would move the whole price to the least taxed. To need no "
        "tie, use a unit `tax`, larger markets or a larger `unit`."
    )


@COUNTERFACTUAL.check("unidentified-costs", DataWarning)
def unidentified_costs(played: Played) -> Finding | None:
    """No new cost is measured from an old one that sales do not identify."""
    scope = played.policy.scope
    before = played.outcome.before
    rows = scope.origin[~scope.entrant & ~np.isnan(played.policy.products.cost)]
    if not len(rows):
        return None
    changed = np.isin(np.arange(len(before.firm)), before.system.goods.of_row[rows])
    conduct = played.economy.account.conduct
    unidentified = joint_sales.unidentified_costs(before.system, scope.markets, before.firm, conduct)
    return joint_sales.arbitrary_costs(before.table, before.system, unidentified & changed)


@COUNTERFACTUAL.check("retailer-discounts", DataWarning)
def retailer_discounts(played: Played) -> Finding | None:
    """The discounts that no firm bears are small beside profit."""
    before = played.outcome.before
    solved = played.outcome.converged
    paid = before.retailers_discounts(solved)
    paid_new = played.outcome.after.retailers_discounts(solved)
    profit = before.profit[solved[before.market]].sum()
    if max(abs(paid), abs(paid_new)) > joint_sales.MATERIAL * abs(profit):
        return Finding(
            f"{joint_sales.RETAILER_PAYS} It pays {paid:.4g} before the change and {paid_new:.4g} after, against "
            f"firms' profit of {profit:.4g}. Costs, profit and total surplus leave that out: to count the retailer, "
            "subtract it from total surplus."
        )
    return None


# The new equilibrium, and the figures that sum it up


@COUNTERFACTUAL.check("no-equilibrium", ConvergenceWarning)
def no_equilibrium(played: Played) -> Finding | None:
    """An equilibrium was found in every market whose owners are known."""
    markets = played.policy.scope.markets
    solved = (played.outcome.converged | played.policy.owners.unowned)[markets]
    if solved.all():
        return None
    return Finding(
        f"No equilibrium was found in {(~solved).sum():,} of {counted(len(solved), 'market')} "
        f"({listing(played.economy.table.markets.labels[markets[~solved]])}). Their new values are "
        "missing, and the summary leaves them out. There may be none, or a price may be missing."
    )


def has_limits(played: Played) -> bool:
    return played.outcome.supply.limits is not None


@COUNTERFACTUAL.check("cap-below-cost", InvalidModelWarning, applies=has_limits)
def cap_below_cost(played: Played) -> Finding | None:
    """No cap makes a firm sell at a loss."""
    after = played.outcome.after
    supply = played.outcome.supply
    assert supply.limits is not None
    is_at_a_loss = supply.producer_prices(supply.limits.cap) < after.cost
    count = (is_at_a_loss & after.system.goods.sold & played.outcome.converged[after.market]).sum()
    if not count:
        return None
    return Finding(
        f"The cap on {counted(count, 'price')} is below cost and tax. The model has firms meet all demand at a loss, "
        "where they would more likely withdraw the product. For that, add `remove=`."
    )


@COUNTERFACTUAL.check("baskets-beyond-limits", DataWarning, applies=has_limits)
def baskets_beyond_limits(played: Played) -> Finding | None:
    """No basket of several products gets round a floor or a cap by its own discount or surcharge."""
    after = played.outcome.after
    if not isinstance(after.system, SellsBaskets):
        return None
    limits = played.policy.limits
    sales, is_solved = after.bundles(np.flatnonzero(played.outcome.converged))
    has_floor = sales.counts @ ~np.isnan(limits.floor) > 0
    below_floor = has_floor & (sales.price < (1 - AT_LIMIT) * (sales.counts @ np.nan_to_num(limits.floor)))
    above_cap = sales.price > (1 + AT_LIMIT) * (sales.counts @ limits.cap)
    is_beyond = is_solved & (below_floor | above_cap) & (sales.share > 0)
    if not is_beyond.any():
        return None
    return Finding(
        f"The price of {counted(is_beyond.sum(), 'mixed basket')} is beyond the limits on its contents, because it "
        "keeps its own discount or surcharge. To do without those, leave such baskets' prices missing in `bundles`."
    )


@COUNTERFACTUAL.check("dominant-basket", DataWarning)
def dominant_basket(played: Played) -> Finding | None:
    """No basket that hardly anybody bought drives the change in a market."""
    after = played.outcome.after
    solved = np.flatnonzero(played.outcome.converged[after.market_of])
    return played.economy.family.review_response(after.system, after.table, after.working_price, solved)


@COUNTERFACTUAL.check("surplus-level", InvalidModelWarning)
def surplus_level(played: Played) -> Finding | None:
    """The level of consumer surplus has a meaning."""
    if not played.has_surplus:
        text = f"Consumer surplus is missing: to measure it in money, {soundness.SURPLUS_NEEDS}."
        return Finding(text, is_harmless=True)
    return played.economy.family.review_surplus(played.economy.params, played.economy.system)


@COUNTERFACTUAL.check("surplus-unit", InvalidModelWarning, lambda played: not played.economy.system.surplus_is_money)
def surplus_unit(_: Played) -> Finding:
    """Consumer surplus is in the same money as profit."""
    return Finding(soundness.SURPLUS_UNIT)


@COUNTERFACTUAL.check("no-pass-through", DataWarning, applies=lambda played: played.policy.products.taxed)
def no_pass_through(played: Played) -> Finding | None:
    """Competition stays as it was, so the change in prices is the tax's pass-through."""
    if not played.policy.changes_competition:
        return None
    text = "There is no pass-through figure, because other changes move prices too. Run the tax alone."
    return Finding(text, is_harmless=True)


@COUNTERFACTUAL.check("listed-prices", DataWarning, applies=lambda played: played.policy.bundles.change_the_mix)
def listed_prices(_: Played) -> Finding:
    """The summary's two measures of price are told apart."""
    text = "`price` is that of goods sold before and after; the price paid also reflects bundles and the mix."
    return Finding(text, is_harmless=True)


@COUNTERFACTUAL.check("missing-prices", DataWarning)
def missing_prices(played: Played) -> Finding | None:
    """Every product that sells in a solved market has a price."""
    before = played.outcome.before
    unpriced = (np.isnan(before.price) & before.system.goods.sold & played.outcome.converged[before.market]).sum()
    if not unpriced:
        return None
    return Finding(f"The mean prices leave out {counted(unpriced, 'product')} whose price is missing.")


@COUNTERFACTUAL.check("no-priced-packs", DataWarning, applies=lambda played: played.policy.bundles.pricing)
def no_priced_packs(played: Played) -> Finding | None:
    """A ban on quantity discounts has some pack's price to act on."""
    pricing = played.policy.bundles.pricing
    if pricing is None or pricing.kind != "linear" or (played.outcome.before.pack > 1).any():
        return None
    return Finding(
        "No pack has a price of its own, so `pricing='linear'` finds no quantity discount on one. In `PONL`, "
        f"give `bundles` the column {played.policy.scope.table.roles.price!r}."
    )


@COUNTERFACTUAL.check("negative-new-prices", DataWarning)
def negative_new_prices(played: Played) -> Finding | None:
    """No new price is negative."""
    negative = (played.outcome.after.price < 0).sum()
    if not negative:
        return None
    return Finding(
        f"The new price is negative in {counted(negative, 'row')}. Check the costs and subsidies behind them."
    )


@COUNTERFACTUAL.check("stand-in-shares", InvalidModelWarning)
def stand_in_shares(played: Played) -> Finding | None:
    """The response of the rows that change does not rest on shares that stand in for zeros."""
    return soundness.stand_ins(played.economy, played.policy.scope.origin[played.policy.concerned_rows])
