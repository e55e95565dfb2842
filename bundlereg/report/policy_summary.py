"""A counterfactual's summary: its table of effects, and the facts on where the change bites."""

import pandas as pd

from bundlereg.errors import counted, percent
from bundlereg.notes import Notes
from bundlereg.policy import effects, limits
from bundlereg.policy.change import Policy
from bundlereg.policy.incidence import WHERE_THEY_MEET, PriceChanges, where_parties_meet
from bundlereg.policy.outcome import Outcome
from bundlereg.report import rounding
from bundlereg.report.rows import Shown
from bundlereg.report.summary import ForPaper, Summary

#: A total of this size is hard to read with the decimals of a price, and makes the table too wide for a page.
_VAST = 100_000


def summary(table: pd.DataFrame, facts: dict[str, str], notes: Notes, unit: str, shown: Shown) -> Summary:
    """`table` has the effects, with any intervals, and `unit` says what their totals refer to."""
    facts = notes.state(first=2) | facts  # the legend is note 1
    table = shown.rows(table.set_axis(row_titles(table)))
    changes = table.filter(regex="^change(_lower|_upper)?$")
    is_rounding_error = changes.abs().lt(rounding.ROUNDING_ERROR * table["before"].abs(), axis=0)
    changes = changes.mask(is_rounding_error, 0)
    # A change is read against its level, so it needs no finer digit than the level's fourth.
    levels = table[["before", "after"]]
    changes = _rounded_by_size(changes, levels, table["before"].abs() / 100, shown.digits)
    percents = rounding.percentages(table.filter(regex="^percent"), sign="+", digits=shown.digits)
    figures = _rounded_by_size(levels, levels, None, shown.digits)
    figures["change"] = changes["change"]
    figures["%"] = percents["percent"]
    legend = f"Prices are means weighted by units sold before. HHI is a mean over markets; the rest are sums, {unit}."
    for_paper = ForPaper(facts_in_note=True)
    if "change_lower" in table:
        figures["95% for change"] = rounding.intervals(changes["change_lower"], changes["change_upper"])
        figures["95% for %"] = rounding.intervals(percents["percent_lower"], percents["percent_upper"])
        for_paper = ForPaper(
            facts_in_note=True,
            beneath={"change": "95% for change", "%": "95% for %"},
            notes={legend: f"{legend} 95% intervals are in square brackets."},
        )
    return Summary(shown.title, facts, [figures], [legend, *notes], _for_paper=for_paper)


def _rounded_by_size(
    figures: pd.DataFrame, levels: pd.DataFrame, errors: pd.Series | None, digits: int | None
) -> pd.DataFrame:
    """Beside vast totals, the rows whose `levels` run to thousands are rounded apart from those such as prices."""
    sizes = levels.abs().max(axis=1)
    is_large = (sizes >= 10 ** (rounding.FIGURES - 1)) & (sizes.max() >= _VAST)
    text = pd.DataFrame("", figures.index, figures.columns, dtype=object)
    for rows in (is_large, ~is_large):
        text[rows] = rounding.rounded(figures[rows], None if errors is None else errors[rows], digits=digits)
    return text


def facts_of(outcome: Outcome, policy: Policy, changes: PriceChanges) -> dict[str, str]:
    facts = {"Markets solved": f"{outcome.converged.sum():,} of {len(policy.scope.markets):,}"}
    if policy.owners.merging.any():
        facts["Parties meet"] = _overlap_in_words(outcome, policy, changes)
    if outcome.supply.limits is not None:
        after = outcome.after
        is_sold = after.system.goods.sold & outcome.converged[after.market]
        at_limit = is_sold & limits.binding(outcome.supply.limits, after.price)
        facts["At a limit"] = f"{at_limit.sum():,} of {counted(is_sold.sum(), 'price')}"
    return facts


def row_titles(table: pd.DataFrame) -> pd.Index:
    """A title for each row of `Counterfactual.effects`, such as "price, merging firms"."""
    return pd.Index([measure if firms == effects.ALL else f"{measure}, {firms}" for measure, firms in table.index])


def _overlap_in_words(outcome: Outcome, policy: Policy, changes: PriceChanges) -> str:
    """A mean over all of the parties' markets hides what happens in those that they share."""
    meet = where_parties_meet(outcome, policy)
    words = f"in {meet.sum():,} of {counted(len(policy.scope.markets), 'market')}"
    if WHERE_THEY_MEET not in changes.groups:
        return words
    there = changes.distribution().iloc[0]
    above = f"{percent(there['above_5'])} of their units rise by over 5%"
    return f"{words}, where their median price moves by {there['median']:+z.2f}%, and {above}"
