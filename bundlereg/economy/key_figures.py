"""The five figures by which an economist first judges a fit: elasticities, diversion, markups and costs.

With Q_j the units of row j, and all prices of its product rising by one proportion,

    own elasticity    = (dQ_j / d ln p_j) / Q_j,
    outside diversion = (sum over k of dQ_k / d ln p_j) / (dQ_j / d ln p_j),
    markup            = (price - cost) / price.

Each figure is a median or a fraction over the rows that have it, so a few odd rows move none.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.economy import soundness, substitution
from bundlereg.economy.economy import Economy
from bundlereg.errors import BundleRegError

NAMES = ("median own elasticity", "inelastic", "median outside diversion", "median markup", "negative costs")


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
    base = economy.priced(markets)[0]
    soundness.require_downward_slope(economy, base)
    margins = np.where(goods.unsold, np.nan, base.margins)
    return (margins / goods.price)[goods.of_row], (goods.price - margins)[goods.of_row]


def _known(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _median(values: Floats) -> float:
    return float(np.median(values)) if len(values) else np.nan


def _fraction(holds: Mask) -> float:
    return float(holds.mean()) if len(holds) else np.nan
