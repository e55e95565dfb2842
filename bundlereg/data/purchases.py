"""Receipt lines and trips, checked and added up to what each trip bought. `baskets` and `panel` start from these."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, ranges
from bundlereg.choices import Rounding
from bundlereg.data import ids, spellings
from bundlereg.data.columns import Columns, Levels, as_frame, as_list, factorize
from bundlereg.data.groups import Groups
from bundlereg.data.roles import PACK_INDEX, PACK_NOISE, in_any_case
from bundlereg.errors import DataError, counted, listing, plain, unknown
from bundlereg.notes import Notes
from bundlereg.require import require_choice
from bundlereg.unused import warn_unused

#: The relative error allowed in a quantity. Stata's floats have single precision, in which 0.33 is 0.330000013.
QUANTITY_ERROR = 4 * float(np.finfo(np.float32).eps)
#: The columns that are computed for a table of products, and for that or the table of `bundles`.
TABLE_COLUMNS = ("product", "share", "price", "price_imputed", "trips")
COMPUTED = (*TABLE_COLUMNS, "bundle", PACK_INDEX, PACK_NOISE)
#: A basket is written out unit by unit, so a larger purchase would fill the memory. It points to a wrong `unit`.
MOST_UNITS = 100_000


@dataclass(frozen=True)
class Receipts:
    """What was bought, and the labels that a table made from it carries. A submarket is one group in one market."""

    #: One row for each `trip` and `product`, by their codes: whole `units`, the `market` and `submarket`, and the
    #: columns of `_net_purchases`.
    bought: pd.DataFrame
    #: One row for each trip, which `markets` and `submarkets` group.
    visits: Columns
    markets: Levels
    submarkets: Levels
    submarket_labels: pd.DataFrame
    products: Levels
    #: The columns that describe a product, with one row for each.
    descriptions: pd.DataFrame
    product_name: str
    price_name: str

    @property
    def trip_counts(self) -> Ints:
        """The number of trips in each submarket."""
        return self.submarkets.groups.sizes

    def warn_of_unpriced(self, on_sale: pd.DataFrame, notes: Notes) -> None:
        if on_sale.price.hasnans:
            unpriced = self.products.labels[on_sale["product"][on_sale.price.isna()].unique()]
            notes.warn("unpriced-products", f"No purchase shows a price for {listing(unpriced)}, so it is missing.")

    def rows(self, on_sale: pd.DataFrame) -> pd.DataFrame:
        """The rows of `on_sale`, each repeated for every `submarket` of its `market`, in the order of `table`."""
        market_of = self.markets.codes[self.submarkets.groups.first]
        by_market = Groups(on_sale.market.to_numpy(), self.markets.groups.count)
        in_order = Groups.of(by_market.codes, on_sale["product"].to_numpy()).first
        lengths = by_market.sizes[market_of]
        rows = on_sale.iloc[in_order[ranges(by_market.starts[market_of], lengths)]]
        return rows.assign(submarket=np.repeat(np.arange(len(market_of)), lengths))

    def table(self, on_sale: pd.DataFrame, sold: pd.DataFrame) -> pd.DataFrame:
        """The table that a model takes, with a row for each submarket and each product on sale in its market.

        `on_sale` has each `market` and `product` with its `price`, and whether that is `imputed`. `sold` has each
        `submarket` and `product` whose `share` is not zero.
        """

        def cell(frame: pd.DataFrame) -> Ints:
            return frame.submarket.to_numpy() * self.products.groups.count + frame["product"].to_numpy()

        rows = self.rows(on_sale)
        share = np.zeros(len(rows))
        share[np.searchsorted(cell(rows), cell(sold))] = sold.share
        data = self.submarket_labels.iloc[rows.submarket].reset_index(drop=True)
        data = data.assign(
            product=self.products.labels[rows["product"]],
            share=share,
            price=rows.price.to_numpy(),
            price_imputed=rows.imputed.to_numpy(),
            trips=self.trip_counts[rows.submarket],
        )
        # The table repeats its `product` and `price` under the user's names, so that the same roles serve in a model.
        data[self.product_name] = data["product"]
        data[self.price_name] = data["price"]
        for name, column in self.descriptions.items():
            data[name] = column.array.take(rows["product"].to_numpy())
        return data


def read_receipts(
    purchases: Any,
    trips: Any,
    notes: Notes,
    *,
    market: str | list[str],
    trip: str,
    product: str,
    quantity: str,
    spend: str,
    price: str | None,
    group: str | None,
    unit: float,
    rounding: Rounding,
    keep: str | list[str] | None,
    refuse_negative: bool = False,
) -> Receipts:
    """Check the two frames, and add up each trip's lines. The arguments are those of `baskets`.

    `refuse_negative` refuses returns that exceed their trip's purchases, which are otherwise left out.
    """
    lines = Columns(as_frame(purchases, "purchases", private=False))
    visits = Columns(as_frame(trips, "trips", private=False))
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
    roles = {"product": product, "price": price or "price"}
    own_names = [name for role, name in roles.items() if name != role]
    _require_distinct_names([*keys, *own_names], [name for name in as_list(keep) if name != product])
    trip_numbers = _trip_numbers(lines, visits, trip)
    for columns, name in [(lines, product), *((visits, key) for key in keys)]:
        _review_ids(columns, name, notes)
    if refuse_negative:
        _refuse_negative(lines, quantity, trip_numbers, products.codes)
    bought = _net_purchases(
        lines, trip_numbers, products.codes, quantity=quantity, spend=spend, price=price, unit=unit, notes=notes
    )
    # An amount that is whole, or a half, but for the error of its storage is rounded as the exact one would be.
    whole = np.ceil(bought.amount - bought.error) if rounding == "up" else np.floor(bought.amount + bought.error + 0.5)
    bought["units"] = np.maximum(whole, 1).astype(int)
    bought["market"] = markets.codes[bought.trip]
    bought["submarket"] = submarkets.codes[bought.trip]

    taken = [*keys, *TABLE_COLUMNS, trip, product, quantity, spend, price]
    described = _descriptions(lines, products.groups, keep, taken)
    return Receipts(
        bought=bought,
        visits=visits,
        markets=markets,
        submarkets=submarkets,
        submarket_labels=visits.frame[keys].iloc[submarkets.groups.first].reset_index(drop=True),
        products=products,
        descriptions=pd.DataFrame({name: lines[name].iloc[products.groups.first] for name in described}),
        product_name=product,
        price_name=roles["price"],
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


def _refuse_negative(lines: Columns, quantity: str, trip: Ints, product: Ints) -> None:
    amount = lines.numbers(quantity)
    if not (amount < 0).any():
        return
    purchases = Groups.of(trip, product)
    is_negative = purchases.sum(amount) < -QUANTITY_ERROR * purchases.sum(np.abs(amount))
    if (bad := (amount < 0) & is_negative[purchases.codes]).any():
        raise DataError(
            f"The quantity {quantity!r} is negative in {lines.where(bad)}, by more than that trip bought of the "
            "product. Drop those lines if they are returns, or else correct them."
        )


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
    purchases = Groups.of(trip, product)
    net = pd.DataFrame(
        {
            "trip": trip[purchases.first],
            "product": product[purchases.first],
            "amount": purchases.sum(amount),
            "error": purchases.sum(QUANTITY_ERROR * np.abs(amount)),
            "paid": purchases.sum(np.where(priced, paid, 0)),
            "priced": purchases.sum(amount * priced),
        },
        copy=False,
    )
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
