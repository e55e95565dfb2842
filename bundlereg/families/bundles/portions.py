"""Markets whose categories differ in size, as in section 6.2 of Wang (2021).

A row's *portion* is the size of its category relative to that of the market, which is its largest category's.
"""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.table import Table
from bundlereg.families.lineup import Lineup
from bundlereg.formula.price import PriceColumns

#: Market sizes whose relative difference is below this differ only by rounding.
_SAME_SIZE = 1e-9
#: The same for the slopes of a price term.
_SAME_SLOPE = 1e-10


def if_unequal(table: Table) -> Floats | None:
    """The portions, or None if all are one."""
    portion = _portion(table)
    return None if np.allclose(portion, 1, rtol=_SAME_SIZE) else portion


def leave_no_value_of_money(table: Table, price_columns: list[PriceColumns]) -> bool:
    """Whether categories differ in size but share one price slope.

    One choice is then more units in one category than in another, and costs more at the same price. Yet that price
    takes the same utility from both, so a consumer has no single value of money.
    """
    if if_unequal(table) is None or not all(terms.linear for terms in price_columns):
        return False
    markets = table.markets.groups
    slopes = np.hstack([terms.slopes_if_defined(table.price) for terms in price_columns])
    first_in_market = slopes[markets.first][markets.codes]
    has_gap = np.isnan(slopes + first_in_market)
    return bool((np.isclose(slopes, first_in_market, rtol=_SAME_SLOPE, atol=0) | has_gap).all())


def reference(fitted: Table, lineup: Lineup) -> Floats:
    """By row of the lineup, the portion of the category in which its market's surplus is valued.

    That is the largest of the `fitted` table, whose portion is one. A changed table may have lost that category, or
    gained a larger one. Its surplus stays in the old unit, through the largest category that both tables have.
    """
    markets = lineup.table.markets.groups
    old_portion = np.where(lineup.origin >= 0, _portion(fitted)[lineup.origin], 0)
    by_market_then_portion = np.lexsort([old_portion, markets.codes])
    largest = by_market_then_portion[np.cumsum(markets.sizes) - 1]
    is_shared = old_portion[largest] > 0
    ratio = np.ones(markets.count)
    ratio[is_shared] = _portion(lineup.table)[largest[is_shared]] / old_portion[largest[is_shared]]
    return ratio[markets.codes]


def _portion(table: Table) -> Floats:
    return table.consumers / table.market_size[table.markets.codes]
