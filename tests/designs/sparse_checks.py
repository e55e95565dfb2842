"""Further designs for the checks of the methods for zeros: sound ones that might mislead them, and faulty ones."""

import numpy as np

from tests.designs import sparse_designs
from tests.designs.zero_methods import IV, SparseDesign, fifty, in_lumps, sold

TRUTH = {"Intercept": -3.0, "price": -1.0, "x": 0.5}


def with_slopes(seed, markets=300, consumers=5000):
    """Ten products, whose price slopes run evenly from -0.4 to -1.6. The steeper ones sell less."""
    data = sparse_designs.shelf(seed, markets, 10).assign(n=consumers)
    data["xi"] -= np.linspace(-0.6, 0.6, 10)[data["product"]] * data.price
    return sold(data, TRUTH, seed)


def with_unequal_noise(seed):
    """The products that sell least have twice the deviation of xi of those that sell most."""
    data = sparse_designs.shelf(seed, 200, 20).assign(n=3000)
    quality = np.linspace(-1, 1, 20)[data["product"]]
    data["xi"] = data.xi * 2 ** (-quality / 2) + 1.5 * quality
    return sold(data, TRUTH, seed)


def with_periods(seed):
    """Ten stores share each week's shock."""
    data = sparse_designs.shelf(seed, 300, 10, spread=0.5).assign(n=3000).eval("week = market // 10")
    data["xi"] += np.random.default_rng([seed, 1]).normal(0, 0.3, 30)[data.week]
    return sold(data, TRUTH, seed)


def with_placeholder(seed):
    """The cost is zero where nothing sold."""
    data = fifty(seed)
    return data.assign(w=(data.w + 5) * (data.share > 0))


def in_nests(seed, consumers):
    """Twelve products in four nests, of which a typical one sells about a hundredth of `consumers`."""
    data = sparse_designs.shelf(seed, 400, 12, noise=0.25).assign(n=consumers).eval("nest = product % 4")
    return sold(data, TRUTH | {"mu[nest]": 0.4}, seed, nests="nest")


PRICE = {"price": -1}
BY_PRODUCT = {"absorb": "product"}
IN_NESTS = ("share ~ price + x | w + nest_sums(x, w)", PRICE | {"mu[nest]": 0.4}, {"nests": "nest"})
SOUND = {
    "noise differs by product": SparseDesign(with_unequal_noise, IV, PRICE, BY_PRODUCT),
    "period effects": SparseDesign(with_periods, IV, PRICE, {"absorb": ["product", "week"]}, {"cluster": "week"}),
    "nests, small sales": SparseDesign(lambda seed: in_nests(seed, 2000), *IN_NESTS),
}
FAULTY = {
    "variance moves, 18% zeros": SparseDesign(lambda seed: fifty(seed, variance_slope=0.3), IV, PRICE),
    "1.5 units a buyer": SparseDesign(lambda seed: in_lumps(seed, 1.5, 1000), IV, PRICE),
    "slopes differ": SparseDesign(with_slopes, IV, PRICE, BY_PRODUCT),
    "placeholder": SparseDesign(with_placeholder, IV, PRICE),
}
