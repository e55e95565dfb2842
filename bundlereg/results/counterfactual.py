"""The result of a counterfactual: labelled frames, a summary and a plot."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, sum_by
from bundlereg.choices import PolicyPlotKind
from bundlereg.diagnostics.counterfactual import COUNTERFACTUAL, Played
from bundlereg.economy.economy import Economy
from bundlereg.errors import counted
from bundlereg.fitting.intervals import Plan
from bundlereg.inference.delta import SOLVER_NOISE
from bundlereg.inference.spread import Figures, OverSet, Question, Spread
from bundlereg.notes import Note, Notes
from bundlereg.parallel import Workers
from bundlereg.policy import effects, lines
from bundlereg.policy.change import Policy
from bundlereg.policy.incidence import PriceChanges, where_parties_meet
from bundlereg.policy.intervals import Replay
from bundlereg.policy.outcome import play
from bundlereg.policy.side import Side
from bundlereg.report import policy_summary
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice, require_count
from bundlereg.results import breakdown
from bundlereg.results.after import After
from bundlereg.results.bundle_frames import by_bundle

#: The opening of a note that repeats a warning of the fit.
INHERITED = "From the demand estimate: "
#: An effect that hardly depends on the parameters is often U-shaped in them. The delta method follows that bend
#: roughly, which will do if it is below this part of the effect.
_IMMATERIAL = 0.01
#: Of the firms that a policy does not concern, a plot shows this many, and any whose bar is this part of the longest.
_FEWEST_RIVALS = 3
_VISIBLE = 0.1


class Counterfactual(Tabulated):
    """Markets before and after a change. Each `_new` column is missing in a market that was not solved.

    Money totals and the `firms` quantities are per potential consumer, times `size` when the model has one.
    """

    def __init__(
        self,
        demand: str,
        economy: Economy,
        policy: Policy,
        workers: Workers,
        cautions: list[Note],
        draws: Plan | None,
        notes: Notes,
    ) -> None:
        self.notes = notes
        #: The name of the model.
        self.demand = demand
        #: The change, in words.
        self.description = "; ".join(policy.description) or "none"
        #: Any account of prices from `assuming`, in words.
        self.assumed = str(economy.account)
        self._economy = economy
        self._policy = policy
        self._outcome = play(economy, policy, workers if draws is None else replace(workers, progress=False), notes)
        COUNTERFACTUAL.run(Played(economy, policy, self._outcome), self.notes, economy.family.change_checks())
        for caution in cautions:
            self.notes.add(caution.prefixed(INHERITED))
        self._spread = None if draws is None else self._solved_again(draws)
        #: How many bootstrap draws failed.
        self.failed = 0 if self._spread is None else self._spread.failed

    def _solved_again(self, plan: Plan) -> Spread:
        """The counterfactual at other parameters: draws, steps from the estimate, or points of a confidence set."""
        table = effects.effects(self._outcome, self._policy)
        replay = Replay(self._economy, self._policy, self._outcome, list(table.index))
        question = _question_about(table, replay, has_markets=plan.kind != "weak")
        if plan.kind == "weak":
            return plan.over_weak_set(question, replay, self.notes)
        return plan.run(question, self.notes).spread

    @property
    def converged(self) -> bool:
        """Whether every market was solved."""
        return bool(self._outcome.converged[self._policy.scope.markets].all())

    @property
    def after(self) -> After:
        """The new equilibrium, with `elasticities`, `own_elasticities`, `diversion_ratios` and `markups`."""
        labels = self._economy.table.markets.labels[self._policy.scope.markets]
        return After(self._outcome.after, self._policy.owners.firms, list(labels), self.notes)

    @cached_property
    def products(self) -> pd.DataFrame:
        """One row per product of the chosen markets, on the data's index. Products left out of new data come last."""
        policy = self._policy
        before = self._outcome.before
        after = self._outcome.after
        new_rows, old_rows = policy.scope.lines(before.table)
        kept = new_rows >= 0
        incumbent = old_rows >= 0
        roles = before.table.roles
        labels = [*roles.submarket, *([roles.product] if before.table.has_products else [])]
        frame = after.table.columns.frame[labels].iloc[new_rows[kept]]
        if not kept.all():
            frame = pd.concat([frame, before.table.columns.frame[labels].iloc[old_rows[~kept]]])
        frame = frame.rename(columns={roles.product: "product"})
        solved = lines.solved_lines(self._outcome, policy)

        def by_row(side: Side, name: str) -> Floats:
            values = getattr(side, name)
            return values if name in ("share", "quantity") else values[side.system.goods.of_row]

        owned = ~before.table.unowned[old_rows] | ~incumbent
        for suffix, firm, present in (
            ("", policy.owners.before[old_rows], incumbent & owned),
            ("_new", policy.owners.after[new_rows], kept & owned),
        ):
            names = pd.Series(policy.owners.firms[firm])
            frame["firm" + suffix] = (names if present.all() else names.where(present)).array
        for name in ("price", "share", "quantity", "cost"):
            if_absent = 0 if name in ("share", "quantity") else np.nan
            frame[name] = np.where(incumbent, by_row(before, name)[old_rows], if_absent)
            afterwards = np.where(kept, by_row(after, name)[new_rows], if_absent)
            frame[name + "_new"] = np.where(solved, afterwards, np.nan)
        return frame.assign(**self._interval("price_change"))

    @cached_property
    def markets(self) -> pd.DataFrame:
        """Consumer surplus, profit, HHI and tax revenue by market, and whether its equilibrium was found."""
        solved = self._outcome.converged
        before = self._outcome.before.by_market(len(solved))
        after = self._outcome.after.by_market(len(solved))
        columns: dict[str, Floats] = {}
        for name in ("consumer_surplus", "profit", "hhi"):
            columns |= {name: before[name], name + "_new": np.where(solved, after[name], np.nan)}
        columns["hhi"] = np.where(self._policy.owners.unowned, np.nan, columns["hhi"])
        columns |= {"tax_revenue": np.where(solved, after["tax_revenue"], np.nan), "converged": solved}
        frame = pd.DataFrame(columns, self._economy.table.markets.labels).iloc[self._policy.scope.markets]
        return frame.assign(**self._interval("consumer_surplus_change"))

    @cached_property
    def firms(self) -> pd.DataFrame:
        """Each firm's units, revenue and profit over the solved markets, from what it owns before and after."""
        outcome = self._outcome
        count = len(self._policy.owners.firms)
        amounts: dict[str, Callable[[Side], Floats]] = {
            "quantity": lambda side: side.units,
            "revenue": lambda side: side.revenue,
            "profit": lambda side: side.profit,
        }
        columns = {}
        active = np.zeros(count, bool)
        for name, amount in amounts.items():
            for suffix, side in (("", outcome.before), ("_new", outcome.after)):
                solved = outcome.converged[side.market]
                columns[name + suffix] = sum_by(side.firm[solved], amount(side)[solved], count)
                active[side.firm[solved]] = True
        return pd.DataFrame(columns, self._policy.owners.firms.rename("firm"))[active]

    @cached_property
    def bundles(self) -> pd.DataFrame:
        """Each bundle's `price`, `share` and `cost`, before and after, by market. Empty for a model without bundles."""
        frames = []
        for suffix, side in (("", self._outcome.before), ("_new", self._outcome.after)):
            sales, inside = side.bundles(self._policy.scope.markets)
            columns = {"price" + suffix: sales.price, "share" + suffix: sales.share}
            columns["cost" + suffix] = sales.goods @ side.cost
            frames.append(by_bundle(side.table, sales.counts, columns, inside, self._economy.table))
        table = self._economy.table
        keys = [*table.roles.submarket, "bundle"]
        frame = pd.concat(frames)[keys].drop_duplicates()
        for one_side in frames:
            frame = frame.merge(one_side, "left", keys)
        market = frame.set_index(list(table.roles.market)).index
        solved = self._outcome.converged[table.markets.labels.get_indexer(market)]
        negative = (frame["price_new"] < 0).sum()
        if negative:
            self.notes.warn(
                "negative-bundle-prices",
                f"The new price of {counted(negative, 'bundle')} is negative, because it keeps a fixed discount.",
            )
        frame = frame.assign(share=frame["share"].fillna(0), share_new=frame["share_new"].fillna(0).where(solved))
        return frame[[*keys, "price", "price_new", "share", "share_new", "cost", "cost_new"]]

    @cached_property
    def groups(self) -> pd.DataFrame:
        """By market and household group, per consumer: surplus, expenditure, profit, and `compensating_variation`.

        That is the payment that would make up for the change, so it is positive for a loss.
        """
        chosen, columns = effects.by_submarket(self._outcome, self._policy)
        frame = pd.DataFrame(columns, self._economy.table.submarkets.labels[chosen])
        for name in ("compensating_variation", "expenditure_change", "profit_change"):
            frame = frame.assign(**self._interval(name))
        return frame

    def total(self, amount: Any, by: Any = None, *, overall: bool = False) -> pd.DataFrame:
        """By market, how much of a per-unit `amount`, such as sugar, is bought: `total` and `total_new`.

        Args:
            amount: A number, a column name, or a series on the data's index. With `data=`, use a column of both tables.
            by: Columns that divide each market further, such as the household group. `"basket"` divides it into single
                units and larger baskets. Without that, a counterfactual that has intervals adds one for the change.
            overall: Add up the solved markets, into one row, or one for each level of `by`.
        """
        require_choice("overall", overall, bool)
        return breakdown.totals(self._outcome, self._policy, self._spread, amount, by, overall)

    def effects_by(self, by: Any) -> pd.DataFrame:
        """The effects on price, quantity and profit for each level of a column or a list, with any intervals.

        A price is that of a single unit, weighted by the units sold before. Where `by` is a trait of whole markets,
        such as the region, consumer surplus is divided too.
        """
        return breakdown.effects_by(self._outcome, self._policy, self._spread, by)

    def distribution(self) -> pd.DataFrame:
        """For each group of firms, how the changes in price are spread over the units that were sold before.

        The columns from `min` to `max` are quantiles of the change, in percent. `above_1`, `above_5` and `above_10` are
        the fractions of units whose price rises by more than so many percent. If merging firms meet in only some of
        their markets, the first row is for those.
        """
        return self._price_changes.distribution()

    def worst(self, n: int = 10) -> pd.DataFrame:
        """The `n` solved markets in which consumers lose most, or where surplus has no measure, prices rise most.

        It has their `consumer_surplus_change`, with any interval, the change in the mean price as `price_percent`, and
        the HHI. After a merger, `parties_meet` says whether several of the merging firms sold there.
        """
        count = require_count("n", n, 1)
        markets = self._policy.scope.markets
        figures = {
            "consumer_surplus_change": self.markets["consumer_surplus_new"] - self.markets["consumer_surplus"],
            **self._interval("consumer_surplus_change"),
            "price_percent": self._price_changes.by_market(len(self._outcome.converged))[markets],
        }
        table = pd.DataFrame(figures).join(self.markets[["hhi", "hhi_new"]])
        if self._policy.owners.merging.any():
            table["parties_meet"] = where_parties_meet(self._outcome, self._policy)[markets]
        solved = table[self.markets["converged"]]
        return solved.sort_values(["consumer_surplus_change", "price_percent"], ascending=[True, False]).head(count)

    @cached_property
    def _price_changes(self) -> PriceChanges:
        return PriceChanges.of(self._outcome, self._policy)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The summary's figures: `before`, `after`, `change` and `percent`, with any 95% intervals."""
        table = effects.effects(self._outcome, self._policy)
        if self._spread is not None and not isinstance(self._spread, OverSet):
            table["change_se"] = self._spread.errors(itemgetter("change"))
        return table.assign(**self._interval("change"), **self._interval("percent"))

    def summary(
        self, *, keep: Any = None, drop: Any = None, digits: int | None = None, title: str | None = None
    ) -> Summary:
        """The effects on prices, quantities, profit and welfare. The arguments are those of a fit's `summary`."""
        shown = Shown.read("Counterfactual", keep=keep, drop=drop, digits=digits, title=title)
        table = self.effects if self._policy.products.taxed else self.effects.drop("tax revenue", level=0)
        facts = {"Change": self.description, "Demand": self.demand}
        if self.assumed:
            facts["Assuming"] = self.assumed
        facts |= policy_summary.facts_of(self._outcome, self._policy, self._price_changes)
        if self._spread is not None:
            facts["Intervals"] = self._spread.method
        return policy_summary.summary(table, facts, self.notes, self._economy.family.money_unit, shown)

    def plot(self, ax: Any = None, *, kind: PolicyPlotKind = "firms") -> Any:
        """Each firm's mean price change, with any interval, on matplotlib axes.

        `kind="distribution"` gives a histogram of the price changes in the first row of `distribution()`.
        """
        from bundlereg.report import plots

        require_choice("kind", kind, PolicyPlotKind)
        if kind == "distribution":
            return plots.price_distribution(*self._leading_changes(), ax)
        return plots.price_changes(self._changes_by_firm(), ax)

    def _leading_changes(self) -> tuple[pd.Series, pd.Series, str]:
        """The changes in percent and the units of the first group of firms, and its name. R plots these too."""
        changes = self._price_changes
        title, goods = next(iter(changes.groups.items()))
        return pd.Series(changes.percent[goods]), pd.Series(changes.units[goods]), title

    def _changes_by_firm(self) -> pd.DataFrame:
        """By firm, the change in `percent` with any interval, its `group`, and if it is `shown`. R plots it too."""
        policy = self._policy
        table = (
            effects.price_changes_by_firm(self._outcome, policy)
            .to_frame("percent")
            .assign(**self._interval("firm_percent"))
        )
        group = pd.Series("other firms", policy.owners.firms)
        for name, firms in effects.groups_of_firms(policy).items():
            group[firms] = name
        table = table.assign(group=group).dropna(subset="percent").rename_axis("firm")
        is_concerned = table["group"] != "other firms"
        sizes = table["percent"].abs()
        is_leading_rival = sizes.mask(is_concerned).rank(ascending=False, method="first") <= _FEWEST_RIVALS
        is_visible = sizes > _VISIBLE * sizes.max()
        return table.assign(shown=is_concerned | is_leading_rival | is_visible | (not is_concerned.any()))

    def _percent_errors(self) -> Floats:
        """The standard errors of the effects in percent. A level moves with its change, so `change_se` will not do."""
        if self._spread is None or isinstance(self._spread, OverSet):
            return np.full(len(self.effects), np.nan)
        return self._spread.errors(itemgetter("percent"))

    def _interval(self, name: str) -> dict[str, Floats]:
        """The columns with the two ends of a figure's interval, or no columns if it has none."""
        if self._spread is None or not self._spread.has(name):
            return {}
        lower, upper = self._spread.ends(itemgetter(name))
        return {f"{name}_lower": lower, f"{name}_upper": upper}


def _question_about(table: pd.DataFrame, replay: Replay, has_markets: bool) -> Question:
    """A policy as a question about the fit. `table` has its effects at the estimate."""
    measure = table.index.get_level_values(0)
    is_price_or_surplus = measure.isin(["price", "consumer surplus"])
    is_quantity = measure == "quantity"
    lesser: dict[str, Figures] = {"total quantities": lambda answer: answer["change"][is_quantity]}
    if has_markets:
        lesser["single markets and products"] = itemgetter("consumer_surplus_change")
    sizes = np.abs(np.concatenate([table["change"], table["percent"]]))
    levels = np.abs(np.concatenate([table["before"], np.full(len(table), 100)]))
    return Question(
        economy=replay.economy,
        at=replay,
        reads="demand" if replay.policy.scope.new is None else "anything",
        headline=lambda answer: np.concatenate([answer["change"], answer["percent"]]),
        negligible=_IMMATERIAL * sizes + SOLVER_NOISE * levels,
        totals=lambda answer: answer["change"][is_price_or_surplus],
        lesser=lesser,
    )
