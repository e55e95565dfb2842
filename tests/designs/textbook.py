"""Five hundred markets of six products, simulated under several models."""

import numpy as np
import pandas as pd

import bundlereg as br
from tests.expected import cached

ROW = np.arange(3000)
PEOPLE = {"demographics": {"price": "inc"}, "agents": pd.DataFrame({"inc": np.linspace(-2, 2, 21)})}
TASTES = {"Intercept": 1, "price": -1, "pi[price:inc]": 0.2}
OMEGA = np.random.default_rng(2).normal(0, 0.3, 3000)


def products():
    """Price and advertising both move with xi. `w` shifts the one, and `z` the other."""
    w, z, xi = np.random.default_rng(0).normal(0, 0.5, (4, 3000))[:3]
    labels = {"market": ROW // 6, "seg": ROW % 2, "firm": ROW % 6}
    return pd.DataFrame(labels | {"w": w, "z": z, "xi": xi, "price": 3 + w + 0.3 * xi, "adv": z + xi})


@cached()
def tasted():
    """Income shifts the price coefficient."""
    return br.BLP.simulate("share ~ price", products(), xi="xi", params=TASTES, **PEOPLE)


@cached()
def two_nests():
    """Bertrand prices under two overlapping nests."""
    data = products().assign(x=lambda of: of.z, tier=ROW % 3, cost=lambda of: 2 + of.w + OMEGA)
    params = {"Intercept": 2, "price": -1.5, "x": 1, "mu[seg]": 0.3, "mu[tier]": 0.2}
    return br.GNE.simulate("share ~ price + x", data, xi="xi", cost="cost", nests=["seg", "tier"], params=params)


@cached()
def rising():
    """Marginal cost rises by 2 with a product's share. Twelve rounds settle that."""
    data, params = products().assign(share=0.1), {"Intercept": 1, "price": -1, "z": 1}
    for _ in range(12):
        data = data.assign(cost=2 + data.w + 2 * data.share + OMEGA)
        data = br.Logit.simulate("share ~ price + z", data, xi="xi", cost="cost", params=params)
    return data
