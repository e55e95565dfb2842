"""The firms' side after a change: each good's owner, cost and taxes, and where the search for its price starts.

A policy is by row of the product table. Here it is laid out by good, since a pack or bundle may have its own price.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.interface import DemandSystem, Goods
from bundlereg.errors import DataError
from bundlereg.policy.change import Policy
from bundlereg.supply.equilibrium import Supply


@dataclass(frozen=True)
class CarriedOver:
    """What each good after a change had before it. A new bundle has the sums of its members, and an entrant zeros."""

    price: Floats
    margin: Floats
    #: The cost that the old prices imply, less the observed cost. It is zero where no cost was given.
    wedge: Floats
    #: Whether the old price is unknown, so that `price` is a stand-in.
    unpriced: Mask

    @classmethod
    def between(
        cls, old: DemandSystem, new: DemandSystem, origin: Ints, margins: Floats, wedge: Floats
    ) -> "CarriedOver":
        """`origin` is each new row's old one, or -1. `margins` and `wedge` are by old good."""
        counterpart = new.counterparts(old, origin)

        def carry(values: Floats) -> Floats:
            by_row = np.where(origin >= 0, values[old.goods.of_row[origin]], 0)
            return np.where(counterpart >= 0, values[counterpart], new.goods.total(by_row))

        return cls(
            price=carry(old.goods.working_price),
            margin=carry(margins),
            wedge=carry(wedge),
            unpriced=carry(np.isnan(old.goods.price).astype(float)) > 0,
        )

    @property
    def cost(self) -> Floats:
        return self.price - self.margin


def new_supply(policy: Policy, goods: Goods, carried: CarriedOver, listed_price: Floats, usual_margin: float) -> Supply:
    """The supply of the `goods` after the change. `listed_price` is by row, as the table has it."""
    policy.require_same_as(goods.row[goods.of_row])
    cost = _new_cost(policy, goods, carried)
    rate = _tax_rate(policy.products.rate, goods, listed_price)
    tax = goods.total(policy.products.tax)

    # The search starts from the old margins, and so from exactly the old prices when nothing has changed. An entrant
    # starts from the usual margin.
    entrant_units = goods.total(policy.scope.entrant.astype(float))
    producer_price = carried.price + (cost - carried.cost) + usual_margin * entrant_units
    start: Floats = producer_price * (1 + rate) + tax
    # A large saving or subsidy can take that start below zero, where a log price has no value. The listed one serves.
    start = np.where((start <= 0) & (goods.working_price > 0), goods.working_price, start)
    held, start = _with_held_prices(policy.products.price, goods, start)

    return Supply(
        firm=policy.owners.after[goods.row],
        cost=cost,
        tax=tax,
        rate=rate,
        held=held,
        start=start,
        rules=policy.conduct.rules,
        wedge=carried.wedge,
        limits=policy.limits.on(goods),
    )


def _new_cost(policy: Policy, goods: Goods, carried: CarriedOver) -> Floats:
    """cost = (old cost + changes in the costs of the good's units) * (1 - efficiency) + any cost of bundling."""
    changes = policy.products
    has_new_cost = ~np.isnan(changes.cost)
    unit_cost_change = np.where(has_new_cost, changes.cost - carried.cost[goods.of_row], 0)
    cost = (carried.cost + goods.total(unit_cost_change)) * (1 - changes.efficiency[goods.row])
    if policy.bundles.cost:
        is_bundle = goods.pack > 1
        if not is_bundle.any():
            raise DataError(
                "`bundle_cost` is a cost of bundles that have a price of their own, and there are none. In "
                "`BundleLogit`, add `pricing='bundles'`."
            )
        cost[is_bundle] += policy.bundles.cost

    # Where the level of a price is unknown, only changes that add to it have a meaning.
    row_needs_level = (changes.efficiency != 0) | (changes.rate != 0) | has_new_cost | ~np.isnan(changes.price)
    row_needs_level |= policy.limits.rows
    needs_level = goods.total(row_needs_level.astype(float)) > 0
    cost[carried.unpriced & needs_level] = np.nan
    if goods.tied is not None:
        cost[goods.tied & carried.unpriced[goods.single]] = np.nan
    return cost


def _tax_rate(row_rate: Floats, goods: Goods, listed_price: Floats) -> Floats:
    """Each good's ad valorem rate. A bundle pays the mean of its members' rates, weighted by their prices."""
    value = goods.total(np.abs(listed_price))
    tax_on_members = goods.total(row_rate * np.abs(listed_price))
    # The mean is written as a departure from one member's rate, so that a single product has exactly its own.
    one_rate = row_rate[goods.row]
    return one_rate + (tax_on_members - one_rate * value) / np.where(value > 0, value, 1)


def _with_held_prices(held_price: Floats, goods: Goods, free_start: Floats) -> tuple[Mask, Floats]:
    """Which goods are held, and the starting prices with theirs put in. `held_price` is by row, and NaN if free."""
    is_held_row = ~np.isnan(held_price)
    held = np.zeros(len(free_start), bool)
    held[goods.of_row] = is_held_row
    start = free_start.copy()
    start[goods.of_row] = np.where(is_held_row, held_price, free_start[goods.of_row])
    if goods.multiple is not None:
        # A product's packs are held with it, in their old proportion to a single unit.
        is_held_pack = held[goods.single] & ~held
        with np.errstate(all="ignore"):
            price_ratio = start / goods.working_price
            in_proportion = goods.working_price * price_ratio[goods.single]
        start[is_held_pack] = in_proportion[is_held_pack]
        held |= is_held_pack
    return held, start
