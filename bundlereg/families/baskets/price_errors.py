"""The sampling error of pack prices that were estimated from receipts, as `br.baskets` records it in `bundles`.

A pooled schedule's error is drawn for intervals. With e_b the pack's row of the columns `schedule_error_k`,

    drawn price = price * exp(e_b' shocks of its product),    shocks ~ N(0, I).

Single units keep their prices, from which the price coefficient was estimated. The shares stay too, so a draw changes
the packs' net synergies and costs. The noise of each pack's own mean cannot be mended so, and brings a warning.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.basket_table import BasketTable
from bundlereg.data.groups import Groups
from bundlereg.data.roles import PACK_NOISE, SCHEDULE_ERROR
from bundlereg.data.table import Table
from bundlereg.errors import DataError
from bundlereg.families.baskets.assortment import Assortment, products_by_market
from bundlereg.notes import Finding, Remedy

#: A rule of thumb: a ban brings a warning if noise is over this part of the variance in a product's prices per unit.
MOST_NOISE = 0.05
#: An error in a log price that is below this is rounding.
NO_ERROR = 1e-6


@dataclass(frozen=True)
class ScheduleErrors:
    """`loadings` has e_b for each product and number of units. So a pack whose price is imputed has them too."""

    table: Table
    loadings: pd.DataFrame

    @classmethod
    def read(cls, table: Table, bundles: BasketTable) -> "ScheduleErrors | None":
        """None unless some priced pack has such an error."""
        names = sorted(name for name in map(str, bundles.columns) if name.startswith(SCHEDULE_ERROR))
        packs = bundles.is_priced_pack
        entry = bundles.first_entry[packs]
        errors = _errors(bundles, names)[packs]
        if not (np.abs(errors) > NO_ERROR).any():
            return None
        # Tables that were made apart and then joined have several schedules for a product. The widest error stands.
        widest_first = np.argsort(-np.linalg.norm(errors, axis=1), kind="stable")
        keys = pd.MultiIndex.from_arrays([table.products.codes[bundles.row[entry]], bundles.count[entry]])
        loadings = pd.DataFrame(errors, keys).iloc[widest_first]
        return cls(table, loadings[~loadings.index.duplicated()])

    def draw(self, generator: np.random.Generator) -> Floats:
        """The shocks, with a row for each product."""
        return generator.standard_normal((self.table.products.groups.count, self.loadings.shape[1]))

    def moved(self, assortment: Assortment, shocks: Floats) -> Assortment:
        """The same baskets at the drawn prices. A mixed basket keeps its own discount."""
        loadings = self.loadings
        log_change = np.sum(loadings.to_numpy() * shocks[loadings.index.get_level_values(0)], axis=1)
        baskets = assortment.baskets
        keys = pd.MultiIndex.from_arrays([self.table.products.codes[baskets.row], baskets.count])
        # An amount that is no pack has the place -1, which picks the appended zero.
        by_entry = np.append(log_change, 0)[loadings.index.get_indexer(keys)]
        return replace(assortment, pack_price=assortment.pack_price * np.exp(by_entry))


def noisy_means(table: Table, bundles: BasketTable, assortment: Assortment, banned: Mask) -> Finding | None:
    """A finding if noise is a material part of the differences in price per unit that a ban on some rows ends.

    Both are variances of logs, within a product in its market, and weighted by the units sold.
    """
    if PACK_NOISE not in bundles.columns:
        return None
    products = products_by_market(table)
    packs = bundles.is_priced_pack
    entry = bundles.first_entry[packs]
    listed = pd.Series(
        _errors(bundles, [PACK_NOISE])[packs, 0], [products.codes[bundles.row[entry]], bundles.count[entry]]
    )

    baskets = assortment.baskets
    unit_price = np.where(
        np.isnan(assortment.pack_price), table.price[baskets.row], assortment.pack_price / baskets.count
    )
    chosen = np.flatnonzero(banned[baskets.row] & (unit_price > 0))
    if not len(chosen):
        return None
    row = baskets.row[chosen]
    units = baskets.count[chosen]
    sold = units * assortment.share[baskets.basket[chosen]] * table.consumers[row]
    goods = pd.MultiIndex.from_arrays([products.codes[row], units])
    noise = listed[~listed.index.duplicated()].reindex(goods, fill_value=0).to_numpy()

    log_price = np.log(unit_price[chosen])
    shelves = Groups.of(products.codes[row])
    deviation = log_price - (shelves.sum(sold * log_price) / shelves.sum(sold))[shelves.codes]
    # The product's mean takes up a good's noise in proportion to that good's part of the sales.
    sizes = Groups.of(shelves.codes, units.astype(np.intp))
    part_of_sales = sizes.sum(sold)[sizes.codes] / shelves.sum(sold)[shelves.codes]
    from_noise = np.average(noise**2 * (1 - part_of_sales), weights=sold)
    variance = np.average(deviation**2, weights=sold)
    if variance < NO_ERROR**2 or from_noise <= MOST_NOISE * variance:
        return None
    remedy = Remedy("br.baskets", prices="pooled")
    return Finding(
        f"Each pack's price is the mean of a few purchases, so about {min(from_noise / variance, 1):.0%} of the "
        "variance in price per unit between a product's packs is noise. The ban takes that noise for a schedule of "
        f"discounts, and finds effects even where there is none. Intervals do not cover this. Use {remedy}.",
        remedy,
    )


def _errors(bundles: BasketTable, names: list[str]) -> Floats:
    """Some columns of errors, with zero where they are missing."""
    errors = bundles.columns[names].to_numpy(float, na_value=0)
    if np.isinf(errors).any():
        raise DataError("In `bundles`, the error of a price is infinite. Make the table again with `br.baskets`.")
    return errors
