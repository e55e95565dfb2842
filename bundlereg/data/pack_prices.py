"""What receipts say of the prices of packs: each one's own mean, or a pooled schedule, and the index that moves them.

The doubt about a price goes into columns of the table of bundles, so that it stays with the table wherever that goes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints
from bundlereg.data.groups import Groups
from bundlereg.data.purchases import Receipts
from bundlereg.data.roles import PACK_INDEX, PACK_NOISE, SCHEDULE_ERROR
from bundlereg.data.schedules import Schedule
from bundlereg.errors import DataError, listing, unknown
from bundlereg.notes import Notes

_IN_MARKET = ["market", "product"]
#: A good is so many units of a product in a market.
GOOD = [*_IN_MARKET, "units"]


@dataclass(frozen=True)
class PackPrices:
    """Two frames with a row for each good."""

    #: The `price` of a unit, and whether that is `imputed` because no purchase of the good shows one.
    per_unit: pd.DataFrame
    #: The columns that say how far the log price may be off.
    errors: pd.DataFrame

    @classmethod
    def own_means(cls, bought: pd.DataFrame) -> "PackPrices":
        """Each good's mean in its market, or else the product's mean there, or else its mean over all markets."""
        goods = _goods(bought)
        own = _mean_price(goods, bought, GOOD)
        price = own.fillna(_mean_price(goods, bought, _IN_MARKET)).fillna(_mean_price(goods, bought, ["product"]))
        return cls(pd.DataFrame({"price": price, "imputed": own.isna()}), _noise_of_means(bought).to_frame(PACK_NOISE))

    @classmethod
    def pooled(cls, receipts: Receipts, outlet: str | None, notes: Notes) -> "PackPrices":
        """The price per unit of a pack is that of the single unit, times exp(d) from the product's `Schedule`.

        A single unit keeps its own mean, since demand is estimated from what its buyers paid. Where it has none, it
        gets the price at which the schedule gives what was spent on the product.
        """
        bought = receipts.bought
        purchases = _with_prices(bought)
        place = purchases.market.to_numpy()
        if outlet is not None:
            place = Groups.of(place, _outlets(receipts, outlet)[purchases.trip]).codes
        purchases = purchases.assign(shelf=place)
        schedules: dict[Any, Schedule] = {code: Schedule.fit(own) for code, own in purchases.groupby("product")}
        _review(schedules, purchases, receipts.products.labels, outlet, notes)

        goods = _goods(bought)
        log_ratio = np.zeros(len(goods))
        loadings = np.zeros((len(goods), max([1, *(schedule.root.shape[1] for schedule in schedules.values())])))
        for product, rows in goods.groupby("product").indices.items():
            if product in schedules:
                schedule = schedules[product]
                size_class = schedule.class_of(goods.units.to_numpy()[rows])
                log_ratio[rows] = schedule.log_ratio[size_class]
                loadings[rows, : schedule.root.shape[1]] = schedule.root[size_class]
        ratio = pd.Series(np.exp(log_ratio), goods.index, name="ratio")

        # Each purchase as so many single units as would have cost the same.
        as_singles = bought.assign(priced=bought.priced * bought.join(ratio, on=GOOD).ratio)
        single_price = (
            _mean_price(goods, bought[bought.units == 1], _IN_MARKET)
            .fillna(_mean_price(goods, as_singles, _IN_MARKET))
            .fillna(_mean_price(goods, as_singles, ["product"]))
        )
        names = [f"{SCHEDULE_ERROR}{k + 1}" for k in range(loadings.shape[1])]
        per_unit = pd.DataFrame({"price": single_price * ratio, "imputed": _mean_price(goods, bought, GOOD).isna()})
        return cls(per_unit, pd.DataFrame(loadings, goods.index, names))


def pack_index(bought: pd.DataFrame) -> pd.Series:
    """By market and product: how dear its packs were, wherever some purchase of several units shows a price.

    It is the mean log price per unit over those purchases, each less the mean for that product and number of units.
    """
    packs = _with_prices(bought[bought.units > 1])
    deviation = packs.log_price - packs.groupby(["product", "units"]).log_price.transform("mean")
    return deviation.groupby([packs[key] for key in _IN_MARKET]).mean().rename(PACK_INDEX)


def _goods(bought: pd.DataFrame) -> pd.DataFrame:
    """Each amount of a product that was bought in a market, and its single unit. The index repeats the columns."""
    packs = bought[GOOD].drop_duplicates()
    goods = pd.concat([packs.assign(units=1), packs]).drop_duplicates()
    return goods.set_axis(pd.MultiIndex.from_frame(goods, names=[None] * len(GOOD)))


def _with_prices(bought: pd.DataFrame) -> pd.DataFrame:
    """The purchases that show a price, with the `log_price` of a unit."""
    priced = bought[bought.priced > 0]
    return priced.assign(log_price=np.log(priced.paid / priced.priced))


def _mean_price(goods: pd.DataFrame, bought: pd.DataFrame, keys: list[str]) -> pd.Series:
    """For each good, the money paid per unit over the purchases that share its `keys`."""
    sums = bought.groupby(keys)[["paid", "priced"]].sum()
    return goods[keys].join((sums.paid / sums.priced).rename("price"), on=keys).price


def _noise_of_means(bought: pd.DataFrame) -> pd.Series:
    """By good, the standard error of its log mean price: s / sqrt(purchases).

    s^2 is the variance of log prices among the buyers of one pack in one market, pooled over the product's packs. If no
    pack had two buyers, the variance among all of a market's buyers of the product stands in.
    """
    purchases = _with_prices(bought)

    def pooled_variance(chosen: pd.DataFrame, keys: list[str]) -> pd.Series:
        log_price = chosen.groupby(keys).log_price
        degrees_of_freedom = log_price.size() - 1
        squares = log_price.var() * degrees_of_freedom
        return squares.groupby("product").sum() / degrees_of_freedom.groupby("product").sum()

    in_market = pooled_variance(purchases, _IN_MARKET)
    variance = pooled_variance(purchases[purchases.units > 1], GOOD).reindex(in_market.index).fillna(in_market)
    count = purchases.groupby(GOOD).size()
    return variance.div(count, level="product") ** 0.5


def _outlets(receipts: Receipts, outlet: str) -> Ints:
    """Each trip's outlet, as a code."""
    if not isinstance(outlet, str):
        raise DataError("`outlet` names one column of `trips`. To cross several, combine them into one first.")
    if outlet not in receipts.visits:
        raise DataError(f"In `trips`: {unknown('column', outlet, receipts.visits.names)}")
    return receipts.visits.levels([outlet], "outlet").codes


def _review(
    schedules: dict[int, Schedule], purchases: pd.DataFrame, labels: pd.Index, outlet: str | None, notes: Notes
) -> None:
    """Warn where a discount may be no discount, and where one could not be measured."""
    if outlet is None:
        notes.warn(
            "discounts-across-outlets",
            "Without `outlet=`, a market's purchases are compared whichever shop they come from. If buyers of many "
            "units seek cheap shops, that looks like a discount, which no ban would end. Name the column of `trips` "
            "with the shop, even if each market is one shop.",
        )
    sizes = purchases.groupby("product").units.agg(["min", "max"])
    # The first class has no discount. It should hold the smallest size alone.
    unmeasured = [
        product
        for product, schedule in schedules.items()
        if schedule.smallest[0] > sizes["min"][product]
        or (len(schedule.smallest) == 1 and sizes["min"][product] < sizes["max"][product])
    ]
    if unmeasured:
        where = "market" if outlet is None else "outlet and market"
        notes.warn(
            "unmeasured-discounts",
            f"For {listing(labels[unmeasured])}, too few purchases of the smallest amount and of larger ones come from "
            f"the same {where}, so the discount between them is taken to be zero, with no error. Use larger markets, "
            "fewer products, or a coarser `outlet`, such as the chain.",
        )
