"""Firms set prices.

The conditions are q_j + sum over k of O_jk [(p_k - c_k) dq_k/dp_j + de_k/dp_j] = 0, where e_k is the good's part of
the surcharges that its seller collects.
"""

from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.demand.dense import DenseJacobian
from bundlereg.supply.games.interface import Conditions, Standing


def conditions(at: Standing) -> Conditions:
    response = at.response
    net = at.net
    matrix = response.jacobian.internalised(at.ownership)
    marginal_profit = response.quantities * net
    if at.margins.any():
        marginal_profit += matrix.times(at.margins)
    if response.surcharge_slopes is not None:
        marginal_profit += response.surcharge_slopes.internalised(at.ownership).times(net)
    if at.rough and (direct := response.direct) is not None:
        # The step of Morrow and Skerlos (2011), which solves no system.
        return Conditions(marginal_profit, lambda gap, free: np.divide(gap, -direct * net, where=free, out=0 * net))
    if at.ties is None:
        return Conditions(marginal_profit, lambda gap, free: matrix.solve(-gap, free) / net)
    # The chain rule, with unit counts. Equation 53 of Iaria and Wang (2022) prints indicators instead.
    return Conditions((marginal_profit[:, None, :] @ at.ties)[:, 0], partial(_tied_step, at, at.ties))


def _tied_step(at: Standing, ties: Floats, gap: Floats, free: Mask) -> Floats:
    tied = DenseJacobian((ties.mT * at.net[:, None, :]) @ at.response.jacobian.times(ties), redundant=True)
    step = tied.internalised(at.ownership).solve(-gap, free)
    # Any part of the solution that the ties undo is arbitrary, and holds its rounding error.
    return (ties @ step[:, :, None])[:, :, 0] * free
