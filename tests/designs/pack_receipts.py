"""Receipts from a nested logit over single units and packs, which is PONL without mixed baskets."""

import numpy as np
import pandas as pd

TRUTH = {"price": -2.0, "lambda": 0.7}
#: The numbers of units on offer, and their log price per unit beside a single unit's.
DISCOUNTS = {1: 0.0, 2: -0.1, 4: -0.25}
MARKET = ["region", "week"]


def receipts(seed=0, weeks=20, trips=300, products=3, noise=0.1, promotions=0.0, discounts=DISCOUNTS):
    """Three regions share each week's costs and `promotions` on packs. A region's own promotions follow its xi.

    `noise` is in what each buyer is recorded to have paid.
    """
    rng = np.random.default_rng(seed)
    units = np.array(list(discounts))
    shape = (3, weeks, products, 1)
    xi = rng.normal(0, 0.2, shape)
    single_price = np.exp(rng.normal(0, 0.2, shape[1:]) + 0.2 * xi + rng.normal(0, 0.03, shape))
    promotion = promotions * (rng.normal(size=shape[1:]) + 3 * xi + rng.normal(0, 0.3, shape))
    price = units * single_price * np.exp(list(discounts.values()) + promotion * (units > 1))
    delta = -2.6 + 2.0 * units * np.exp(list(discounts.values())) + TRUTH["price"] * price + xi
    within = np.exp(delta / TRUTH["lambda"])
    nest = within.sum(axis=3, keepdims=True)
    share = within / nest * nest ** TRUTH["lambda"] / (1 + (nest ** TRUTH["lambda"]).sum(axis=2, keepdims=True))

    visits = pd.MultiIndex.from_product([range(3), range(weeks), range(trips)], names=[*MARKET, "trip"]).to_frame(False)
    visits = visits.assign(trip=visits.index, shop=rng.integers(2, size=len(visits)))
    cumulative = share.reshape(3 * weeks, -1).cumsum(axis=1)
    market = visits.index // trips
    choice = (rng.random(len(visits))[:, None] > cumulative[market]).sum(axis=1)
    buyers = np.flatnonzero(choice < cumulative.shape[1])
    product, size = np.divmod(choice[buyers], len(units))
    spend = price.reshape(3 * weeks, -1)[market[buyers], choice[buyers]] * np.exp(rng.normal(0, noise, len(buyers)))
    labels = np.array(list("abcdefgh"))[product]
    purchases = pd.DataFrame({"trip": buyers, "product": labels, "firm": labels, "quantity": units[size]})
    return purchases.assign(spend=spend), visits
