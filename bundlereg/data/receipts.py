"""From receipt lines to the two tables that `PONL` takes."""

from typing import Any, NamedTuple

import pandas as pd

from bundlereg.choices import PackPricing, Rounding
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Groups
from bundlereg.data.pack_prices import GOOD, PackPrices, pack_index
from bundlereg.data.purchases import read_receipts
from bundlereg.data.roles import PACK_INDEX
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.require import checked_keywords, require_choice
from bundlereg.unused import warn_unused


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
    prices: PackPricing = "mean",
    outlet: str | None = None,
) -> BasketData:
    """Count which baskets were bought on how many trips.

    A trip's lines are added up by product, so a return offsets a purchase on the same trip. A product whose net
    quantity is zero or less is left out, with a warning. Others are rounded to whole units, and to at least
    one. Rounding keeps the price per unit, not the money paid.

    A basket costs the sum of its packs and single units. A line without a positive spend counts for shares, and not for
    prices. Where no purchase shows a price, the product's mean in the market stands in, or else its mean over all
    markets; `data` marks those rows `price_imputed`.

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
        prices: With `"mean"`, a pack costs the mean that its buyers paid in the market. With `"pooled"`, it costs its
            single units less a discount that is the same in all markets. Use that for a ban on discounts.
        outlet: A column of `trips` with the shop. Pooled discounts then compare purchases within shops.

    Returns:
        `data`, with `share` (trips that bought one unit and nothing else), `price`, `trips` (for `size=`) and
        `pack_index` (whose value in other markets is an instrument for lambda); and `bundles`, with `bundle`, `share`,
        `price`, and the error of a pack's price: `pack_noise`, or if pooled `schedule_error_1` and so on. A quantity
        bought only in mixed baskets has a row with share zero.
    """
    notes = Notes()
    require_choice("prices", prices, PackPricing)
    warn_unused(notes, "only `prices='pooled'` compares purchases within shops", outlet=outlet and prices == "mean")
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

    packs = PackPrices.own_means(bought) if prices == "mean" else PackPrices.pooled(receipts, outlet, notes)

    # A product is on sale in a market if anyone there bought it.
    on_sale = bought[["market", "product"]].drop_duplicates().assign(units=1)
    singles = on_sale.join(packs.per_unit, on=GOOD)
    bought["price"] = bought.join(packs.per_unit, on=GOOD).price * bought.units
    receipts.warn_of_unpriced(singles, notes)

    kinds = _kinds(bought)
    kinds["share"] = kinds["count"] / receipts.trip_counts[kinds.submarket]

    data = receipts.table(singles, sold=kinds[kinds.units == 1])
    # Where no pack was bought, zero says that their prices were the usual ones. So no row leaves a regression for it.
    indexed = singles.join(pack_index(bought), on=["market", "product"])
    data[PACK_INDEX] = receipts.rows(indexed)[PACK_INDEX].fillna(0).to_numpy()
    bundles = _larger_baskets(kinds, bought, packs.errors, receipts.submarket_labels, products.labels.tolist())
    bundles[receipts.price_name] = bundles["price"]
    return BasketData(data, bundles)


def _larger_baskets(
    kinds: pd.DataFrame,
    bought: pd.DataFrame,
    errors: pd.DataFrame,
    submarket_labels: pd.DataFrame,
    product_labels: list[Any],
) -> pd.DataFrame:
    """The table of baskets of two or more units. The `errors` are by good, and zero for a mixed basket."""
    # A quantity bought only with other products is listed with a share of zero, so that it counts as a priced pack.
    packs = bought[bought.units > 1].drop_duplicates(["submarket", "product", "units"])
    pack_contents = [((code, units),) for code, units in zip(packs["product"].tolist(), packs.units.tolist())]
    packs = packs.assign(content=pd.Series(pack_contents, packs.index, dtype=object), share=0.0)
    listed = pd.concat([kinds, packs]).drop_duplicates(["submarket", "content"]).sort_values(["submarket", "content"])
    larger = listed[listed.units > 1].reset_index(drop=True)

    def unit_by_unit(content: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
        return tuple(product_labels[code] for code, units in content for _ in range(units))

    is_pack = larger.content.map(len) == 1
    pack_errors = larger[GOOD].join(errors, on=GOOD).drop(columns=GOOD).where(is_pack, axis=0).fillna(0)
    bundles = submarket_labels.iloc[larger.submarket].reset_index(drop=True)
    return bundles.assign(
        bundle=pd.Series([unit_by_unit(content) for content in larger.content], dtype=object),
        share=larger.share.to_numpy(),
        price=larger.price.to_numpy(),
        **pack_errors,
    )


def _kinds(bought: pd.DataFrame) -> pd.DataFrame:
    """Each submarket's distinct baskets: their `content`, `units`, `price`, first `product`, and `count` of trips."""
    trips = Groups.of(bought.trip.to_numpy())
    pairs = list(zip(bought["product"].tolist(), bought.units.tolist()))
    contents = pd.Series(
        [tuple(pairs[start : start + size]) for start, size in zip(trips.starts, trips.sizes)], dtype=object
    )
    kinds = Groups.of(bought.submarket.to_numpy()[trips.first], factorize(contents)[0])
    by_trip = bought.iloc[trips.first][["market", "submarket", "product"]].reset_index(drop=True)
    by_trip = by_trip.assign(
        content=contents, units=trips.sum(bought.units.to_numpy()), price=trips.sum(bought.price.to_numpy())
    )
    return by_trip.iloc[kinds.first].assign(count=kinds.sizes)
