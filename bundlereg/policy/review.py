"""What the user must know of a counterfactual's outcome."""

import numpy as np

from bundlereg.economy import soundness
from bundlereg.economy.economy import Economy
from bundlereg.errors import ConvergenceWarning, counted, listing
from bundlereg.notes import Notes
from bundlereg.policy.change import Policy
from bundlereg.policy.outcome import Outcome

SURPLUS_NEEDS = "price must enter utility linearly, with one slope for each consumer"


def review(economy: Economy, policy: Policy, outcome: Outcome, notes: Notes) -> None:
    surplus = np.full(len(outcome.converged), np.nan)
    surplus[policy.market_of] = outcome.after.surplus
    solved = (outcome.converged | policy.unowned)[policy.markets]
    if not solved.all():
        notes.warn(
            f"No equilibrium was found in {(~solved).sum():,} of {counted(len(solved), 'market')} "
            f"({listing(economy.table.markets.labels[policy.markets[~solved]])}). Their new values are "
            f"missing, and the summary leaves them out. There may be none, or a price may be missing.",
            ConvergenceWarning,
        )
    if np.isnan(outcome.before.surplus + surplus)[outcome.converged].any():
        notes.add(f"Consumer surplus is missing: to measure it in money, {SURPLUS_NEEDS}.")
    else:
        economy.family.review_surplus(economy.params, economy.system, notes)
    if (policy.tax.any() or policy.rate.any()) and (policy.merging.any() or policy.reformed):
        notes.add("There is no pass-through figure, because owners or conduct change too. Run the tax alone.")
    if policy.pricing is not None:
        notes.add("`price` is that of goods sold before and after; the price paid also reflects bundles and the mix.")
    before, solved = outcome.before, outcome.converged
    if unpriced := (np.isnan(before.price) & before.system.goods.sold & solved[before.market]).sum():
        notes.warn(f"The mean prices leave out {counted(unpriced, 'product')} whose price is missing.")
    if policy.pricing is not None and policy.pricing.kind == "linear" and not (before.pack > 1).any():
        notes.warn(
            "No pack has a price of its own, so `pricing='linear'` finds no quantity discount on one. In `PONL`, "
            f"give `bundles` the column {policy.table.roles.price!r}."
        )
    if negative := (outcome.after.price < 0).sum():
        notes.warn(
            f"The new price is negative in {counted(negative, 'row')}. Check the costs and subsidies behind them."
        )
    soundness.report_stand_ins(economy, policy.origin[policy.direct], notes)
