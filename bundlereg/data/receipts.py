"""From receipt lines to the two tables that `PONL` takes."""

from typing import Any, NamedTuple

import pandas as pd

from bundlereg.choices import Rounding
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Groups
from bundlereg.data.purchases import read_receipts
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.require import checked_keywords


class BasketData(NamedTuple):
    """The `data` and `bundles` arguments of `PONL`."""

    data: pd.DataFrame
    bundles: pd.DataFrame


@explains_memory
@checked_keywords
def baskets(
    purchases: Any,
    trips: Any,
    *,
    market: str | list[str] = "market",
    trip: str = "trip",
    product: str = "product",
    quantity: str = "quantity",
    spend: str = "spend",
    price: str | None = None,
    group: str | None = None,
    unit: float = 1.0,
    rounding: Rounding = "nearest",
    keep: str | list[str] | None = None,
) -> BasketData:
    """Count which baskets were bought on how many trips.

    A trip's lines are added up by product, so a return offsets a purchase on the same trip. A product whose net
    quantity is zero or less is left out, with a warning. Others are rounded to whole units, and to at least
    one. Rounding keeps the price per unit, not the money paid.

    The price of n units of a product is n times the mean price per unit, over the market's purchases of that many. A
    basket costs the sum of those prices. A line without a positive spend counts for shares, and not for prices.
    Where no purchase shows a price, the product's mean in the market stands in, or else its mean over all markets;
    `data` marks those rows `price_imputed`.

    Args:
        purchases: One row per receipt line, with the `trip`, `product`, `quantity` and `spend` columns.
        trips: One row per trip, with or without a purchase: the `trip`, `market` and `group` columns.
        market: The column of `trips` that identifies a market, or a list.
        trip: The column that identifies a trip in both frames.
        product: The product column. The output has it under this name, and as `product`.
        quantity: The amount on each line, in items, litres or any other measure.
        spend: The money paid for the whole line.
        price: The money paid per `quantity`, to use instead of `spend`. The output has its prices per unit under this
            name, and as `price`.
        group: A column of `trips` with the kind of household.
        unit: How much `quantity` makes one unit.
        rounding: To the `"nearest"` unit, or `"up"`, as Iaria and Wang (2022) do.
        keep: Columns of `purchases` that describe the product, to copy. By default, all that are constant within each.
            None may have the name of another column of the output.

    Returns:
        `data`, with `share` (trips that bought one unit and nothing else), `price` and `trips` (for `size=`); and
        `bundles`, with `bundle`, `share` and `price`. A quantity bought only in mixed baskets has a row with share
        zero.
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
    )
    bought = receipts.bought
    products = receipts.products

    # A product is on sale in a market if anyone there bought it.
    on_sale = bought[["market", "product"]].drop_duplicates().assign(units=1)
    singles = on_sale.join(_unit_prices(on_sale, bought))
    bought["price"] = _unit_prices(bought, bought).price * bought.units
    receipts.warn_of_unpriced(singles, notes)

    kinds = _kinds(bought)
    kinds["share"] = kinds["count"] / receipts.trip_counts[kinds.submarket]

    alone = kinds[kinds.units == 1].set_index(["submarket", "product"]).share
    data = receipts.table(singles, alone)
    bundles = _larger_baskets(kinds, bought, receipts.submarket_labels, products.labels.tolist())
    bundles[receipts.price_name] = bundles["price"]
    return BasketData(data, bundles)


def _larger_baskets(
    kinds: pd.DataFrame, bought: pd.DataFrame, submarket_labels: pd.DataFrame, product_labels: list[Any]
) -> pd.DataFrame:
    """The table of baskets of two or more units."""
    # A quantity bought only with other products is listed with a share of zero, so that it counts as a priced pack.
    packs = bought[bought.units > 1].drop_duplicates(["submarket", "product", "units"])
    pack_contents = [((code, units),) for code, units in zip(packs["product"].tolist(), packs.units.tolist())]
    packs = packs.assign(content=pd.Series(pack_contents, packs.index, dtype=object), share=0.0)
    listed = pd.concat([kinds, packs]).drop_duplicates(["submarket", "content"]).sort_values(["submarket", "content"])
    larger = listed[listed.units > 1]

    def unit_by_unit(content: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
        return tuple(product_labels[code] for code, units in content for _ in range(units))

    bundles = submarket_labels.iloc[larger.submarket].reset_index(drop=True)
    return bundles.assign(
        bundle=pd.Series([unit_by_unit(content) for content in larger.content], dtype=object),
        share=larger.share.to_numpy(),
        price=larger.price.to_numpy(),
    )


def _unit_prices(wanted: pd.DataFrame, bought: pd.DataFrame) -> pd.DataFrame:
    """The price per unit for each wanted market, product and quantity, from the closest purchases that show one."""

    def mean_price(keys: list[str]) -> pd.Series:
        sums = bought.groupby(keys)[["paid", "priced"]].sum()
        return wanted[keys].join((sums.paid / sums.priced).rename("price"), on=keys).price

    of_same_quantity = mean_price(["market", "product", "units"])
    in_market = mean_price(["market", "product"])
    in_all_markets = mean_price(["product"])
    price = of_same_quantity.fillna(in_market).fillna(in_all_markets)
    return pd.DataFrame({"price": price, "imputed": of_same_quantity.isna()})


def _kinds(bought: pd.DataFrame) -> pd.DataFrame:
    """Each submarket's distinct baskets: their `content`, `units`, `price`, first `product`, and `count` of trips."""
    trips = Groups.of(bought.trip.to_numpy())
    pairs = list(zip(bought["product"].tolist(), bought.units.tolist()))
    contents = pd.Series(
        [tuple(pairs[start : start + size]) for start, size in zip(trips.starts, trips.sizes)], dtype=object
    )
    kinds = Groups.of(bought.submarket.to_numpy()[trips.first], factorize(contents)[0])
    by_trip = bought.iloc[trips.first][["submarket", "product"]].reset_index(drop=True)
    by_trip = by_trip.assign(
        content=contents, units=trips.sum(bought.units.to_numpy()), price=trips.sum(bought.price.to_numpy())
    )
    return by_trip.iloc[kinds.first].assign(count=kinds.sizes)
