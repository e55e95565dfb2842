"""Builds `petrin`, `petrin_agents` and `petrin_values` from the pyblp package. The card is petrin.md."""

import pandas as pd
import pyblp
from shipping import ship, short

NAMES = {"market_ids": "year", "clustering_ids": "model", "firm_ids": "firm", "shares": "share", "prices": "price"}

ship("petrin", pd.read_csv(pyblp.data.PETRIN_PRODUCTS_LOCATION).rename(columns=NAMES).rename(columns=short))
ship("petrin_agents", pd.read_csv(pyblp.data.PETRIN_AGENTS_LOCATION).rename(columns=NAMES | {"weights": "weight"}))
values = pd.read_csv(pyblp.data.PETRIN_VALUES_LOCATION, index_col=0)
parts = values.index.str.extract(r"E\[(?P<mean>\w+) \| (?P<given>\w+)\]").replace({"new": "buys"})
ship("petrin_values", parts.assign(value=values.value.to_numpy()))
