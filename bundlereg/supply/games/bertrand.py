"""Firms set prices: the first-order conditions, and two steps towards the prices that meet them.

With quantities q, consumer prices p and margins m, the marginal profit of good j is

    F_j = n_j q_j + sum over k of O_jk m_k dq_k/dp_j,

and F_j = 0 in equilibrium. O_jk is the weight that the seller of j puts on the profit from k: one for its own goods.
n_j = 1 / (1 + tax rate) is one without an ad valorem tax. We write A for the matrix O_jk dq_k/dp_j, so that
F = n q + A m.

Iaria and Wang (2022), equation 52, is this without taxes, where the goods are single units and packs. With s the
baskets' shares and M the goods in each basket, q = M' s, and dq/dp is their M' (ds/dp) M. That matrix is symmetric, so
they need no transpose in A. They print O' s where the derivative of profit has M' s. We follow the derivative.

A firm that sells a basket at a discount or a surcharge also counts sum over k of O_jk n_k de_k/dp_j, where e_k is good
k's part of the surcharges collected.

Each step below moves only the `chosen` prices, and is a change in consumer prices. Arrays are by market and good.
"""

from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.interface import Internalised
from bundlereg.supply.games.interface import Conditions, MarketState
from bundlereg.supply.ties import BatchTies


def conditions(state: MarketState) -> Conditions:
    """The marginal profit F = n q + A m, and the step that suits these markets."""
    response = state.response
    net_of_tax = state.net_of_tax
    internalised = response.jacobian.internalised(state.ownership)  # A

    marginal_profit = net_of_tax * response.quantities
    if state.margins.any():  # cost recovery starts from margins of zero, and can skip this product
        marginal_profit += internalised.times(state.margins)
    if response.surcharge_slopes is not None:
        marginal_profit += response.surcharge_slopes.internalised(state.ownership).times(net_of_tax)

    if state.diagonal_steps and response.direct is not None:
        return Conditions(marginal_profit, step=partial(diagonal_step, response.direct, net_of_tax))
    if state.ties is None:
        return Conditions(marginal_profit, step=partial(full_step, internalised, net_of_tax))
    # All prices are T times those that are set, so by the chain rule the conditions are T'F = 0. Under linear pricing T
    # counts the units in each pack. Equation 53 of Iaria and Wang (2022) prints indicators in place of those counts.
    tied_marginal_profit = state.ties.transposed_times(marginal_profit)
    return Conditions(tied_marginal_profit, step=partial(tied_step, state, state.ties))


def full_step(internalised: Internalised, net_of_tax: Floats, marginal_profit: Floats, chosen: Mask) -> Floats:
    """The step to the margins of the usual markup equation, m = -A^(-1) n q.

    Since F = n q + A m, the margins change by -A^(-1) F, and the consumer prices by that over n.
    """
    margin_change = internalised.solve(-marginal_profit, chosen)
    return margin_change / net_of_tax


def diagonal_step(direct: Floats, net_of_tax: Floats, marginal_profit: Floats, chosen: Mask) -> Floats:
    """The step of the fixed point of Morrow and Skerlos (2011), which solves no linear system.

    Split the Jacobian of demand as dq/dp = Lambda - Gamma. Lambda is diagonal, and is `Response.direct`: in a logit,
    the share times the price coefficient. With * for the product entry by entry, F = 0 can then be written

        m = zeta,    zeta = Lambda^(-1) [(O * Gamma') m - n q].

    The margins change by zeta - m, which equals -Lambda^(-1) F, and the consumer prices by that over n. The step is
    zero only where F is, so a demand system may give an approximate Lambda without changing the equilibrium.
    """
    return np.divide(-marginal_profit, direct * net_of_tax, where=chosen, out=np.zeros_like(net_of_tax))


def tied_step(state: MarketState, ties: BatchTies, marginal_profit: Floats, chosen: Mask) -> Floats:
    """The full step where all prices follow the prices x that are set, by the matrix T of `supply/ties.py`.

    `marginal_profit` is T'F. A change dx moves the margins by diag(n) T dx, and so T'F by T' A diag(n) T dx. Prices are
    tied only within a seller, so that matrix is the A of a demand whose Jacobian is T' diag(n) (dq/dp) T.
    """
    internalised = ties.tied(state.response.jacobian, state.net_of_tax).internalised(state.ownership)
    # T T = T, so T' leaves T'F as it is but for its rounding error, which no step could remove.
    step = internalised.solve(-ties.transposed_times(marginal_profit), chosen)
    # Any part of the solution that the ties undo is arbitrary and holds its rounding error. Applying T removes it.
    return ties.times(step) * chosen
