"""Plots. Each draws on the axes that it is given, or on new ones, and returns them."""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, require_extra, unknown

_ACCENT, _MUTED = "#1f5fa8", "#a9b1ba"
_MOST_LABELS = 40


def axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    if ax is None:
        ax = require_extra("matplotlib.pyplot", "plot").subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def price_changes(percent: pd.Series, concerned: pd.Index, ax: Any) -> Any:
    """Bars by firm: those concerned, then the others that move most."""
    order = percent.abs().sort_values(ascending=False).index
    shown = percent[order[np.argsort(~order.isin(concerned), kind="stable")][:25]]
    ax = axes(ax, height=1.4 + 0.24 * len(shown))
    for label, colour, mine in (("firms concerned", _ACCENT, True), ("other firms", _MUTED, False)):
        if (rows := shown.index.isin(concerned) == mine).any():
            ax.barh(np.flatnonzero(rows), shown[rows], color=colour, label=label)
    _label_rows(ax, shown.index)
    ax.set_xlabel("Change in mean price (%), by owner before the change")
    if len(shown):
        ax.legend(frameon=False)
    if len(shown) < len(percent):
        ax.set_title(f"{len(shown)} of {len(percent):,} firms", loc="left", fontsize="medium")
    return ax


def estimates(params: pd.Series, intervals: pd.DataFrame, names: Any, alpha: float, ax: Any) -> Any:
    names = as_list(names) or [name for name in params.index if name != "Intercept"]
    for name in names:
        if name not in params:
            raise DataError(unknown("parameter", name, params.index))
    ax = axes(ax, height=1.2 + 0.32 * len(names))
    ax.hlines(range(len(names)), intervals.loc[names, 0], intervals.loc[names, 1], color=_ACCENT)
    ax.plot(params[names], range(len(names)), "o", color=_ACCENT, markersize=4)
    _label_rows(ax, names)
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval")
    return ax


def band(mapping: pd.DataFrame, column: str, alpha: float, ax: Any) -> Any:
    ax = axes(ax)
    label = f"{100 * (1 - alpha):g}% pointwise interval"
    ax.fill_between(
        mapping.index, mapping["lower"], mapping["upper"], color=_ACCENT, alpha=0.18, linewidth=0, label=label
    )
    ax.plot(mapping.index, mapping["mu"], color=_ACCENT, label="estimate")
    ax.axhline(0, color="black", linewidth=0.7)
    ax.set(xlabel=f"Proximity in {_text(column)} (1 is identical)", ylabel="Nesting parameter of a pair", xlim=(0, 1))
    ax.legend(frameon=False)
    return ax


def histogram(elasticities: pd.Series, ax: Any) -> Any:
    ax = axes(ax)
    ax.hist(elasticities.dropna(), bins=40, color=_ACCENT)
    ax.set(xlabel="Own-price elasticity", ylabel="Products")
    return ax


def heat_map(elasticities: pd.DataFrame, ax: Any) -> Any:
    """Cross elasticities in colour. The own ones are far larger, so they are grey and do not set the scale."""
    count, values = len(elasticities), elasticities.to_numpy()
    side = min(8.0, 3.5 + 0.2 * count)
    ax = axes(ax, side + 1.4, side)
    cross = np.where(np.eye(count, dtype=bool), np.nan, values)
    limit = np.abs(np.nan_to_num(cross)).max() or 1
    ax.imshow(np.where(np.eye(count), 0.25, np.nan), cmap="Greys", vmin=0, vmax=1)
    image = ax.imshow(cross, cmap="RdBu", vmin=-limit, vmax=limit)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Cross elasticity (negative for complements)")
    ticks = range(0, count, -(-count // _MOST_LABELS))
    labels = [_text(elasticities.index[k]) for k in ticks]
    ax.set_xticks(ticks, labels, rotation=90, fontsize="small")
    ax.set_yticks(ticks, labels, fontsize="small")
    ax.set(xlabel="Price of", ylabel="Quantity of")
    for (row, column), value in np.ndenumerate(values if count <= 10 else values[:0]):
        colour = "white" if abs(cross[row, column]) > 0.6 * limit else "black"
        ax.text(
            column, row, "" if np.isnan(value) else f"{value:.2f}", ha="center", va="center", color=colour, size="small"
        )
    return ax


def _label_rows(ax: Any, labels: Any) -> None:
    ax.set_yticks(range(len(labels)), [_text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.7)


def _text(label: Any) -> str:
    """matplotlib would read two dollar signs as mathematics."""
    return str(label).replace("$", r"\$")
