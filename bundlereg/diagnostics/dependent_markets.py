"""Whether a bootstrap of markets misses shocks that several markets share, as stores share those of a week.

An estimate's error is about the sum of the rows' influences on it. If only some groups of rows are independent, its
variance is the sum of the groups' squared totals. That sum is compared between the markets and other groupings.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.reliability import BEYOND_CHANCE, FEWEST_TO_COMPARE, MATERIAL
from bundlereg.inference.draws import FEWEST_TO_RESAMPLE
from bundlereg.notes import Finding, Remedy
from bundlereg.sample import Sample

#: So many pairs of rows show of most columns that they vary within markets, without reading them whole.
FIRST_ROWS = 2000
#: Ratios are compared to so many digits, so that of two columns with the same groups the first is named.
RATIO_DIGITS = 6


class Inflation(NamedTuple):
    """To cluster by a `column` too multiplies the error of a `parameter` by a `ratio`."""

    column: str
    parameter: str
    ratio: float


def review(sample: Sample, influences: dict[str, Floats]) -> Finding | None:
    """Whether some grouping raises an error, and if so the one or two ways in which to cluster.

    The first way is a grouping of whole markets, or else the markets. The second is one that matters beside the first.
    """
    markets = sample.rows_by_market
    if markets.count < FEWEST_TO_COMPARE:
        return None
    of_markets = _groupings_of_markets(sample)
    first = _greatest(influences, markets, of_markets)
    first_way = markets if first is None else of_markets[first.column]

    others = {column: groups for column, groups in of_markets.items() if first and _cross(groups, first_way)}
    if sample.table.has_products:
        others[sample.table.roles.product] = Groups.of(sample.table.products.codes[sample.design.used])
    if first is not None:
        others = {column: groups for column, groups in others.items() if _can_be_resampled(groups)}
    second = _greatest(influences, first_way, others)

    inflations = [inflation for inflation in (first, second) if inflation is not None]
    if not inflations:
        return None
    ways = [inflation.column for inflation in inflations]
    if first is None:
        ways.insert(0, "market")
    remedy = Remedy("fit", cluster=ways if len(ways) > 1 else ways[0])
    ratios = [f"of {name} is {ratio:.1f} times as large when clustered by {way}" for way, name, ratio in inflations]
    return Finding(
        f"The standard error {', and then that '.join(ratios)}, so markets are not independent and these intervals "
        f"are too narrow. Use {remedy}.",
        remedy,
    )


def _greatest(influences: dict[str, Floats], base: Groups, groupings: dict[str, Groups]) -> Inflation | None:
    """The grouping that adds most to an error that is clustered by `base`. Those with groups enough come first."""
    inflations = []
    for column, groups in groupings.items():
        if groups.count >= FEWEST_TO_COMPARE:
            inflations += [Inflation(column, name, _ratio(part, base, groups)) for name, part in influences.items()]
    material = [inflation for inflation in inflations if inflation.ratio > 1 + MATERIAL]
    usable = [inflation for inflation in material if _can_be_resampled(groupings[inflation.column])]
    return max(usable or material, key=lambda inflation: round(inflation.ratio, RATIO_DIGITS), default=None)


def _ratio(influence: Floats, base: Groups, groups: Groups) -> float:
    """The error when clustered by both groupings, over that by `base` alone. It is one if chance could explain it.

    With V the variance when clustered by a grouping, that by both is V(base) + V(groups) - V(their intersections).
    """
    intersections = Groups.of(base.codes, groups.codes)
    by_base = np.sum(base.sum(influence) ** 2)
    by_groups = np.sum(groups.sum(influence) ** 2)
    squares = intersections.sum(influence) ** 2
    if not by_base or not squares.any():
        return 1.0
    # By chance, a clustered error varies by 1 / sqrt(2 G) of itself. A few groups can hold nearly all of the influence,
    # as products that sell well do, so G counts the groups by their variances.
    variances = np.bincount(groups.codes[intersections.first], squares)
    effective_count = variances.sum() ** 2 / np.sum(variances**2)
    chance = BEYOND_CHANCE / np.sqrt(2 * effective_count)
    if np.sqrt(by_groups / squares.sum()) <= 1 + chance:
        return 1.0
    return float(np.sqrt((by_base + by_groups - squares.sum()) / by_base))


def _can_be_resampled(groups: Groups) -> bool:
    return round(groups.effective_count) >= FEWEST_TO_RESAMPLE


def _groupings_of_markets(sample: Sample) -> dict[str, Groups]:
    """By column, each grouping of whole markets, such as by week or by store."""
    table = sample.table
    used = sample.design.used
    markets = sample.rows_by_market
    rows = np.flatnonzero(used)
    first_of_market = rows[markets.first][markets.codes]
    some_rows = np.append(rows[:FIRST_ROWS], first_of_market[:FIRST_ROWS])
    groupings = {}
    for column in dict.fromkeys([*table.roles.market, *table.columns.names]):
        values = table.columns.frame[column]
        if values.ndim > 1:  # several columns have this name
            continue
        try:
            own, of_first = np.split(pd.factorize(values.iloc[some_rows])[0], 2)
            if not np.array_equal(own, of_first):
                continue
            codes = pd.factorize(values)[0]
        except (TypeError, NotImplementedError):  # cells that are no labels, such as lists
            continue
        if (codes[rows] >= 0).all() and np.array_equal(codes[rows], codes[first_of_market]):
            groupings[column] = Groups.of(codes[rows])
    return {column: groups for column, groups in groupings.items() if groups.count < markets.count}


def _cross(one: Groups, other: Groups) -> bool:
    """Whether neither grouping lies within the other, as weeks lie within years."""
    return Groups.of(one.codes, other.codes).count > max(one.count, other.count)
