"""Two hundred markets of six products, whose logit shares can be written down."""

import numpy as np
import pandas as pd

import bundlereg as br

W, Z, XI, X = np.random.default_rng(0).normal(0, 0.5, (4, 1200))
ROW = np.arange(1200)
SHOP = pd.DataFrame(
    {"market": ROW // 6, "product": ROW % 6, "firm": ROW % 3, "w": W, "z": Z, "x": X, "price": 3 + W + 0.3 * XI}
).assign(pack=ROW // 2 % 3 + 1, promo=Z > 0)


def logit_shares(utility, table):
    odds = np.exp(utility)
    return odds / (1 + odds.groupby(table.market).transform("sum"))


def with_shares(table, extra=0):
    """`extra` is added to each row's utility."""
    return table.assign(share=logit_shares(1 - table.price + table.x + XI + extra, table))


def fit(formula, table=SHOP, extra=0, **arguments):
    return br.Logit(formula, with_shares(table, extra), **arguments).fit()
