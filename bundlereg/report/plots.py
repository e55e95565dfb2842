"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, plain, unknown
from bundlereg.require import require_extra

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
#: The bars in a plot of price changes.
_MOST_FIRMS = 25
#: The labels on a side of a heat map.
_MOST_LABELS = 40
#: A heat map of up to this many products has the number written in each cell.
_MOST_WITH_NUMBERS = 10
#: The labelled rows in a plot of estimates.
_MOST_ROWS = 60
#: The characters in a label.
_LONGEST_LABEL = 36
#: The rough width of a character, from which the room for labels is reckoned.
_INCHES_PER_CHARACTER = 0.08


def axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    if ax is None:
        ax = require_extra("matplotlib.pyplot", "plot").subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def price_changes(table: pd.DataFrame, ax: Any) -> Any:
    """Bars of `percent` by firm, coloured by `group`: those concerned, then the others that move most."""
    percent = table["percent"]
    rank = table["group"].map(list(_GROUPS).index)
    table = table.iloc[np.lexsort([-percent.abs(), rank])[:_MOST_FIRMS]]
    ax = _rows(ax, table.index)
    shown = table["percent"]
    has_intervals = "firm_percent_lower" in table
    for label, colour in _GROUPS.items():
        rows = (table["group"] == label).to_numpy()
        if rows.any():
            bars = ax.barh(np.flatnonzero(rows), shown[rows], color=colour, label=label)
            if not has_intervals:
                ax.bar_label(bars, [_two_places(value) for value in shown[rows]], padding=3, fontsize="small")
    if has_intervals:
        lower = table["firm_percent_lower"]
        upper = table["firm_percent_upper"]
        ax.hlines(range(len(table)), lower, upper, color="black", linewidth=1, label="95% interval")
    ax.use_sticky_edges = not (shown < 0).any()  # or the label of a tiny fall would lie outside the axes
    ax.margins(x=0.15)
    ax.set_xlabel("Change in mean price (%), by owner before the change")
    if len(ax.containers) > 1 or has_intervals:
        ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, fontsize="small")
    if len(shown) < len(percent):
        ax.set_title(f"{len(shown)} of {len(percent):,} firms", loc="left", fontsize="medium")
    return ax


def estimates(
    params: pd.Series, intervals: pd.DataFrame, marks: dict[str, str], names: Any, alpha: float, ax: Any
) -> Any:
    """A parameter with one of the `marks` shows that word in place of its point and interval."""
    names = as_list(names) or [name for name in params.index if name != "Intercept"] or ["Intercept"]
    for name in names:
        if name not in params:
            raise DataError(unknown("parameter", name, params.index))
    ax = _rows(ax, names)
    shown = intervals.assign(estimate=params).loc[names]
    shown.loc[shown.index.isin(marks)] = np.nan
    ax.hlines(range(len(names)), shown[0], shown[1], color=_ACCENT)
    ax.plot(shown["estimate"], range(len(names)), "o", color=_ACCENT, markersize=4)
    for row, name in enumerate(names):
        if name in marks:
            ax.text(0.02, row, marks[name], transform=ax.get_yaxis_transform(), va="center", style="italic")
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval")
    return ax


def band(mapping: pd.DataFrame, column: str, alpha: float, ax: Any) -> Any:
    """FIL's nesting parameter against proximity, within its pointwise interval."""
    ax = axes(ax)
    label = f"{100 * (1 - alpha):g}% pointwise interval"
    ax.fill_between(
        mapping.index, mapping["lower"], mapping["upper"], color=_ACCENT, alpha=0.18, linewidth=0, label=label
    )
    ax.plot(mapping.index, mapping["mu"], color=_ACCENT, label="estimate")
    ax.axhline(0, color="black", linewidth=0.7)
    ax.set(
        xlabel=f"Proximity in {_labels([column])[0]} (1 is identical)",
        ylabel="Nesting parameter of a pair",
        xlim=(0, 1),
    )
    ax.legend(frameon=False)
    return ax


def histogram(elasticities: pd.Series, ax: Any) -> Any:
    ax = axes(ax)
    bins = int(np.clip(2 * np.sqrt(elasticities.count()), 5, 40))
    ax.hist(elasticities.dropna(), bins=bins, color=_ACCENT)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Own-price elasticity", ylabel="Products")
    return ax


def heat_map(elasticities: pd.DataFrame, ax: Any) -> Any:
    """Cross elasticities in colour. The own ones are far larger, so they are grey and do not set the scale."""
    count = len(elasticities)
    step = math.ceil(count / _MOST_LABELS)
    labels = _labels(elasticities.index)[::step]
    side = min(7.0, 2.8 + 0.25 * count)
    margin = _inches(labels)
    must_rotate = margin > 0.9 * side / len(labels)  # the labels would overlap side by side
    bottom_margin = margin if must_rotate else 0
    ax = axes(ax, width=side + margin + 1.6, height=side + 0.7 + bottom_margin)

    values = elasticities.to_numpy()
    is_own = np.eye(count, dtype=bool)
    cross = np.where(is_own, np.nan, values)
    limit = np.abs(np.nan_to_num(cross)).max() or 1
    ax.imshow(np.where(is_own, 0.25, np.nan), cmap="Greys", vmin=0, vmax=1)
    image = ax.imshow(cross, cmap="RdBu", vmin=-limit, vmax=limit)

    has_complements = (cross < 0).any()
    title = "Cross elasticity (negative for complements)" if has_complements else "Cross elasticity"
    scale = ax.figure.colorbar(image, ax=ax, shrink=0.8, label=title)
    if not has_complements:
        scale.ax.set_ylim(0, limit)

    ticks = range(0, count, step)
    ax.set_xticks(ticks, labels, rotation=90 if must_rotate else 0, fontsize="small")
    ax.set_yticks(ticks, labels, fontsize="small")
    ax.set_xlabel(f"Price of (one in {step} is labelled)" if step > 1 else "Price of")
    ax.set_ylabel("Quantity of")
    if count <= _MOST_WITH_NUMBERS:
        for (row, column), value in np.ndenumerate(values):
            is_dark = abs(cross[row, column]) > 0.6 * limit
            colour = "white" if is_dark else "black"
            ax.text(column, row, _two_places(value), ha="center", va="center", color=colour, size="small")
    return ax


def _rows(ax: Any, names: Any) -> Any:
    """Axes with a row for each name, from the top, and a line at zero. New ones grow to hold the labels."""
    step = max(1, math.ceil(len(names) / _MOST_ROWS))
    labels = _labels(names)[::step]
    ax = axes(ax, width=5.6 + _inches(labels), height=1.4 + 0.24 * len(labels))
    ax.set_yticks(range(0, len(names), step), labels)
    ax.set_ylim(len(names) - 0.4, -0.6)
    if step > 1:
        ax.set_ylabel(f"One in {step} is labelled")
    ax.axvline(0, color="black", linewidth=0.7)
    return ax


def _labels(names: Any) -> list[str]:
    """Names as text. Long ones lose their middle, but no more of it than leaves them distinct."""
    full = [", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in map(plain, names)]
    half = _LONGEST_LABEL // 2
    while True:
        short = [text if len(text) <= 2 * half + 1 else f"{text[:half]}…{text[-half:]}" for text in full]
        if len(set(short)) == len(set(full)):
            return [text.replace("$", r"\$") for text in short]  # two dollar signs would be read as mathematics
        half += 2


def _inches(labels: list[str]) -> float:
    return _INCHES_PER_CHARACTER * max(map(len, labels), default=0)


def _two_places(value: float) -> str:
    return "" if np.isnan(value) else f"{value:z.2f}"
