"""From receipt lines to the two tables that `PONL` takes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints
from bundlereg.choices import Rounding
from bundlereg.data import ids, spellings
from bundlereg.data.columns import Columns, as_frame, as_list, factorize
from bundlereg.data.groups import Groups
from bundlereg.data.roles import in_any_case
from bundlereg.errors import DataError, counted, listing, plain, unknown
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.require import checked_keywords, require_choice
from bundlereg.unused import warn_unused

#: The relative error allowed in a quantity. Stata's floats have single precision, in which 0.33 is 0.330000013.
QUANTITY_ERROR = 4 * float(np.finfo(np.float32).eps)
#: The columns that are computed for `data` or `bundles`.
COMPUTED = ("product", "bundle", "share", "price", "price_imputed", "trips")
#: A basket is written out unit by unit, so a larger purchase would fill the memory. It points to a wrong `unit`.
MOST_UNITS = 100_000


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
    lines = Columns(as_frame(purchases, "purchases"))
    visits = Columns(as_frame(trips, "trips"))
    notes = Notes()
    if not isinstance(unit, int | float | np.number) or not 0 < unit < np.inf:
        raise DataError(f"`unit` must be a positive number, not {plain(unit)!r}.")
    require_choice("rounding", rounding, Rounding)
    market = in_any_case(market, visits.frame) if isinstance(market, str) and market == "market" else market
    trip = in_any_case(trip, lines.frame) if trip == "trip" else trip
    product = in_any_case(product, lines.frame) if product == "product" else product
    quantity = in_any_case(quantity, lines.frame) if quantity == "quantity" else quantity
    spend = in_any_case(spend, lines.frame) if spend == "spend" else spend
    keys = [*as_list(market), *as_list(group)]
    for frame, columns, names in (("trips", visits, [*keys, trip]), ("purchases", lines, [trip, product, quantity])):
        if lacking := [name for name in names if name not in columns]:
            raise DataError(f"In `{frame}`: {unknown('column', lacking[0], columns.names)}")
    markets = visits.levels(as_list(market), "market")
    submarkets = visits.levels(keys, "group")
    products = lines.levels([product], "product")
    spellings.report(visits, keys, notes)
    spellings.report(lines, [product], notes)
    warn_unused(notes, "`price=` says what was paid", spend=price is not None and spend != "spend")
    if price is None and spend not in lines and "price" in lines:
        price = "price"
    # The output repeats its `product` and `price` under the user's names, so that the same roles serve in `PONL`.
    roles = {"product": product, "price": price or "price"}
    own_names = {name: role for role, name in roles.items() if name != role}
    _require_distinct_names([*keys, *own_names], [name for name in as_list(keep) if name != product])
    trip_numbers = _trip_numbers(lines, visits, trip)
    for columns, name in [(lines, product), *((visits, key) for key in keys)]:
        _review_ids(columns, name, notes)
    bought = _net_purchases(
        lines, trip_numbers, products.codes, quantity=quantity, spend=spend, price=price, unit=unit, notes=notes
    )
    # An amount that is whole, or a half, but for the error of its storage is rounded as the exact one would be.
    whole = np.ceil(bought.amount - bought.error) if rounding == "up" else np.floor(bought.amount + bought.error + 0.5)
    bought["units"] = np.maximum(whole, 1).astype(int)
    bought["market"] = markets.codes[bought.trip]
    bought["submarket"] = submarkets.codes[bought.trip]

    # A product is on sale in a market if anyone there bought it.
    on_sale = bought[["market", "product"]].drop_duplicates().assign(units=1)
    singles = on_sale.join(_unit_prices(on_sale, bought))
    bought["price"] = _unit_prices(bought, bought).price * bought.units
    if singles.price.hasnans:
        unpriced = products.labels[singles["product"][singles.price.isna()].unique()]
        notes.warn("unpriced-products", f"No purchase shows a price for {listing(unpriced)}, so it is missing.")

    kinds = _kinds(bought)
    size = submarkets.groups.sizes
    labels = visits.frame[keys].iloc[submarkets.groups.first].reset_index(drop=True)
    kinds["share"] = kinds["count"] / size[kinds.submarket]

    # The table of single units has a row for each submarket and each product on sale in its market.
    alone = kinds[kinds.units == 1].set_index(["submarket", "product"]).share
    market_of = pd.DataFrame({"submarket": np.arange(len(size)), "market": markets.codes[submarkets.groups.first]})
    rows = market_of.merge(singles, on="market").sort_values(["submarket", "product"])
    rows = rows.join(alone, on=["submarket", "product"])
    data = labels.iloc[rows.submarket].reset_index(drop=True)
    data = data.assign(
        product=products.labels[rows["product"]],
        share=rows.share.fillna(0).to_numpy(),
        price=rows.price.to_numpy(),
        price_imputed=rows.imputed.to_numpy(),
        trips=size[rows.submarket],
    )
    for name, role in own_names.items():
        data[name] = data[role]
    for name in _descriptions(lines, products.groups, keep, [*data.columns, trip, product, quantity, spend, price]):
        data[name] = lines[name].array.take(products.groups.first[rows["product"]])

    bundles = _larger_baskets(kinds, bought, labels, products.labels.tolist())
    bundles[roles["price"]] = bundles["price"]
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


def _require_distinct_names(roles: list[str], kept: list[str]) -> None:
    """No column of the output may overwrite another."""
    for place, name in enumerate(roles):
        if name in COMPUTED or name in roles[:place]:
            raise DataError(
                f"The output would have two columns named {name!r}: it has {listing(COMPUTED)}, and the market, "
                "group, product and price columns under your names. Rename that column, or give it one role only."
            )
    if clashing := [name for name in kept if name in roles or (name in COMPUTED and name != "bundle")]:
        raise DataError(
            f"`keep` names {listing(clashing)}, which would overwrite the output's own column of that name. Leave it "
            "out, or rename it in `purchases`."
        )


def _review_ids(columns: Columns, name: str, notes: Notes) -> None:
    if ids.rounded_to(columns, name):
        notes.warn(
            "rounded-ids",
            f"{name!r} holds ids as floats, which do not keep so many digits, so different ones may have become one. "
            "Read that column from its source as integers or text.",
        )


def _trip_numbers(lines: Columns, visits: Columns, trip: str) -> Ints:
    known = pd.Index(visits.complete(trip, "trip"))
    for frame, columns in (("purchases", lines), ("trips", visits)):
        precision = ids.rounded_to(columns, trip)
        if precision and pd.api.types.is_numeric_dtype(np.asarray(known)):
            if len(np.unique(np.asarray(known).astype(precision))) < len(known):
                raise DataError(
                    f"In `{frame}`, {trip!r} holds ids as floats, which do not keep so many digits, so some trips "
                    "cannot be told apart. Read that column from its source as integers or text, in both frames."
                )
    if not known.is_unique:
        raise DataError(f"`trips` repeats a {trip!r} in {visits.where(known.duplicated())}. Keep one row per trip.")
    numbers = known.get_indexer(lines.complete(trip, "trip"))
    if (numbers < 0).any():
        raise DataError(
            f"`purchases` names a trip that is not in `trips` in {lines.where(numbers < 0)}. Add the trip, or "
            f"drop the line."
        )
    return numbers


def _net_purchases(
    lines: Columns, trip: Ints, product: Ints, quantity: str, spend: str, price: str | None, unit: float, notes: Notes
) -> pd.DataFrame:
    """By trip and product, the net `amount` in units, and the `error` that its storage may have put into it.

    `priced` is the amount on the lines that show a price, and `paid` is the money paid on those lines.
    """
    amount = lines.numbers(quantity) / unit
    if (bad := ~np.isfinite(amount)).any():
        raise DataError(f"The quantity is missing in {lines.where(bad)}. Fill it in, or drop those lines.")
    money = lines.numbers(spend if price is None else price)
    paid = money if price is None else money * amount * unit
    priced = np.isfinite(paid) & (paid > 0) & (amount > 0)
    if unpriced := (~priced & (amount > 0)).sum():
        notes.warn(
            "unpriced-purchases",
            f"{counted(unpriced, 'line')} without a positive spend count towards shares, but not towards prices.",
        )
    # A line with no quantity may still show the shelf price, which nobody paid.
    moves_money = np.abs(money) > 0 if price is None else money < 0
    if coupons := (moves_money & (amount == 0)).sum():
        notes.warn(
            "unpriced-purchases",
            f"{counted(coupons, 'line')} with a spend but no quantity, as a coupon or a deposit has, count towards "
            "neither shares nor prices. For prices net of them, add each to the spend of the purchase that it is for.",
        )
    frame = pd.DataFrame(
        {
            "trip": trip,
            "product": product,
            "amount": amount,
            "error": QUANTITY_ERROR * np.abs(amount),
            "paid": np.where(priced, paid, 0),
            "priced": amount * priced,
        }
    )
    net = frame.groupby(["trip", "product"], as_index=False).sum()
    empty = net.amount <= net.error
    if empty.all():
        raise DataError("No line has a positive quantity.")
    if empty.any() or (amount < 0).any():
        notes.warn(
            "returns-netted",
            f"{counted((amount < 0).sum(), 'return')} were set against purchases on the same trip, and "
            f"{counted(empty.sum(), 'purchase')} with a net quantity of zero or less left out. Their trips still "
            "count.",
        )
    if net.amount.max() > MOST_UNITS:
        raise DataError(
            f"One purchase is {net.amount.max():,.0f} units, and the limit is {MOST_UNITS:,}. Choose a larger `unit`."
        )
    return net[~empty].reset_index(drop=True)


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


def _descriptions(lines: Columns, products: Groups, keep: Any, taken: list[Any]) -> list[str]:
    """The columns of `purchases` that describe a product, and are copied to the output."""

    def constant(name: str) -> bool:
        codes = factorize(lines[name])[0]
        return products.is_constant(codes)

    if keep is None:
        return [name for name in lines.names if name not in taken and constant(name)]
    if varying := [name for name in as_list(keep) if not constant(name)]:
        raise DataError(
            f"`keep` names {listing(varying)}, which varies within a product. Merge it into `data` yourself."
        )
    return as_list(keep)
