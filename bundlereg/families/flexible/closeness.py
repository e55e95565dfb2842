"""How FIL's shares respond as one product moves among the others, at unchanged mean utilities.

With r = s / s_0, the inverse demand is

    delta_j = ln r_j + sum over i != j of mu_ij L_ji,    L_ji = ln((s_i + s_j) / s_j).

A move of product k changes each mu_kj. At the old shares, that adds d mu_kj L_jk to the right side for j, and the sum
over j of d mu_kj L_kj to that for k. Then ln r moves by minus the inverse of d delta / d ln r times those additions.
"""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.demand.flexible.pairs import PairShares
from bundlereg.demand.flexible.system import FlexibleSystem


def responses(system: FlexibleSystem, position: Floats) -> Floats:
    """In a system of one market, by j and k: the change in ln s_j, to first order, as k alone takes its `position`."""
    batch = next(system.batches())
    demand = system.stack(batch)
    response = demand.respond(batch.gather(system.goods.working_price, 1.0))
    log_ratio = np.asarray(response.start)
    log_pair_over_own = PairShares(log_ratio).log_pair_over_own[0]

    mu_change = _mu_with_moved(system, position) - demand.mu[0]
    np.fill_diagonal(mu_change, 0)
    additions = mu_change * log_pair_over_own
    np.fill_diagonal(additions, np.sum(mu_change.T * log_pair_over_own, axis=1))
    in_log_ratio = -np.linalg.solve(demand.inverse_demand(log_ratio)[1].dense()[0], additions)
    return in_log_ratio - response.quantities[0] @ in_log_ratio


def _mu_with_moved(system: FlexibleSystem, position: Floats) -> Floats:
    """By j and k: mu between j where it is and k at its new `position`. It is read from a market that holds both."""
    count = len(position)
    one_market = Groups(np.zeros(2 * count, np.intp), 1)
    both = replace(system.proximity, markets=one_market, position=np.vstack([system.proximity.position, position]))
    return both.mu(next(one_market.batches()), system.gamma)[0, :count, count:]
