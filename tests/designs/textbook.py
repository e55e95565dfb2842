"""Five hundred markets of six products, simulated under several models."""

from functools import cache

import numpy as np
import pandas as pd

import bundlereg as br

ROW = np.arange(3000)
PEOPLE = {"demographics": {"price": "inc"}, "agents": pd.DataFrame({"inc": np.linspace(-2, 2, 21)})}
TASTES = {"Intercept": 1, "price": -1, "pi[price:inc]": 0.2}
OMEGA = np.random.default_rng(2).normal(0, 0.3, 3000)


def products():
    """Price and advertising both move with xi. `w` shifts the one, and `z` the other."""
    w, z, xi = np.random.default_rng(0).normal(0, 0.5, (4, 3000))[:3]
    labels = {"market": ROW // 6, "seg": ROW % 2, "firm": ROW % 6}
    return pd.DataFrame(labels | {"w": w, "z": z, "xi": xi, "price": 3 + w + 0.3 * xi, "adv": z + xi})


@cache
def tasted():
    """Income shifts the price coefficient."""
    return br.BLP.simulate("share ~ price", products(), xi="xi", params=TASTES, **PEOPLE)
