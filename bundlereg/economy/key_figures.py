"""The five figures by which an economist first judges a fit: elasticities, diversion, markups and costs.

With Q_j the units of row j, and all prices of its product rising by one proportion,

    own elasticity    = (dQ_j / d ln p_j) / Q_j,
    outside diversion = (sum over k of dQ_k / d ln p_j) / (dQ_j / d ln p_j),
    markup            = (price - cost) / price.

Each figure is a median or a fraction over the rows that have it, so a few odd rows move none.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.economy import soundness, substitution
from bundlereg.economy.economy import Economy
from bundlereg.errors import BundleRegError

NAMES = ("median own elasticity", "inelastic", "median outside diversion", "median markup", "negative costs")


@dataclass(frozen=True)
class Effort:
    """A bound on work: about so many `rows`, in markets whose working arrays hold at most so many `floats` in all."""

    rows: int
    floats: int


#: What every fit spends on a first look, which is a few milliseconds.
GLANCE = Effort(rows=500, floats=2**19)
#: What a summary or a warning spends, which is under a second. It covers all the markets of most data.
CLOSE_LOOK = Effort(rows=200_000, floats=2**23)


def key_figures(economy: Economy, markets: Ints) -> pd.Series:
    """The figures in some markets. One is missing where the method that gives its rows would refuse."""
    unknown: Floats = np.zeros(0)
    elasticity = diversion = markup = cost = unknown
    with suppress(BundleRegError), np.errstate(all="ignore"):
        soundness.require_price(economy)
        elasticity, diversion = map(_known, substitution.own_price_responses(economy, markets))
        markup, cost = map(_known, _markups_and_costs(economy, markets))
    figures = [
        _median(elasticity),
        _fraction(elasticity > -1),
        _median(diversion),
        _median(markup),
        _fraction(cost < 0),
    ]
    return pd.Series(figures, NAMES, name="economics")


def _markups_and_costs(economy: Economy, markets: Ints) -> tuple[Floats, Floats]:
    """By row, under the economy's account of prices."""
    goods = economy.system.goods
    economy.family.require_well_defined(economy.params, economy.system, markets)
    base = economy.priced(markets, second_order=False)[0]
    soundness.require_downward_slope(economy, base)
    margins = np.where(goods.unsold, np.nan, base.margins)
    return (margins / goods.price)[goods.of_row], (goods.price - margins)[goods.of_row]


def _known(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _median(values: Floats) -> float:
    return float(np.median(values)) if len(values) else np.nan


def _fraction(holds: Mask) -> float:
    return float(holds.mean()) if len(holds) else np.nan


@dataclass(frozen=True)
class Judged:
    """The key `figures` in some of the markets, which serve where all of them would take too long."""

    figures: pd.Series
    markets: Ints
    all_markets: int

    @classmethod
    def within(cls, economy: Economy, effort: Effort) -> "Judged":
        """In as many markets as the `effort` allows. That is none if a market is too large for it."""
        markets = economy.table.markets.groups
        count = min(markets.count, max(1, effort.rows * markets.count // len(economy.table)))
        with suppress(BundleRegError), np.errstate(all="ignore"):
            count = min(count, effort.floats // max(1, int(economy.system.footprint().max())))
        chosen = _spread(economy, count)
        return cls(key_figures(economy, chosen) if count else pd.Series(np.nan, NAMES), chosen, markets.count)

    @property
    def where(self) -> str:
        """The end of a sentence on the figures, unless they are those of all markets."""
        count = len(self.markets)
        return "" if count == self.all_markets else f" (in {count:,} of {self.all_markets:,} markets)"


def _spread(economy: Economy, count: int) -> Ints:
    """So many markets, at equal steps from the cheapest to the dearest.

    They are ranked by their highest price, and then their largest and smallest shares. Those depend neither on the
    order of the rows nor on any label, not even through rounding.
    """
    markets = economy.table.markets.groups
    if count in (0, markets.count):
        return np.arange(count)
    share = economy.sample.share
    keys = np.full((3, markets.count), -np.inf)
    for highest, values in zip(keys, (-share, share, economy.table.price)):
        np.fmax.at(highest, markets.codes, values)  # which passes over missing values
    ranked = np.lexsort(keys)  # by the last key first
    middles = (2 * np.arange(count) + 1) * markets.count // (2 * count)
    return np.sort(ranked[middles])
