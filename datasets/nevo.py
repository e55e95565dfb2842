"""Builds `nevo` and `nevo_agents` from the pyblp package. The card is nevo.md."""

import pandas as pd
import pyblp
from shipping import ship

NAMES = {
    "market_ids": "market",
    "city_ids": "city",
    "product_ids": "product",
    "firm_ids": "firm",
    "brand_ids": "brand",
    "shares": "share",
    "prices": "price",
    "weights": "weight",
} | {f"demand_instruments{k}": f"z{k}" for k in range(20)}

for name, path in {"nevo": pyblp.data.NEVO_PRODUCTS_LOCATION, "nevo_agents": pyblp.data.NEVO_AGENTS_LOCATION}.items():
    ship(name, pd.read_csv(path).rename(columns=NAMES))
