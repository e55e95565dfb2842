"""The sales of packs and mixed baskets, given their counts. The method is ours.

A firm that sets one price for a product's packs fits it to the packs that sell. With raw counts it would fit it to
sampling error, and a ban on discounts would do too little. So the counts follow the law of
`numerics/sampling/given_counts.py`, with one regression for packs and one for mixed baskets:

    ln M_b = ln(count of the outside good) + an effect of the bundle in its household group + terms in its prices.

The regressions run over the bundles on offer, bought or not, as `unlisted.py` finds them. Sales are per trip.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, sum_by
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.data.zeros import are_exact, are_no_counts
from bundlereg.errors import counted
from bundlereg.families.baskets.assortment import Assortment
from bundlereg.families.baskets.unlisted import BasketsOnOffer
from bundlereg.families.drawn import BundleLaw
from bundlereg.numerics.sampling.given_counts import LEAST_DRAWN_PART, MeansGivenCounts


@dataclass(frozen=True)
class BasketCounts:
    """The recorded shares of both tables, as counts of trips. Every copy of a family has the same one."""

    table: Table
    single_share: Floats
    bundles: BasketTable
    allocation: str

    @cached_property
    def on_offer(self) -> BasketsOnOffer:
        return BasketsOnOffer.from_tables(self.table, self.single_share, self.bundles, self.allocation)

    def law(self) -> "BundlesGivenCounts | None":
        """None if no bundle was bought, or if the shares are exact."""
        bundles = self.bundles
        bundle_count = bundles.share * self.table.consumers[bundles.row[bundles.first_entry]]
        bought = bundle_count[bundle_count > 0]
        if not len(bought) or are_no_counts(bought) or are_exact(self.table, self.single_share):
            return None
        return BundlesGivenCounts.of(self.table, self.on_offer)

    def assortment(self, single_share: Floats, bundle_sales: Floats) -> Assortment:
        """The baskets on offer at estimated or drawn shares.

        The single units and the outside good come as parts of what the bundles' recorded shares leave. The bundles'
        sales have another total, so each submarket is scaled to sum to one again.
        """
        recorded = self.on_offer.assortment
        baskets = recorded.baskets
        is_bundle = ~recorded.is_single_unit
        sales = single_share[baskets.first_row]
        sales[is_bundle] = bundle_sales
        total = 1 + sum_by(baskets.submarket, is_bundle * (sales - recorded.share), self.table.submarkets.groups.count)
        return replace(recorded, share=sales / total[baskets.submarket])


@dataclass(frozen=True)
class BundlesGivenCounts(BundleLaw):
    """Arrays are by bundle on offer."""

    count: Floats
    trips: Floats
    #: For packs and for mixed baskets: the bundles of the regression, and the law of their means.
    regressions: list[tuple[Ints, MeansGivenCounts]]
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: Table, on_offer: BasketsOnOffer) -> "BundlesGivenCounts":
        recorded = on_offer.assortment
        bundles = np.flatnonzero(~recorded.is_single_unit)
        submarket = recorded.baskets.submarket[bundles]
        trips = table.consumers[recorded.baskets.first_row[bundles]]
        count = recorded.share[bundles] * trips
        outside_count = recorded.outside_share(table)[submarket] * trips
        price_terms = _price_terms(table, recorded)[bundles]
        is_mixed = recorded.baskets.sizes[bundles] > 1

        regressions: list[tuple[Ints, MeansGivenCounts]] = []
        for is_of_sort in (~is_mixed, is_mixed):
            chosen = np.flatnonzero(is_of_sort & on_offer.is_complete[bundles])
            if len(chosen):
                means = MeansGivenCounts.fit(
                    count=count[chosen],
                    exposure=outside_count[chosen],
                    z=price_terms[chosen],
                    effects=[Groups.of(on_offer.series[bundles[chosen]])],
                    markets=Groups.of(submarket[chosen]),
                )
                regressions.append((chosen, means))
        return cls(count=count, trips=trips, regressions=regressions, remarks=_remarks(on_offer))

    @property
    def expected(self) -> Floats:
        """A bundle that is in no regression keeps its count."""
        mean = self.count.copy()
        for chosen, means in self.regressions:
            mean[chosen] = means.expected
        return mean / self.trips

    def draw(self, generator: np.random.Generator) -> Floats:
        """A bundle that is in no regression has a gamma law with its count as the shape, as in a Bayesian bootstrap."""
        mean = np.maximum(generator.gamma(self.count), LEAST_DRAWN_PART * self.count)
        for chosen, means in self.regressions:
            mean[chosen] = means.draw(generator)
        return mean / self.trips


def _price_terms(table: Table, assortment: Assortment) -> Floats:
    """By basket: its price and that of its units bought singly, in levels and in logs, and the latter for one unit.

    Utility is linear in the price paid, but synergies may move with prices too. So the form is left loose.
    """
    baskets = assortment.baskets
    paid = assortment.value(table) + assortment.surcharge
    undiscounted = baskets.total(baskets.count * table.price[baskets.row])
    with np.errstate(divide="ignore", invalid="ignore"):  # the regression takes such a log for missing
        return np.column_stack([paid, undiscounted, np.log(paid), np.log(undiscounted), undiscounted / baskets.units])


def _remarks(on_offer: BasketsOnOffer) -> tuple[str, ...]:
    remarks = []
    if on_offer.added:
        remarks.append(
            f"Results include {counted(on_offer.added, 'basket')} that `bundles` does not list in their market, taken "
            "to have been on offer and unsold."
        )
    if on_offer.imputed_prices:
        remarks.append(
            f"The price is imputed for {counted(on_offer.imputed_prices, 'pack')} that nobody bought. If you know "
            "such prices, list all packs on offer in `bundles`, the unsold ones with a share of zero."
        )
    return tuple(remarks)
