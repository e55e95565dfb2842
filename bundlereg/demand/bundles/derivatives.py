"""The derivatives of shares in the non-linear parameters, at constant mean utility.

A taste parameter moves consumer i's coefficient on a characteristic x by some v_i, and so her utilities by x_j v_i.
With dS_ij / du_ik from `menus.Choice`,

    ds_j = sum over i of weight_i v_i S_ij (x_j - xbar_i)  +  sum over i and k of weight_i T_ijk x_k v_i,

where xbar_i = sum over k of S_ik x_k is the amount of the characteristic that she expects to buy. The first sum is the
*logit part*. A parameter that moves several coefficients adds up one such expression for each.

Results have the axes (market, product, wanted parameter).
"""

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.bundles.chord_jacobian import MixedShares
from bundlereg.demand.bundles.menus import Choice, Menu
from bundlereg.demand.tastes import TasteDerivatives, Tastes


def of_shares(
    choice: Choice, menu: Menu, x: Floats, features: Floats, tastes: Tastes, theta: Floats, wanted: Ints
) -> Floats:
    """ds_j in each `wanted` parameter. The menu's parameters come first, one for each feature, and then theta."""
    menu_parameters = features.shape[2]
    taste_changes = tastes.derivatives(theta, wanted - menu_parameters)
    share_slopes = _logit_part(choice.units, choice.weights, x, x.mT @ choice.units, taste_changes)
    if menu.is_logit:
        return share_slopes

    for place, parameter in enumerate(wanted):
        if parameter < menu_parameters:
            share_slopes[:, :, place] = choice.menu_derivative(features[:, :, parameter])
            continue
        entries = taste_changes.belongs_to[:, place]
        columns = taste_changes.column[entries]
        coefficient_change = taste_changes.values[:, entries]
        if tastes.is_synergy(columns).all():
            share_slopes[:, :, place] = _through_extra_synergy(choice, coefficient_change)
        else:
            share_slopes[:, :, place] += choice.joint_times(x[:, :, columns] @ coefficient_change)
    return share_slopes


def of_mixed_log_shares(shares: MixedShares, x: Floats, taste_changes: TasteDerivatives) -> Floats:
    """d ln s_j without bundles or nests, where there is only the logit part.

    S_ij = shift_factor_j odds_ij / D_i is never formed: its outer factors are applied to the small arrays.
    """
    expected_x = (x * shares.shift_factor[:, :, None]).mT @ shares.odds
    expected_x /= shares.denominator[:, None, :]
    without_factor = _logit_part(shares.odds, shares.weights / shares.denominator, x, expected_x, taste_changes)
    return without_factor * (shares.shift_factor / shares.fitted)[:, :, None]


def _logit_part(
    units: Floats, weights: Floats, x: Floats, expected_x: Floats, taste_changes: TasteDerivatives
) -> Floats:
    """The sum over i of weight_i v_i S_ij (x_j - xbar_i). `expected_x` is by market, characteristic and consumer."""
    column = taste_changes.column
    weighted_change = taste_changes.values * weights[:, None, :]
    gained = x[:, :, column] * (units @ weighted_change.mT)
    lost = units @ (weighted_change * expected_x[:, column]).mT
    return taste_changes.by_parameter(gained - lost)


def _through_extra_synergy(choice: Choice, synergy_change: Floats) -> Floats:
    """ds_j = sum over i and b of weight_i v_i P_ib (w_jb - S_ij), where v_i is added to all of a consumer's synergies.

    `synergy_change` is v, by market, one entry and consumer.
    """
    bundled_units, bundle_buyers = choice.bought_in_bundles()
    gained = bundled_units @ synergy_change.mT
    lost = choice.units @ (bundle_buyers[:, :, None] * synergy_change.mT)
    return (gained - lost)[:, :, 0]
