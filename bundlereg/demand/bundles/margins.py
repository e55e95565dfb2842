"""Bertrand margins under random coefficients, and their exact derivatives in the parameters at given shares.

With P a consumer's chance of a product, a its slope in price, and R its margin less her expected margin from its firm,
the conditions are that the mean of P (1 + a R) is zero. Any other demand takes differences instead.
"""

import numpy as np

from bundlereg.arrays import Floats, Ints, diagonal_of, solve_each
from bundlereg.data.groups import Batch
from bundlereg.demand.bundles.system import BundleSystem


def with_slopes(
    system: BundleSystem, firm: Ints, delta_slopes: Floats, price_slopes: Floats, taste: Ints
) -> tuple[Floats, Floats]:
    """A parameter moves mean utility and its slope in price by a column of each, and is the `taste` of that number."""
    margins = np.full(len(firm), np.nan)
    slopes = np.full(delta_slopes.shape, np.nan)
    local = system.goods.markets.renumber(firm)[0]
    for batch in system.batches():
        with np.errstate(all="ignore"):
            found = _batch(
                system, batch, local[batch.rows], batch.gather(delta_slopes), batch.gather(price_slopes), taste
            )
        batch.scatter(margins, found[0])
        batch.scatter(slopes, found[1])
    return margins, slopes


def _batch(
    system: BundleSystem, batch: Batch, firm: Ints, moves: Floats, tilts: Floats, taste: Ints
) -> tuple[Floats, Floats]:
    demand = system.stack(batch)
    prices = batch.gather(system.goods.working_price, 1.0)
    choice, slope = demand.choose(prices)
    chance = choice.units
    lines = np.arange(len(firm))[:, None]
    sells = firm[:, None, :] == np.arange(firm.max() + 1)[:, None]
    weighted = chance * choice.weights[:, None, :]
    lost = weighted * slope
    own = lost.sum(axis=2)
    cross = (lost @ chance.mT) * (firm[:, :, None] == firm[:, None, :])
    scale = np.where(batch.mask, own, 1)[:, :, None]
    matrix = -cross / scale
    diagonal_of(matrix)[:] += 1
    margins = solve_each(matrix, -choice.shares / scale[:, :, 0])
    earning = sells * margins[:, None, :]
    expected = (earning @ chance)[lines, firm]
    net = margins[:, :, None] - expected
    direct = lost * net
    net *= weighted
    expected *= lost
    expected -= direct
    change = (direct.sum(axis=2)[:, :, None] * moves + net.sum(axis=2)[:, :, None] * tilts) - cross @ (
        margins[:, :, None] * moves
    )
    mean = moves.mT @ chance
    (x, x_slopes) = demand.characteristics(prices, batch.mask)
    priced = list(demand.characteristics.priced)
    column, parameter, values = demand.tastes.derivatives(demand.theta)
    through = direct @ values.mT
    typical = x.mT @ chance
    for entry, (c, k) in enumerate(zip(column, np.argmax(parameter[:, None] == taste, axis=1))):
        if parameter[entry] != taste[k]:
            continue
        trait = values[:, entry, None, :]
        mean[:, k] += typical[:, c] * trait[:, 0]
        by_firm = lost @ (((earning * x[:, None, :, c]) @ chance) * trait).mT
        change[:, :, k] += x[:, :, c] * through[:, :, entry] - np.take_along_axis(by_firm, firm[:, :, None], 2)[:, :, 0]
        if c in priced:
            change[:, :, k] += x_slopes[:, :, priced.index(c)] * (net @ trait.mT)[:, :, 0]
    return margins, -solve_each(matrix, (change + expected @ mean.mT) / scale)
