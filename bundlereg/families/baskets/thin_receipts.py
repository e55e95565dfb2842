"""PONL's checks of a counterfactual: whether its baskets and its packs' prices rest on too few purchases."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.data.groups import Groups
from bundlereg.errors import DataWarning, counted
from bundlereg.families.baskets.assortment import Assortment, products_by_market
from bundlereg.families.baskets.given_counts import BasketCounts
from bundlereg.families.baskets.price_errors import noisy_means
from bundlereg.families.baskets.seen_once import many_seen_once
from bundlereg.notes import Check, Finding, check

#: A rule of thumb: a ban brings a warning if more than this part of the packs have an imputed price.
MOST_IMPUTED = 0.05


@dataclass(frozen=True)
class ThinReceipts:
    """The `assortment` that results use, and the recorded `counts`. If `is_shrunk`, its shares are estimates."""

    assortment: Assortment
    counts: BasketCounts
    is_shrunk: bool

    def checks(self) -> list[Check[Any]]:
        def bans(played: Any) -> bool:
            return played.policy.bundles.pricing is not None

        def bans_shrunk_packs(played: Any) -> bool:
            return self.is_shrunk and bans(played)

        return [
            check("baskets-seen-once", DataWarning)(self._seen_once),
            check("imputed-pack-prices", DataWarning, applies=bans_shrunk_packs)(self._imputed_prices),
            check("noisy-pack-prices", DataWarning, applies=bans)(self._noisy_prices),
        ]

    def _seen_once(self, _: object) -> Finding | None:
        """The mixed baskets that were seen only once are a minority, or make up under 2% of the purchases."""
        size = self.counts.table.size
        if not self.is_shrunk:
            return many_seen_once(self.assortment, size)
        on_offer = self.counts.on_offer
        bought = np.flatnonzero(on_offer.assortment.share > 0)
        return many_seen_once(on_offer.assortment.take(bought), size, is_shrunk=on_offer.is_complete[bought])

    def _imputed_prices(self, _: object) -> Finding | None:
        """The data give the prices of nearly all the packs on offer.

        A pack often goes unsold because it is dear. Those are the packs that a ban makes cheaper, and that push the
        linear price up. An imputed price is a usual one, and hides them.
        """
        bundles = self.counts.bundles
        priced = bundles.first_entry[bundles.is_priced_pack]
        product = products_by_market(self.counts.table).codes[bundles.row[priced]]
        known = Groups.of(product, bundles.count[priced].astype(np.intp)).count
        imputed = self.counts.on_offer.imputed_prices
        if imputed <= MOST_IMPUTED * (known + imputed):
            return None
        return Finding(
            f"{imputed:,} of {counted(known + imputed, 'pack')} have an imputed price, because nobody bought them in "
            "their market. If they went unsold because they were dear, the ban's effect is too small, and intervals do "
            "not cover that. List all packs on offer in `bundles` with their shelf prices, the unsold ones with a "
            "share of zero, or use larger markets."
        )

    def _noisy_prices(self, played: Any) -> Finding | None:
        """The differences in price per unit that the ban ends are not the noise of a few purchases."""
        table = self.counts.table
        scope = played.policy.scope
        banned = np.zeros(len(table), bool)
        banned[scope.origin[played.policy.bundles.pricing.only & scope.chosen & ~scope.entrant]] = True
        return noisy_means(table, self.counts.bundles, self.assortment, banned)
