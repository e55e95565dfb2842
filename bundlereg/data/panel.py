"""From receipt lines to a table of markets and products, with the zeros that receipts leave out.

Receipts show neither what was on sale nor the price of what nobody bought, so both are inferred. A *place* is what the
market's columns say beside the period, and a *history* is one product in one place.
"""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask, ranges
from bundlereg.choices import Rounding
from bundlereg.data import histories
from bundlereg.data.columns import as_list
from bundlereg.data.groups import Groups
from bundlereg.data.purchases import Receipts, read_receipts
from bundlereg.errors import DataError, counted, listing, percent, plain
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.require import checked_keywords, require_memory, require_names

#: A column of `market` with one of these names, in any case, is taken for the period.
PERIOD_NAMES = ("period", "time", "date", "day", "week", "month", "quarter", "year")
#: A product came late or left early if its run without a buyer is less likely than this. The level is strict because
#: the chance takes buyers for independent, and promotions bunch them.
LEAST_CHANCE = 0.001
#: The arrays with one number for each row that building the table needs.
_WORKING_ARRAYS = 10


@explains_memory
@checked_keywords
def panel(
    purchases: Any,
    trips: Any,
    *,
    market: str | list[str] = "market",
    period: str | list[str] | None = None,
    trip: str = "trip",
    product: str = "product",
    quantity: str = "quantity",
    spend: str = "spend",
    price: str | None = None,
    group: str | None = None,
    unit: float = 1.0,
    rounding: Rounding = "nearest",
    keep: str | list[str] | None = None,
) -> pd.DataFrame:
    """Count each product's units per trip in each market, zeros included, and print how the zeros were chosen.

    The arguments are those of `baskets`, and `period`. A return may offset a purchase on its trip, but not exceed it.

    A product is on sale in a place that ever sold it, from its first sale there to its last. It is on sale before and
    after those too, unless so long a run without a buyer has a chance below 0.1%. Without a period, every product is
    on sale in every market.

    A price is the money paid over the units bought. Where nobody paid one, the last in that place stands in, or else
    the first to come. Without a period, or any price in that place, the product's mean does.

    Args:
        period: The column of `market` that is time, or a list from the longest unit down. The others are the place.
            By default it is the one that holds dates, or has a name such as `week`.

    Returns:
        A row for each market, group and product on sale, with `share`, `price`, `price_imputed`, and `trips` for
        `size=`.
    """
    notes = Notes()
    receipts = read_receipts(
        purchases,
        trips,
        notes,
        market=market,
        trip=trip,
        product=product,
        quantity=quantity,
        spend=spend,
        price=price,
        group=group,
        unit=unit,
        rounding=rounding,
        keep=keep,
        refuse_negative=True,
    )
    periods = _period_columns(receipts, period)
    places = [name for name in receipts.markets.labels.names if name not in periods]
    on_sale, lives = _on_sale(receipts, periods, places)
    receipts.warn_of_unpriced(on_sale, notes)

    data = receipts.table(on_sale, _units_per_trip(receipts))
    histories.tell([*_of_the_table(receipts, data), *_of_the_rule(periods, places, lives), *_of_the_units(receipts)])
    return data


def _units_per_trip(receipts: Receipts) -> pd.DataFrame:
    """The `share` of each `submarket` and `product` in which any were bought."""
    bought = receipts.bought
    cells = Groups.of(bought.submarket.to_numpy(), bought["product"].to_numpy())
    keys = bought[["submarket", "product"]].iloc[cells.first]
    return keys.assign(share=cells.sum(bought.units.to_numpy()) / receipts.trip_counts[keys.submarket])


def _period_columns(receipts: Receipts, period: Any) -> list[Any]:
    names = list(receipts.markets.labels.names)
    if period is not None:
        require_names("period", period)
        if strangers := [name for name in as_list(period) if name not in names]:
            raise DataError(
                f"`period` names {plain(strangers[0])!r}, which is not among the market's columns ({listing(names)}). "
                "List the place and the period in `market`, as in `market=['store', 'week'], period='week'`."
            )
        return as_list(period)

    def is_time(name: Any) -> bool:
        kind = pd.api.types.infer_dtype(receipts.visits.coded(name, "market")[1])
        return str(name).lower() in PERIOD_NAMES or kind in ("date", "datetime", "datetime64", "period")

    found = [name for name in names if is_time(name)]
    if len(names) > 1 and len(found) != 1:
        raise DataError(
            f"What was on sale depends on which of the market's columns ({listing(names)}) is time. Name it with "
            "`period=`, or list several from the longest unit down. If none is, combine them into one column."
        )
    return found


def _on_sale(receipts: Receipts, periods: list[Any], places: list[Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each `market` and `product` on sale, with its `price` and whether that is `imputed`; and the `_lives`."""
    bought = receipts.bought
    in_order, place = _markets_in_order(receipts, periods, places)
    step = np.argsort(in_order)[bought.market]
    history_of_purchase = Groups.of(place[step], bought["product"].to_numpy())
    lives = _lives(history_of_purchase, step, place, receipts.markets.groups.sizes[in_order], is_timed=bool(periods))

    lengths = (lives.stop - lives.start).to_numpy()
    require_memory(
        _WORKING_ARRAYS * float(lengths.sum()),
        f"A table of {lengths.sum():,} markets and products",
        "Pool the markets, or leave out the products that rarely sell.",
    )
    history = np.repeat(np.arange(len(lives)), lengths)
    product = bought["product"].to_numpy()[history_of_purchase.first][history]
    row_at_step_zero = np.cumsum(lengths) - lengths - lives.start.to_numpy()
    by_row = Groups(row_at_step_zero[history_of_purchase.codes] + step, len(history))
    by_product = Groups(bought["product"].to_numpy(), receipts.products.groups.count)

    def mean_price(purchases: Groups) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # missing where nobody paid
            return purchases.sum(bought.paid.to_numpy()) / purchases.sum(bought.priced.to_numpy())

    paid = mean_price(by_row)
    is_paid = np.isfinite(paid)
    source = histories.price_source(is_paid, history) if periods else np.where(is_paid, np.arange(len(paid)), -1)
    on_sale = {
        "market": in_order[ranges(lives.start.to_numpy(), lengths)],
        "product": product,
        "price": np.where(source >= 0, paid[source], mean_price(by_product)[product]),
        "imputed": ~is_paid,
    }
    return pd.DataFrame(on_sale, copy=False), lives


def _markets_in_order(receipts: Receipts, periods: list[Any], places: list[Any]) -> tuple[Ints, Ints]:
    """The markets' codes by place and then by time, and the place of each. A *step* is a position in this order."""
    first_trip = receipts.markets.groups.first
    place: Ints = np.zeros(len(first_trip), np.intp)
    if periods and places:
        place = receipts.visits.levels(places, "market").codes[first_trip]
    times = [histories.times(receipts.visits, name)[first_trip] for name in periods]
    in_order = np.lexsort([*reversed(times), place])
    return in_order, place[in_order]


def _lives(history: Groups, step: Ints, place: Ints, trip_counts: Ints, is_timed: bool) -> pd.DataFrame:
    """The steps from `start` up to `stop` in which each history is on sale, and whether it `is_late` or `is_gone`.

    `history` and `step` are by purchase; `place` and `trip_counts` are by step.

    To cut every history at its first and last sale would keep a slow seller's lucky periods, and drop its zeros. If it
    was on sale throughout, all n buyers miss a run that has a part f of the place's trips with chance (1 - f)^n.
    """
    sales = pd.Series(step).groupby(history.codes)
    first_sale = sales.min().to_numpy()
    after_last_sale = sales.max().to_numpy() + 1
    opening = np.searchsorted(place, place[first_sale], side="left")
    closing = np.searchsorted(place, place[first_sale], side="right")
    trips_before = np.append(0, np.cumsum(trip_counts))

    def is_absence(start: Ints, stop: Ints) -> Mask:
        part = (trips_before[stop] - trips_before[start]) / (trips_before[closing] - trips_before[opening])
        return is_timed & ((1 - part) ** history.sizes < LEAST_CHANCE)

    is_late = is_absence(opening, first_sale)
    is_gone = is_absence(after_last_sale, closing)
    return pd.DataFrame(
        {
            "start": np.where(is_late, first_sale, opening),
            "stop": np.where(is_gone, after_last_sale, closing),
            "is_late": is_late,
            "is_gone": is_gone,
        }
    )


def _of_the_table(receipts: Receipts, data: pd.DataFrame) -> list[str]:
    return [
        f"{counted(len(data), 'row')} for {counted(data['product'].nunique(), 'product')}, from "
        f"{counted(len(receipts.visits), 'trip')} in {counted(receipts.markets.groups.count, 'market')}.",
        f"{percent((data.share == 0).mean())} sold nothing, and {percent(data.price_imputed.mean())} have a price "
        "that nobody paid (`price_imputed`).",
    ]


def _of_the_rule(periods: list[Any], places: list[Any], lives: pd.DataFrame) -> list[str]:
    if not periods:
        return [
            "Every product counts as on sale in every market, at its mean price where nobody paid one.",
            "If products come and go, or differ by place, list the place and the period in `market` and name `period`.",
        ]
    where = f" of each {listing(places)} that ever sold it" if places else ""
    there = " there" if places else ""
    return [
        f"A product counts as on sale in every {periods[-1]}{where}, except before its first sale or after its last "
        f"if that run is too long to be chance ({counted(lives.is_late.sum(), 'arrival')}, "
        f"{counted(lives.is_gone.sum(), 'exit')}).",
        f"An imputed price is the last one paid{there}, or else the first.",
    ]


def _of_the_units(receipts: Receipts) -> list[str]:
    """Most models take a unit for one consumer's choice, and a trip may buy several."""
    bought = receipts.bought
    sentences = []
    if bought.units.max() > 1:
        sentences.append(f"`share` counts units, of which a purchase has {bought.units.mean():.2f} on average.")
    units = np.bincount(bought.submarket, bought.units, len(receipts.trip_counts))
    if full := (units >= receipts.trip_counts).sum():
        sentences.append(
            f"Shares sum to one or more in {counted(full, 'market')}, which only `BundleLogit` with bundles allows: "
            "pool or leave out the markets with few trips, or choose a larger `unit`."
        )
    return sentences
