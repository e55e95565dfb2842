"""What a change does to single products, and to the prices of packs and bundles."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.choices import PricingKind
from bundlereg.data import arguments
from bundlereg.data.bundle_names import BundleSet
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, plain
from bundlereg.families.lineup import Pricing
from bundlereg.policy.arguments import Arguments, PerProduct
from bundlereg.policy.held_packs import HeldPacks
from bundlereg.policy.owners import Owners
from bundlereg.policy.removed_bundles import RemovedBundles
from bundlereg.policy.scope import Scope
from bundlereg.require import require_choice


@dataclass(frozen=True)
class ProductChanges:
    """By row of the table afterwards. NaN in `cost` keeps the recovered cost, and in `price` leaves the price free."""

    efficiency: Floats
    cost: Floats
    tax: Floats
    rate: Floats
    price: Floats
    removed: Mask

    @classmethod
    def read(cls, scope: Scope, owners: Owners, given: Arguments) -> "ProductChanges":
        efficiency = _amounts(given.efficiency, scope, "efficiency")
        tax = _amounts(given.tax, scope, "tax")
        rate = _amounts(given.tax_rate, scope, "tax_rate")
        if (efficiency > 1).any() or (rate <= -1).any():
            raise DataError(
                "`efficiency` cannot exceed 1, and `tax_rate` must exceed -1. Both are fractions: 0.05 is 5%."
            )
        if efficiency[scope.chosen].any() and not owners.saving.any():
            raise DataError("`efficiency` is a saving of merging firms, and none merge. Add `merge=`, or use `cost=`.")
        leaving = False if given.remove is None else given.remove
        removed = arguments.chosen_products(leaving, scope.table, "remove", scope.chosen)
        cost = _costs(given.cost, scope, removed)
        price = arguments.numbers(given.price, scope.table, "price")
        efficiency = np.where(owners.saving[owners.after], efficiency, 0)
        return cls(efficiency=efficiency, cost=cost, tax=tax, rate=rate, price=price, removed=removed)

    @property
    def taxed(self) -> bool:
        return bool(self.tax.any() or self.rate.any())


@dataclass(frozen=True)
class BundleChanges:
    """Which prices firms may set, the `packs` held, the extra `cost` of a priced bundle, and the bundles `removed`."""

    pricing: Pricing | None
    packs: HeldPacks | None
    cost: float
    removed: RemovedBundles | None

    @property
    def gone(self) -> BundleSet | None:
        return None if self.removed is None else self.removed.gone

    @property
    def change_the_mix(self) -> bool:
        """Whether consumers are moved between sizes, so that the mean of listed prices misses what they pay."""
        return self.pricing is not None or self.removed is not None

    @classmethod
    def read(cls, economy: Economy, scope: Scope, owners: Owners, given: Arguments) -> "BundleChanges":
        table = scope.table
        only = arguments.chosen_products(True if given.only is None else given.only, table, "only", scope.chosen)
        require_choice("pricing", given.pricing, PricingKind)
        if given.only is not None and given.pricing is None:
            raise DataError(
                "`only` limits a change of `pricing`, and none was given. To limit the markets, use `markets=`."
            )
        pricing = None if given.pricing is None else Pricing(given.pricing, only, owners.after)
        removed = None
        gone = None
        if given.remove_bundles is not None:
            removed = RemovedBundles.read(given.remove_bundles, economy, scope)
            gone = removed.gone
        packs = None
        if given.pack_price is not None:
            packs = HeldPacks.read(given.pack_price, table, table.locate_markets(given.markets), gone)
        cost = 0.0 if given.bundle_cost is None else given.bundle_cost
        if not isinstance(cost, int | float | np.number) or not np.isfinite(cost):
            raise DataError(f"`bundle_cost` must be one number, the extra cost of each bundle, not {plain(cost)!r}.")
        return cls(pricing=pricing, packs=packs, cost=float(cost), removed=removed)


def _amounts(given: PerProduct, scope: Scope, argument: str) -> Floats:
    """An amount that every chosen row needs, and that is zero by default."""
    return np.nan_to_num(arguments.numbers(0 if given is None else given, scope.table, argument, scope.chosen))


def _costs(given: PerProduct, scope: Scope, removed: Mask) -> Floats:
    """An entrant has no cost to recover, so it needs one from the argument or from the new data."""
    columns = scope.table.columns
    cost = arguments.numbers(given, scope.table, "cost")
    if scope.entrant.any() and "cost" in columns:
        cost = np.where(scope.entrant & np.isnan(cost), columns.numbers("cost"), cost)
    lacks_cost = scope.entrant & scope.chosen & ~removed & np.isnan(cost)
    if lacks_cost.any():
        raise DataError(
            f"Entrants have no marginal cost in {columns.where(lacks_cost)}. Give them one in a `cost` column of the "
            "new data, or through `cost=`. A row is an entrant if its market and product are not in the old data."
        )
    return cost
