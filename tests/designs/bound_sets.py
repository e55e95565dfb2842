"""Designs for the bounds' confidence sets, from those that identify price as a point to those that hardly bound it."""

import bundlereg as br
from tests.designs import sparse_designs
from tests.designs.zero_methods import NESTED, NESTS, SparseDesign, nested, sold

FORMULA = "share ~ price | w"
PRICE = {"price": -1.0}


def twenty(seed, consumers, spread=0.0, markets=100):
    """Twenty products, whose qualities differ lastingly by `spread`. One in about 400 consumers buys each."""
    data = sparse_designs.shelf(seed, markets, 20, spread).assign(n=consumers)
    return sold(data, {"Intercept": -3.0} | PRICE, seed)


#: This lower bound is valid where a product expects a fiftieth of a sale or more, as nearly all do.
#: With the default it says next to nothing.
LOWER = {"lower": float(br.largest_lower(0.02))}
PRODUCTS = {"absorb": "product"}
DESIGNS = {
    "large sales": SparseDesign(lambda seed: twenty(seed, 10**6), FORMULA, PRICE),
    "large sales, product effects": SparseDesign(lambda seed: twenty(seed, 10**6, 0.5), FORMULA, PRICE, PRODUCTS),
    "large sales, 15 markets": SparseDesign(lambda seed: twenty(seed, 10**6, markets=15), FORMULA, PRICE),
    "large sales, nests": SparseDesign(nested, NESTED, PRICE | {"mu[nest]": 0.5}, NESTS),
    "some sell well": SparseDesign(lambda seed: twenty(seed, 3000), FORMULA, PRICE),
    "none sells well": SparseDesign(lambda seed: twenty(seed, 200), FORMULA, PRICE),
    "none sells well, `lower`": SparseDesign(lambda seed: twenty(seed, 200), FORMULA, PRICE, LOWER),
    "none sells well, product effects": SparseDesign(lambda seed: twenty(seed, 200, 0.3), FORMULA, PRICE, PRODUCTS),
    "none sells well, market effects": SparseDesign(
        lambda seed: twenty(seed, 200), FORMULA, PRICE, {"absorb": "market"} | LOWER
    ),
}
