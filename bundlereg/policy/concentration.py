"""The Herfindahl-Hirschman index of each market, also where its shares are estimated from counts."""

import numpy as np

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.interface import Goods

#: The HHI of a monopoly, since shares are by convention in percent.
MONOPOLY_HHI = 1e4


def units_variance(table: Table, goods: Goods, share: Floats, share_doubt: Floats) -> Floats:
    """By good, the variance of its units that comes from doubt about each row's `share`."""
    by_row = share_doubt * np.nan_to_num(share * table.consumers) ** 2
    return sum_by(goods.of_row, by_row, len(goods.row))


def hhi(markets: Groups, firm: Ints, units: Floats, variance: Floats) -> Floats:
    """By market, 10,000 * H, where H is the sum over firms of s_f^2, and s_f is a firm's part of all Q units.

    The arguments are by good. H is convex, so where the units are in doubt it is too low at their means. With V_f the
    `variance` of a firm's units and V that of Q, its own mean is

        H + sum of V_f (1 - 4 s_f + 3 H) / (Q^2 + V).

    That is exact for a Dirichlet law, and holds to second order for any independent units.
    """
    firms = Groups.of(markets.codes, firm)
    firms_by_market = Groups(markets.codes[firms.first], markets.count)
    firm_units = firms.sum(units)
    market_units = firms_by_market.sum(firm_units)
    market_units = np.where(market_units > 0, market_units, 1)
    firm_share = firm_units / market_units[firms_by_market.codes]
    at_means = firms_by_market.sum(firm_share**2)

    firm_variance = firms.sum(variance)
    curvature = 1 - 4 * firm_share + 3 * at_means[firms_by_market.codes]
    mean_square_of_units = market_units**2 + firms_by_market.sum(firm_variance)
    from_doubt = firms_by_market.sum(firm_variance * curvature) / mean_square_of_units
    return MONOPOLY_HHI * (at_means + from_doubt)
