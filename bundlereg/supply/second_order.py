"""Whether prices that meet the first-order conditions are a local maximum of each firm's profit.

They are if each firm's Hessian in its own prices, H_jk = d(marginal profit of j) / dp_k, has no positive eigenvalue.
Finite differences give H at one evaluation of demand per good. So that test runs only in the markets that fail a screen
of one evaluation: when all prices rise a little, every firm should want to bring its own back down. The screen is ours,
and it is no proof: a saddle can pass it.

Where firms set quantities, column k of H is for a change in quantity k, which moves all prices (`games/cournot.py`).
"""

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.supply.game import Game, PriceCandidate

#: A finite difference raises a price by what costs its buyers this much utility. That is small enough to be local, and
#: changes the conditions by far more than the tolerance to which they are solved.
UTILITY_DIFFERENCE = 1e-5
#: In a larger market the Hessian covers this many goods, which bounds its cost: those that did worst in the screen.
MOST_TESTED = 200
#: A saddle nearly always shows among so few of them, and then the others need no test.
FIRST_TESTED = 8
#: An eigenvalue up to this counts as zero, which allows for the error of the differences. The Hessian is scaled so that
#: a small logit firm's is about -1.
LARGEST_EIGENVALUE = 1e-3


def is_maximum(game: Game, candidate: PriceCandidate, among: Mask) -> Mask:
    """Which markets pass the check. Only those `among` are checked, and the others are false."""
    if among.all():
        return _passes(game, candidate)
    passed = np.zeros(len(among), bool)
    if among.any():
        markets = np.flatnonzero(among)
        passed[markets] = _passes(game.take(markets), candidate.take(markets))
    return passed


def _passes(game: Game, candidate: PriceCandidate) -> Mask:
    """The screen, and then the Hessian in the markets that fail it."""
    price_rise = np.where(game.free, UTILITY_DIFFERENCE / candidate.sensitivity, 0)
    raised = game.evaluate(candidate.prices + price_rise, nearby=candidate)
    # The further change that a firm wants in each price, per unit of its rise. It is negative for a cut.
    reaction = np.where(game.free, (raised.step - candidate.step) / price_rise, -np.inf)
    passed = np.all(reaction < 0, axis=1)
    doubtful = np.flatnonzero(~passed)
    few_are_far_cheaper = reaction.shape[1] > 4 * FIRST_TESTED
    for count in [FIRST_TESTED, MOST_TESTED] if few_are_far_cheaper else [MOST_TESTED]:
        if doubtful.size:
            tested = np.argsort(-reaction[doubtful], axis=1)[:, :count]
            hessian = _own_hessian(game.take(doubtful), candidate.take(doubtful), price_rise[doubtful], tested)
            doubtful = doubtful[_is_concave(hessian)]
    passed[doubtful] = True
    return passed


def _own_hessian(game: Game, candidate: PriceCandidate, price_rise: Floats, tested: Ints) -> Floats:
    """H by market, tested good and tested good. It is zero between firms, and for prices that are not free.

    Each row is divided by its good's quantity, and each column is per unit of utility. That keeps the signs of the
    eigenvalues, and the digits of small goods.
    """
    markets, goods = price_rise.shape
    market = np.arange(markets)[:, None]
    response = game.respond(candidate.prices, nearby=candidate)
    deviations = game.conditions(candidate.prices, response).deviations

    hessian = np.empty((*tested.shape, tested.shape[1]))
    for column, good in enumerate(tested.T):
        is_raised = np.arange(goods) == good[:, None]
        price_change = price_rise * is_raised
        if deviations is not None:
            price_change = deviations(price_change[:, :, None])[:, :, 0]
        difference = game.marginal_profit(candidate.prices + price_change, candidate) - candidate.marginal_profit
        slopes = difference / candidate.priced_quantity / UTILITY_DIFFERENCE
        hessian[:, :, column] = slopes[market, tested]

    free = game.free[market, tested]
    both_free = free[:, :, None] & free[:, None, :]
    firm = game.ownership.firm[market, tested]
    same_firm = firm[:, :, None] == firm[:, None, :]
    return np.where(both_free & same_firm, hessian, 0)


def _is_concave(hessian: Floats) -> Mask:
    """By market, whether no eigenvalue is positive. The scaled H is not symmetric, so real parts are compared."""
    is_defined = np.isfinite(hessian).all(axis=(1, 2))
    eigenvalues = np.linalg.eigvals(np.nan_to_num(hessian))
    return is_defined & (eigenvalues.real.max(axis=1) < LARGEST_EIGENVALUE)
