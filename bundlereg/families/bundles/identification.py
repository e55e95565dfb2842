"""Where products' sales do not tell synergies from random tastes.

Theorem 3 of Wang (2021) separates the two for pairs of different products, with synergies that all consumers share.
Two kinds of model lie outside it: those whose bundles are several units of one product, and those with a random taste
for bundles.
"""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.errors import percent
from bundlereg.notes import Finding

#: A taste for bundles gets a warning if the part of consumers who buy one has a standard deviation over markets below
#: this. A spread of one then moves a market's apparent synergy by less than this much, which few samples can detect.
LEAST_VARIATION = 0.03

_COROLLARY = (
    "Every bundle is several units of one product, so sales by product need not tell a synergy from the spread of "
    "tastes (Wang 2021, Corollary 1)."
)


def are_multiples(bundles: Bundles) -> bool:
    """Whether there are bundles, and each holds only one product."""
    return len(bundles) > 0 and bool((bundles.filled == bundles.filled[:, :1]).all())


def units_or_tastes(is_surveyed: bool) -> Finding:
    """Corollary 1, for a fit that estimates both synergies and the spread of tastes."""
    if is_surveyed:
        text = f"{_COROLLARY} The micro moments settle that only if they concern how many units are bought."
        return Finding(text, is_harmless=True)
    return Finding(
        f"{_COROLLARY} Here only the assumed distribution of tastes does. Elasticities, costs and mergers do not need "
        "the split, but the synergies, the sigmas, `predict_bundles` and `pricing='bundles'` do. Add a survey of "
        "buyers, such as `br.Micro('units() == 2', ...)` in `micro=`, or set one of the two with `fixed=`."
    )


def units_or_tastes_in_pricing(is_surveyed: bool) -> Finding:
    """Corollary 1, for a counterfactual in which bundles have prices of their own (Proposition 1)."""
    return Finding(
        f"{_COROLLARY} `pricing='bundles'` depends on that split, and so on the assumed distribution of tastes, unless "
        "a survey of units bought or known values settled it. Compare with a fit that has other sigmas in `fixed=`.",
        is_harmless=is_surveyed,
    )


def mean_or_spread(bundle_buyers: Floats) -> Finding | None:
    """A finding if the mean synergy and the spread of a taste for bundles can hardly be told apart.

    `bundle_buyers` is B, the part of consumers who buy any bundle, in each market that has one. To second order, a
    normal taste with the spread sigma adds sigma^2 (1/2 - B) to a market's synergy. If B is the same everywhere, a
    higher mean synergy does just the same.
    """
    if np.std(bundle_buyers) >= LEAST_VARIATION:
        return None
    return Finding(
        "sigma[synergy] can hardly be told from the mean synergy. That takes markets which differ in how many "
        f"consumers buy a bundle, and at these estimates it is {percent(bundle_buyers.mean())} with a standard "
        f"deviation of {percent(bundle_buyers.std())}. Remove `synergy` from `random`, or compare several values of "
        "sigma[synergy] in `fixed=`."
    )
