"""The half-panel jackknife (Dhaene and Jochmans 2015), against the bias from many small cells.

Noise in a cell's mean of xi is correlated with noise in its mean of an endogenous term. That biases the estimate by an
amount which is inversely proportional to the rows in a cell. With the same cells and half of the clusters, the bias
doubles. So

    bias = mean of the estimates on two halves - the estimate.

The halves are drawn at random, so that every cell loses half of its rows. Several splits are averaged.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.estimators.interface import Refit

#: One split adds noise of its own to the estimate. The mean of this many adds half as much.
SPLITS = 4
#: The splits are always the same, so that the estimate is a function of the data alone.
SEED = 0
#: Each half needs two units.
FEWEST_UNITS = 4


def units_to_split(ways: Sequence[Groups], markets: Groups, kinds: Groups) -> Groups:
    """The coarsest of the clusters, the markets and the rows whose halves thin the cells.

    The more rows share a shock, the more it biases, so coarse units show the most. But where each kind of row lies
    within one unit, as a product's rows lie within its cluster, a half would keep some cells whole and lose the rest.
    """
    for units in [*sorted(ways, key=lambda way: way.count), markets]:
        keeps_cells_whole = kinds.is_constant(units.codes)
        if units.count >= FEWEST_UNITS and not keeps_cells_whole:
            return units
    rows = len(markets.codes)
    return Groups(np.arange(rows), rows)


def split(units: Groups, shares: Floats, prices: Floats) -> list[Ints]:
    """By row, one for a half of the units and zero for the rest. Each half is followed by its complement.

    Units are ranked by their shares and prices before they are shuffled, so that labels and order do not matter.
    """
    totals = [units.sum(values).astype(np.float32) for values in (prices, shares)]  # rounding must not break a tie
    ranked = np.lexsort(totals)
    generator = np.random.default_rng(SEED)
    rows: list[Ints] = []
    for _ in range(SPLITS):
        is_first = np.zeros(units.count, np.intp)
        is_first[generator.permutation(ranked)[: units.count // 2]] = 1
        rows += [is_first[units.codes], 1 - is_first[units.codes]]
    return rows


def bias(whole: pd.Series, on_rows: Callable[[Ints], Refit], halves: list[Ints], counts: Ints | int = 1) -> pd.Series:
    """The bias of the estimate on the `whole` sample, whose rows have these `counts`.

    It is zero for a parameter that some half does not identify.
    """
    refits = [on_rows(half * counts) for half in halves]
    on_halves = np.mean([np.where(refit.identified, refit.params, np.nan) for refit in refits], axis=0)
    return (on_halves - whole).fillna(0.0)
