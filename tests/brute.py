"""Slow, literal versions of what the package computes, which share no code with it."""

import numpy as np
from scipy import optimize


def gne_nests(rows, mu):
    """The nests of one market as (members, parameter) pairs, from the parameters' names."""
    nests = []
    for name, value in mu.items():
        term = name[3:-1]
        if term.startswith("member"):
            nests.append((rows[term[7:-1]].to_numpy(bool), value))
        elif term.startswith("ordered"):
            values = rows[term[8:].split(",")[0]]
            ladder, width = sorted(set(values)), int(term[-2])
            if len(ladder) <= width:
                nests.append((np.ones(len(rows), bool), width * value))
            else:
                nests += [(values.isin((ladder * 2)[k : k + width]).to_numpy(), value) for k in range(len(ladder))]
        elif "=" in term:
            nests.append(((rows[term.split("=")[0]].astype(str) == term.split("=")[1]).to_numpy(), value))
        else:
            nests += [((rows[term] == level).to_numpy(), value) for level in set(rows[term])]
    return [(members, value) for members, value in nests if members.any()]


def gne_inverse(share, nests):
    delta = np.log(share / (1 - share.sum()))
    for members, mu in nests:
        delta = delta - mu * members * np.log(share / share[members].sum())
    return delta


def demand_from_inverse(inverse, delta):
    """The shares that `inverse` maps to `delta`, by a general-purpose root finder."""

    def shares(ratio):
        return np.exp(ratio) / (1 + np.exp(ratio).sum())

    start = np.array(delta, float)
    for _ in range(30):
        start += delta - inverse(shares(start))
    solution = optimize.root(lambda ratio: inverse(shares(ratio)) - delta, start, tol=1e-14)
    assert np.abs(solution.fun).max() < 1e-12, solution
    return shares(solution.x)


def jacobian(function, point, step=1e-5):
    columns = [function(point + step * unit) - function(point - step * unit) for unit in np.eye(len(point))]
    return np.array(columns).T / (2 * step)


def fine_jacobian(function, point, step=2e-4):
    """Richardson's extrapolation, for about four more digits."""
    return (4 * jacobian(function, point, step) - jacobian(function, point, 2 * step)) / 3


def bertrand(demand, cost, firm, start):
    """Prices at which each firm's profit, differentiated numerically, is flat in its own prices."""
    same = np.equal.outer(firm, firm)

    def conditions(price):
        return 1 + (same * fine_jacobian(demand, price).T) @ (price - cost) / demand(price)

    solution = optimize.root(conditions, start, tol=1e-10)
    assert np.abs(solution.fun).max() < 1e-7
    return solution.x


def best_response(profit, start, floor, cap):
    """The prices within these limits that maximise a firm's profit, by a general-purpose minimiser."""
    scale = abs(profit(start))
    options = {"ftol": 1e-15, "gtol": 1e-10}
    bounds = list(zip(floor, cap))
    return optimize.minimize(lambda p: -profit(p) / scale, start, jac="3-point", bounds=bounds, options=options).x


def assert_no_gain_from_other_prices(res, policy, found, packs):
    """In the one market that was `found`, each firm's profit peaks along a random line through all its prices.

    `packs` are the rows of `found.bundles` that have a price of their own, with their `firm`, or None.
    """
    rng, singles = np.random.default_rng(0), found.products
    moves = rng.normal(size=len(singles))[singles.groupby("product").ngroup().to_numpy()]
    pack_moves = None if packs is None else rng.normal(size=len(packs))

    def profit(firm, step):
        held = {"price": singles.price_new * np.exp(step * moves * (singles.firm_new == firm))}
        if packs is not None:
            moved = packs.price_new * np.exp(step * pack_moves * (packs.firm == firm))
            held["pack_price"] = packs.assign(price=moved)
        return res.counterfactual(**policy | held).firms.profit_new[firm]

    for firm in singles.firm_new[singles.quantity_new > 0].unique():
        best, up, down = found.firms.profit_new[firm], profit(firm, 1e-5), profit(firm, -1e-5)
        assert abs(up / best - 1) < 1e-8
        assert abs(up - down) / 2e-5 < 1e-6 * best
        assert profit(firm, 0.2) < best


def profit_slopes(res, rows, products, tax=0, rate=0, conduct=0, step=1e-5, units=None):
    """For each product of one market, the slope of its owner's objective in its price, relative to its quantity."""
    price, cost, firm = (products[name].to_numpy() for name in ("price_new", "cost_new", "firm_new"))
    slopes = []
    for j, unit in enumerate(np.eye(len(price))):
        weight = np.where(firm == firm[j], 1, conduct)
        up, down = (
            (weight * ((p - tax) / (1 + rate) - cost) * (units or type(res).predict)(res, rows.assign(price=p))).sum()
            for p in (price + step * unit, price - step * unit)
        )
        slopes.append((up - down) / (2 * step))
    return np.array(slopes) / products["quantity_new"].to_numpy()
