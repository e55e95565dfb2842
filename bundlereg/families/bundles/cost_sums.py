"""Instruments for synergies and tastes, from the prices that cost shifters alone would give.

Throughout, v is price as moved by the shifters alone (`CostShifts.moved`), and sums run within a product's market.
"""

import numpy as np

from bundlereg.arrays import Floats, sum_by
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.tastes import Tastes
from bundlereg.numerics.linear.shifts import CostShifts

#: A trait's mean differs between markets if its relative range is above this, which is more than rounding.
_SAME_MEAN = 1e-8


def for_synergies(bundles: Bundles, features: Floats, v: Floats) -> list[Floats]:
    """For each feature and product j: the sum, over the bundles that hold j, of feature_b times the others' v."""
    is_member = bundles.members >= 0
    v_of_member = np.where(is_member, v[bundles.members], 0)
    v_of_others = (v_of_member.sum(axis=1, keepdims=True) - v_of_member) * is_member
    return [sum_by(bundles.filled, v_of_others * feature[:, None], len(v)) for feature in features.T]


def for_taste_for_bundles(shifts: CostShifts, bundles: Bundles, share: Floats) -> Floats:
    """For the spread sigma of a taste for bundles: how far the shifters move the buying of bundles in the market.

    If a part B of a market's consumers buy a bundle, the spread acts, to second order, as an extra synergy of
    sigma^2 (1/2 - B). So it differs from the mean synergy only as B differs between markets. B is not observed, but
    grows about as the square of the market's total share. That target is fitted on three exogenous candidates,

        m,    m^2,    m e,

    where m is the mean v of the market's bundles, and e is the centred total share that the regressors explain. The
    last two serve where any two products form a bundle, since m alone then repeats the mean synergy's instrument.
    """
    markets = bundles.market_of_row
    mean_v = bundles.markets.sum(bundles.counts @ shifts.moved) / np.maximum(bundles.markets.sizes, 1)
    explained_total = markets.sum(share - shifts.net(share[:, None])[:, 0])
    candidates = np.column_stack([mean_v, mean_v**2, mean_v * (explained_total - explained_total.mean())])
    target = markets.sum(share) ** 2
    return shifts.fitted(target[markets.codes], candidates[markets.codes])


def for_tastes(
    shifts: CostShifts, bundles: Bundles, x: Floats, x_slopes: Floats, tastes: Tastes, nodes: int, share: Floats
) -> list[Floats]:
    """For each taste parameter, the fit of its approximate effect on mean utility on a few functions of costs.

    `x` are the random characteristics by row, and `x_slopes` their derivatives in price. The first traits of the
    `tastes` are so many `nodes`. Following Salanié and Wolak (2019), a loading on characteristic k moves mean utility
    in proportion to

        x_jk (m - mean of m),                            if its trait's mean m differs between markets,
        x_jk (x_jl / 2 - sum over i of s_i x_il),        otherwise,

    where l is the first characteristic that loads on the same trait: k itself, unless tastes are correlated. This
    target is endogenous. It is fitted on four exogenous candidates, in which z is the exogenous part of x:

        z_jk (sum over i != j of z_il v_i),    z_jk (sum over i != j of v_i),    z_jk z_jl v_j,    z_jk (m - mean of m).

    In the last two, characteristics that involve price are replaced by their response to v.
    """
    markets = bundles.market_of_row
    v = shifts.moved
    rivals_v = markets.others(v)
    involves_price = np.any(x_slopes, axis=0)
    z = _exogenous_part(shifts, x, x_slopes)
    trait_means = (tastes.traits * tastes.weights[:, None, :]).sum(axis=2)
    trait_means = np.broadcast_to(trait_means, (markets.count, tastes.traits.shape[1]))

    def target_and_candidates(entry: int) -> tuple[Floats, Floats]:
        """Those of one loading."""
        trait = tastes.trait[entry]
        k = tastes.column[entry]
        partner = tastes.column[np.argmax(tastes.trait == trait)]  # the l above

        trait_mean = trait_means[markets.codes, trait]
        if np.ptp(trait_mean) > _SAME_MEAN * (1 + np.abs(trait_mean).max()):
            centred_mean = trait_mean - trait_mean.mean()
            target = x[:, k] * centred_mean
        else:
            centred_mean = np.zeros(len(x))
            share_weighted_sum = markets.sum(share * x[:, partner])[markets.codes]
            target = x[:, k] * (x[:, partner] / 2 - share_weighted_sum)

        if involves_price[k] and involves_price[partner]:
            own_square = x_slopes[:, k] * x_slopes[:, partner] * v**2
        else:
            own_square = z[:, k] * z[:, partner] * v
        own_level = x_slopes[:, k] * v if involves_price[k] else z[:, k]
        candidates = [
            z[:, k] * markets.others(z[:, partner] * v),
            z[:, k] * rivals_v,
            own_square,
            own_level * centred_mean,
        ]
        return target, np.column_stack(candidates)

    instruments = []
    for parameter in range(tastes.parameter.max(initial=-1) + 1):
        entries = np.flatnonzero(tastes.parameter == parameter)
        trait = tastes.trait[entries[0]]
        # The characteristic that the parameter loads, and the one whose node it is on. They differ in a correlation.
        linked = tastes.column[[entries[0], np.argmax(tastes.trait == trait)]]
        is_synergy = tastes.is_synergy(linked)
        if trait < nodes and is_synergy.all():
            instruments.append(for_taste_for_bundles(shifts, bundles, share))
            continue
        if trait < nodes and is_synergy.any():
            # If those who like bundles also like a characteristic, the bundles that hold more of it gain.
            amount = bundles.counts @ z[:, linked[~is_synergy]]
            instruments += for_synergies(bundles, amount - amount.mean(), v)
            continue
        if tastes.is_synergy(tastes.column[entries]).all():
            # A trait that shifts the synergy acts like a feature of the bundles that equals its mean in the market.
            feature = trait_means[bundles.markets.codes, trait]
            instruments += for_synergies(bundles, feature[:, None], v)
            continue
        # A parameter of a term with several columns has one loading for each, and their effects add up.
        target, candidates = target_and_candidates(entries[0])
        for entry in entries[1:]:
            more_target, more_candidates = target_and_candidates(entry)
            target += more_target
            candidates += more_candidates
        instruments.append(shifts.fitted(target, candidates))
    return instruments


def _exogenous_part(shifts: CostShifts, x: Floats, x_slopes: Floats) -> Floats:
    """`x`, with each column that involves price replaced by the part that the regressors and shifters explain.

    In a row with a missing value, that is the column's mean.
    """
    involves_price = np.any(x_slopes, axis=0)
    explained = x - shifts.net(x) + x_slopes * shifts.moved[:, None]
    z = np.where(involves_price, explained, x)
    incomplete_rows = np.setdiff1d(np.arange(len(x)), shifts.rows)
    z[incomplete_rows[:, None], involves_price] = x[:, involves_price].mean(axis=0)
    return z
