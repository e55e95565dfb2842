"""`price_floor` and `price_cap`: read by row, and laid out by good."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data import arguments
from bundlereg.demand.interface import Goods
from bundlereg.errors import DataError, counted
from bundlereg.policy.arguments import Arguments
from bundlereg.policy.scope import Scope
from bundlereg.supply.equilibrium import Supply
from bundlereg.supply.limits import Limits

#: A price that is within this part of a limit is at it, up to the price solver's tolerance.
AT_LIMIT = 1e-8


@dataclass(frozen=True)
class UnitLimits:
    """By row of the table afterwards, the limits on the consumer's price of one unit. NaN is no limit."""

    floor: Floats
    cap: Floats

    @classmethod
    def read(cls, scope: Scope, given: Arguments, game: str) -> "UnitLimits":
        floor = np.where(scope.chosen, arguments.numbers(given.price_floor, scope.table, "price_floor"), np.nan)
        cap = np.where(scope.chosen, arguments.numbers(given.price_cap, scope.table, "price_cap"), np.nan)
        limits = cls(floor, cap)
        if (floor > cap).any():
            where = scope.table.columns.where(floor > cap)
            raise DataError(f"`price_floor` is above `price_cap` in {where}. Lower the floor, or raise the cap.")
        if (cap <= 0).any():
            where = scope.table.columns.where(cap <= 0)
            raise DataError(f"`price_cap` is zero or less in {where}. For no cap, leave the value missing.")
        if limits.rows.any() and game == "cournot":
            raise DataError(
                "A floor or a cap limits the prices that firms set, and under Cournot they set quantities. Use "
                "`assuming(game='bertrand')`, or hold prices at the limit with `price=`."
            )
        return limits

    @property
    def rows(self) -> Mask:
        """The rows that have a limit."""
        return ~np.isnan(self.floor) | ~np.isnan(self.cap)

    def on(self, goods: Goods) -> Limits | None:
        """A bundle's limit is the sum of its units'. It has a floor if any of them has one, and a cap if all have."""
        if not self.rows.any():
            return None
        has_floor = goods.total(1.0 * ~np.isnan(self.floor)) > 0
        lacks_cap = goods.total(1.0 * np.isnan(self.cap)) > 0
        return Limits(
            floor=np.where(has_floor, goods.total(np.nan_to_num(self.floor)), -np.inf),
            cap=np.where(lacks_cap, np.inf, goods.total(np.nan_to_num(self.cap))),
        )


def require_held_within(supply: Supply, goods: Goods) -> None:
    if supply.limits is None:
        return
    is_outside = ~np.isclose(supply.limits.imposed_on(supply.start), supply.start, rtol=AT_LIMIT, atol=0)
    count = (is_outside & supply.held & ~goods.absent).sum()
    if count:
        raise DataError(
            f"`price_floor` or `price_cap` rules out {counted(count, 'price')} that `price` or `pack_price` holds. "
            "Give each product or pack a held price or a limit, and not both."
        )


def binding(limits: Limits, prices: Floats) -> Mask:
    """The goods whose prices are at a limit."""
    at_floor = np.isclose(prices, limits.floor, rtol=AT_LIMIT, atol=0)
    at_cap = np.isclose(prices, limits.cap, rtol=AT_LIMIT, atol=0)
    return at_floor | at_cap
