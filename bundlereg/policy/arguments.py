"""The arguments of `counterfactual()` that describe a change, as the user gave them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bundlereg.choices import PricingKind

#: A number, a column name, or values by row, as `data.arguments.per_row` reads them.
PerProduct: TypeAlias = float | str | pd.Series | np.ndarray | Sequence[Any] | Mapping[Any, Any] | None


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """`Results.counterfactual` describes each. One that is None changes nothing.

    `data`, `pack_price` and `remove_bundles` are whatever `as_frame` reads, and the last may be a function too.
    `markets` is whatever `Table.locate_markets` reads.
    """

    merge: Sequence[Hashable | Sequence[Hashable]] | None = None
    firm: PerProduct = None
    efficiency: PerProduct = None
    cost: PerProduct = None
    tax: PerProduct = None
    tax_rate: PerProduct = None
    price: PerProduct = None
    price_floor: PerProduct = None
    price_cap: PerProduct = None
    remove: PerProduct = None
    data: object = None
    conduct: float | None = None
    ownership: pd.DataFrame | None = None
    pricing: PricingKind = None
    only: PerProduct = None
    pack_price: object = None
    remove_bundles: object = None
    bundle_cost: float | None = None
    markets: object = None
