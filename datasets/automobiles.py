"""Builds `automobiles`, its instruments and its agents from the pyblp package. The card is automobiles.md."""

import numpy as np
import pandas as pd
import pyblp
from shipping import ship, short

FIRMS = {16: "Chrysler", 18: "Ford", 19: "GM"}

source = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
cars = pd.DataFrame(
    {
        "year": source.market_ids,
        "product": source.car_ids,
        "model": source.clustering_ids,
        "firm": [FIRMS.get(number, f"Firm {number}") for number in source.firm_ids],
        "share": source.shares,
        "price": source.prices,
        "region": source.region,
        "size_class": pd.cut(source.space, [0, 1.15, 1.4, np.inf], labels=["small", "medium", "large"]),
    }
)
ship("automobiles", cars.join(source[["hpwt", "air", "mpd", "mpg", "space", "trend"]]))

instruments = source.filter(like="_instruments").rename(columns=short)
ship("automobiles_instruments", cars[["year", "product"]].join(instruments))
agents = pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
ship("automobiles_agents", agents.rename(columns={"market_ids": "year", "weights": "weight"}))
