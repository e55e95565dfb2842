"""Plots. Each draws on the axes that it is given, or on new ones, and returns them. A `Plot` lays out the text."""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, unknown
from bundlereg.report.figure.plot import Plot, inches_for

_ACCENT = "#1f5fa8"
_MUTED = "#a9b1ba"
#: The colour of each group of firms, in the order in which the groups are drawn.
_GROUPS = {
    "merging firms": _ACCENT,
    "firms concerned": _ACCENT,
    "other firms concerned": "#d98a2b",
    "other firms": _MUTED,
}
# These limits keep a plot legible, and are a matter of taste. Lengths in the functions below are in inches.
#: The most bars in a plot of price changes.
_MOST_FIRMS = 25
#: A heat map of up to this many products has the number written in each cell, if there is room.
_MOST_WITH_NUMBERS = 12
#: A new figure grows with its rows up to this many, which fill a page.
_MOST_ROWS = 40


def price_changes(table: pd.DataFrame, ax: Any) -> Any:
    """Bars of `percent` by firm, coloured by `group`: those concerned, then the others that move most."""
    firms = len(table)
    table = table[table["shown"]]
    rank = table["group"].map(list(_GROUPS).index)
    table = table.iloc[np.lexsort([-table["percent"].abs(), rank])[:_MOST_FIRMS]]
    plot = _rows(ax, list(table.index), xlabel="Change in mean price (%)", ylabel="Former owner", first_of=firms)
    ax = plot.ax

    percent = table["percent"]
    entries = {}
    for label, colour in _GROUPS.items():
        rows = (table["group"] == label).to_numpy()
        if rows.any():
            entries[label] = ax.barh(np.flatnonzero(rows), percent[rows], color=colour, label=label)
    if "firm_percent_lower" in table:
        lower = table["firm_percent_lower"]
        upper = table["firm_percent_upper"]
        label = "95% interval"
        entries[label] = ax.hlines(range(len(table)), lower, upper, color="black", linewidth=1, label=label)
    else:
        numbers = []
        for bars in entries.values():
            values = [_number(value, percent.abs().max()) for value in bars.datavalues]
            numbers += ax.bar_label(bars, values, padding=3, size="small")
        plot.annotations(numbers, widen=True)
    ax.use_sticky_edges = not (percent < 0).any()  # or the number of a tiny fall would lie outside the axes
    if len(entries) > 1:
        plot.legend(entries)
    return plot.finish()


def price_distribution(percent: pd.Series, units: pd.Series, firms: str, ax: Any) -> Any:
    """A histogram of some `firms`' changes in price, by the `units` sold before."""
    plot = Plot(ax, xlabel=f"Change in price (%): {firms}", ylabel="Units sold before (%)")
    if units.sum() > 0:
        plot.ax.hist(percent, bins=_bins(len(percent)), weights=100 * units / units.sum(), color=_ACCENT)
    return plot.finish()


def estimates(
    params: pd.Series, intervals: pd.DataFrame, marks: dict[str, str], names: Any, alpha: float, ax: Any
) -> Any:
    """A parameter with one of the `marks` shows that word in place of its point and interval."""
    names = as_list(names) or [name for name in params.index if name != "Intercept"] or ["Intercept"]
    for name in names:
        if name not in params:
            raise DataError(unknown("parameter", name, params.index))
    plot = _rows(ax, names, xlabel=f"Estimate and {100 * (1 - alpha):g}% interval")
    ax = plot.ax
    shown = intervals.assign(estimate=params).loc[names]
    shown.loc[shown.index.isin(marks)] = np.nan
    ax.hlines(range(len(names)), shown[0], shown[1], color=_ACCENT)
    ax.plot(shown["estimate"], range(len(names)), "o", color=_ACCENT, markersize=4 if len(names) <= _MOST_ROWS else 2)
    _write_in_rows(plot, {row: marks[name] for row, name in enumerate(names) if name in marks})
    return plot.finish()


def variants(values: pd.Series, has_warned: pd.Series, has_failed: pd.Series, ax: Any) -> Any:
    """A figure by variant of a fit, against a line at the first. A fit that warned is hollow."""
    plot = _rows(ax, list(values.index), xlabel=str(values.name), line_at=values.iloc[0])
    ax = plot.ax
    entries = {}
    for label, face, rows in (("no warning", _ACCENT, ~has_warned), ("with a warning", "white", has_warned)):
        (entries[label],) = ax.plot(values[rows], np.flatnonzero(rows), "o", color=_ACCENT, markerfacecolor=face)
    _write_in_rows(plot, dict.fromkeys(np.flatnonzero(has_failed).tolist(), "failed"))
    if has_warned.any():
        plot.legend(entries)
    return plot.finish()


def band(mapping: pd.DataFrame, column: str, alpha: float, ax: Any) -> Any:
    """FIL's nesting parameter against proximity, within its pointwise interval."""
    plot = Plot(ax, xlabel=f"Proximity in {column} (1 is identical)", ylabel="Nesting parameter of a pair")
    ax = plot.ax
    label = f"{100 * (1 - alpha):g}% pointwise interval"
    interval = ax.fill_between(
        mapping.index, mapping["lower"], mapping["upper"], color=_ACCENT, alpha=0.18, linewidth=0, label=label
    )
    (line,) = ax.plot(mapping.index, mapping["mu"], color=_ACCENT, label="estimate")
    ax.axhline(0, color="black", linewidth=0.7)
    ax.set_xlim(0, 1)
    plot.legend({"estimate": line, label: interval})
    return plot.finish()


def histogram(elasticities: pd.Series, ax: Any) -> Any:
    plot = Plot(ax, xlabel="Own-price elasticity", ylabel="Products")
    plot.ax.hist(elasticities.dropna(), bins=_bins(elasticities.count()), color=_ACCENT)
    plot.ax.yaxis.get_major_locator().set_params(integer=True)
    return plot.finish()


def heat_map(elasticities: pd.DataFrame, ax: Any) -> Any:
    """Cross elasticities in colour. The own ones are far larger, so they are grey and do not set the scale."""
    names = list(elasticities.index)
    side = min(6.5, 2.8 + 0.25 * len(names))
    margin = inches_for(names)
    are_upright = margin > side / len(names)  # the names under the map, which then need room of their own
    height = side + 0.7 + (margin if are_upright else 0)
    plot = Plot(ax, xlabel="Price of", ylabel="Quantity of", width=side + margin + 1.6, height=height)
    ax = plot.ax

    values = elasticities.to_numpy()
    is_own = np.eye(len(names), dtype=bool)
    cross = np.where(is_own, np.nan, values)
    limit = np.abs(np.nan_to_num(cross)).max() or 1
    ax.imshow(np.where(is_own, 0.25, np.nan), cmap="Greys", vmin=0, vmax=1, aspect="auto")
    image = ax.imshow(cross, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
    plot.rows(names)
    plot.columns(names)

    has_complements = (cross < 0).any()
    title = "Cross elasticity (negative for complements)" if has_complements else "Cross elasticity"
    bar = plot.colour_bar(image, title)
    if not has_complements:
        bar.ax.set_ylim(0, limit)

    if len(names) <= _MOST_WITH_NUMBERS:
        numbers = []
        for (row, column), value in np.ndenumerate(values):
            is_dark = abs(cross[row, column]) > 0.6 * limit
            colour = "white" if is_dark else "black"
            number = _number(value, abs(value) if row == column else limit)
            numbers.append(ax.text(column, row, number, ha="center", va="center", color=colour, size="small"))
        plot.annotations(numbers)
    return plot.finish()


def _bins(count: int) -> int:
    return int(np.clip(2 * np.sqrt(count), 5, 40))


def _write_in_rows(plot: Plot, words: dict[int, str]) -> None:
    """A word in place of the point, in some rows."""
    ax = plot.ax
    over_the_line = {"facecolor": ax.get_facecolor(), "linewidth": 0, "pad": 0}
    style = {"transform": ax.get_yaxis_transform(), "va": "center", "style": "italic", "bbox": over_the_line}
    plot.annotations([ax.text(0.02, row, word, **style) for row, word in words.items()], essential=True)


def _rows(
    ax: Any, names: list[Any], *, xlabel: str, ylabel: str = "", first_of: int | None = None, line_at: float = 0
) -> Plot:
    """A plot with a row for each name, and a vertical line. A new figure grows to hold the names."""
    height = 1.6 + 0.22 * min(len(names), _MOST_ROWS)
    plot = Plot(ax, xlabel=xlabel, ylabel=ylabel, width=5.6 + inches_for(names), height=height)
    plot.rows(names, first_of=first_of)
    plot.ax.axvline(line_at, color="black", linewidth=0.7)
    return plot


def _number(value: float, largest: float) -> str:
    """With two decimals, or up to four if the `largest` number of its kind needs them to show two digits."""
    if np.isnan(value):
        return ""
    decimals = 2 + sum(0 < largest < bound for bound in (0.1, 0.01))
    return f"{value:z.{decimals}f}"
