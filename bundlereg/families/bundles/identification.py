"""Where products' sales do not tell synergies from random tastes.

Theorem 3 of Wang (2021) separates the two for pairs of different products, with synergies that all consumers share.
Two kinds of model lie outside it: those whose bundles are several units of one product, and those with a random taste
for bundles.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.system import BundleSystem
from bundlereg.errors import ConvergenceError, IdentificationWarning, percent
from bundlereg.families.bundles.tastes import TasteModel
from bundlereg.families.checks import Fitted
from bundlereg.families.interface import Family
from bundlereg.notes import Check, Finding, NotMade, check

#: A taste for bundles gets a warning if the part of consumers who buy one has a standard deviation over markets below
#: this. A spread of one then moves a market's apparent synergy by less than this much, which few samples can detect.
LEAST_VARIATION = 0.03

_COROLLARY = (
    "Every bundle is several units of one product, so sales by product need not tell a synergy from the spread of "
    "tastes (Wang 2021, Corollary 1)."
)


@dataclass(frozen=True)
class SynergiesOrTastes:
    """The checks of a `family` with these bundles and tastes. `is_surveyed` says that it has micro moments."""

    family: Family[BundleSystem]
    bundles: Bundles
    synergy_names: tuple[str, ...]
    tastes: TasteModel
    is_surveyed: bool

    def checks(self) -> list[Check[Fitted]]:
        has_taste = self.tastes.has_taste_for_bundles
        return [
            check("units-or-tastes", IdentificationWarning, applies=self._has_units_and_tastes)(self._units_or_tastes),
            check("taste-for-bundles", IdentificationWarning, applies=lambda _: has_taste)(self._mean_or_spread),
        ]

    def change_checks(self) -> list[Check[Any]]:
        return [check("units-or-tastes", IdentificationWarning, applies=self._prices_multiples)(self._in_pricing)]

    def _has_units_and_tastes(self, _: Any) -> bool:
        """Whether tastes are random, and there are bundles, each of which holds only one product."""
        if not self.tastes.nodes or not len(self.bundles):
            return False
        members = self.bundles.filled
        return bool((members == members[:, :1]).all())

    def _prices_multiples(self, played: Any) -> bool:
        return self._has_units_and_tastes(played) and played.policy.bundles.pricing is not None

    def _units_or_tastes(self, fit: Fitted) -> Finding | None:
        """The synergies or the spread of tastes are fixed, so sales need not tell them apart."""
        if _are_fixed(self.synergy_names, fit) or _are_fixed(self.tastes.sigma_names, fit):
            return None
        if self.is_surveyed:
            text = f"{_COROLLARY} The micro moments settle that only if they concern how many units are bought."
            return Finding(text, is_harmless=True)
        return Finding(
            f"{_COROLLARY} Here only the assumed distribution of tastes does. Elasticities, costs and mergers do not "
            "need the split, but the synergies, the sigmas, `predict_bundles` and `pricing='bundles'` do. Add a survey "
            "of buyers, such as `br.Micro('units() == 2', ...)` in `micro=`, or set one of the two with `fixed=`."
        )

    def _in_pricing(self, played: Any) -> Finding | None:
        """Tastes have no spread, so the synergies alone say who buys several units.

        Otherwise the split matters where bundles have prices of their own (Proposition 1).
        """
        if not played.economy.params[self.tastes.sigma_names].any():
            return None
        return Finding(
            f"{_COROLLARY} `pricing='bundles'` depends on that split, and so on the assumed distribution of tastes, "
            "unless a survey of units bought or known values settled it. Compare with a fit that has other sigmas in "
            "`fixed=`.",
            is_harmless=self.is_surveyed,
        )

    def _mean_or_spread(self, fit: Fitted) -> Finding | NotMade | None:
        """The spread of the taste for bundles can be told from the mean synergy, if that taste is normal.

        Let B be the part of consumers who buy any bundle, in each market that has one. To second order, a normal taste
        with the spread sigma adds sigma^2 (1/2 - B) to a market's synergy. If B is the same everywhere, a higher mean
        synergy does just the same.
        """
        if _are_fixed(self.synergy_names, fit) or _are_fixed(["sigma[synergy]"], fit):
            return None
        markets = self.bundles.markets
        try:
            system = self.family.observed_demand(fit.params, self.family.mean_utility(fit.params))
            sales = system.bundle_sales(system.goods.working_price, np.arange(markets.count))
        except ConvergenceError as error:
            return NotMade(str(error))
        buyers = markets.sum(sales.share)[markets.sizes > 0]
        if buyers.std() >= LEAST_VARIATION:
            return None
        return Finding(
            "sigma[synergy] can hardly be told from the mean synergy. That takes markets which differ in how many "
            f"consumers buy a bundle, and at these estimates it is {percent(buyers.mean())} with a standard "
            f"deviation of {percent(buyers.std())}. Remove `synergy` from `random`, or compare several values of "
            "sigma[synergy] in `fixed=`."
        )


def _are_fixed(names: Iterable[str], fit: Fitted) -> bool:
    return set(names) <= set(fit.fixed)
