"""Instruments for synergies and tastes, from the prices that cost shifters alone would give."""

import numpy as np

from bundlereg.arrays import Floats, sum_by
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.tastes import Tastes
from bundlereg.numerics.linear.shifts import CostShifts


def for_synergies(bundles: Bundles, features: Floats, moved: Floats) -> list[Floats]:
    """For each feature, its sum over the bundles that hold a product, times the other members' `moved` prices."""
    real = bundles.members >= 0
    members = np.where(real, moved[bundles.members], 0)
    others = (members.sum(axis=1, keepdims=True) - members) * real
    return [sum_by(bundles.filled, others * feature[:, None], len(moved)) for feature in features.T]


def for_tastes(
    shifts: CostShifts, bundles: Bundles, x: Floats, slopes: Floats, tastes: Tastes, share: Floats
) -> list[Floats]:
    """For each taste parameter, the fit of its effect on mean utility on a few functions of costs.

    The effect is to second order, as in Salanié and Wolak (2019). `x` are the random columns, and `slopes` their
    derivatives in price. A column that involves price is replaced by the part that costs and regressors explain.
    """
    v = shifts.moved
    priced = np.any(slopes, axis=0)
    markets = bundles.market_of_row
    expected = np.where(priced, x - shifts.net(x) + slopes * v[:, None], x)
    expected[np.setdiff1d(np.arange(len(x)), shifts.rows)[:, None], priced] = x[:, priced].mean(axis=0)
    means = np.broadcast_to(
        (tastes.traits * tastes.weights[:, None, :]).sum(axis=2), (markets.count, tastes.traits.shape[1])
    )
    rivals = markets.others(v)
    sums = []
    for parameter in range(tastes.parameter.max(initial=-1) + 1):
        first = np.argmax(tastes.parameter == parameter)
        if tastes.synergy and tastes.column[first] == x.shape[1] - 1:
            trait = means[bundles.markets.codes, tastes.trait[first]]
            sums += for_synergies(bundles, trait[:, None], v)
            continue
        target = np.zeros(len(x))
        candidates = np.zeros((len(x), 4))
        for entry in np.flatnonzero(tastes.parameter == parameter):
            k = tastes.column[entry]
            trait = means[markets.codes, tastes.trait[entry]]
            # An off-diagonal entry, or a trait that is a node, pairs with the column whose own draw that node is.
            other = tastes.column[np.argmax(tastes.trait == tastes.trait[entry])]
            spread = x[:, k] * (x[:, other] / 2 - markets.sum(share * x[:, other])[markets.codes])
            varies = np.ptp(trait) > 1e-8 * (1 + np.abs(trait).max())
            target += x[:, k] * (trait - trait.mean()) if varies else spread
            here = expected[:, k]
            there = expected[:, other]
            curved = slopes[:, k] * slopes[:, other] * v**2 if priced[k] and priced[other] else here * there * v
            shifted = (slopes[:, k] * v if priced[k] else here) * (trait - trait.mean()) * varies
            candidates += np.column_stack([here * markets.others(there * v), here * rivals, curved, shifted])
        sums.append(shifts.fitted(target, candidates))
    return sums
