"""The simulation designs of Monardo (2021), section 5, for the case study of FIL. They are not in the public API.

A sample has 100 markets, in each of which five firms sell five products each and set Bertrand prices. Marginal cost is

    c = 2 + x + w + omega,

where x and w are standard uniform, and xi and omega are jointly normal (equation 31). The designs differ in demand:

    1, 2   Random-coefficient logit (equation 30): u = beta_0 + beta_i x - alpha p + xi + epsilon.
           The taste beta_i is normal in design 1, and 3 plus a log-normal in design 2.
    3      A normal taste too, but a consumer may buy two different products, and then gains a synergy.
    4      FIL, with delta = beta_0 + beta x - alpha p + xi (equation 29), and mu linear in proximity (equation 28).

Three readings are inferred from the paper's printed rows, and not stated in it. The shocks have a variance of 0.15,
so that the square in equation 31 is a misprint. Tastes are integrated with 9 Gauss-Hermite nodes. The tables' FIL rows
keep each product's nesting parameters to a sum of one half, as `substitutes=True` does.

The paper gives no alpha for design 2, so it is 1 here, as in designs 1 and 3. It gives design 3's
parameters but not its model, so the rule of at most two different products is our reading too.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import norm

from bundlereg.errors import ConvergenceError
from bundlereg.models.base import Model
from bundlereg.models.bundles import BLP, BundleLogit
from bundlereg.models.flexible import FIL
from bundlereg.results.results import Results

#: The demand equation: without instruments, with the cost shifter, and with sums over other products too.
PLAIN = "share ~ price + x"
COSTS = PLAIN + " | w"
SUMS = PLAIN + " | w + nest_sums(x, w)"

#: The paper's numbers of firms, and of products in a market.
FIRMS = 5
PRODUCTS = 25
#: The covariance of xi and omega. With the printed variance of 0.15^2, their correlation would be above one.
SHOCKS = np.array([[0.15, 0.05], [0.05, 0.15]])
#: The Gauss-Hermite rule for a standard normal taste.
NODE_COUNT = 9
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(NODE_COUNT)
WEIGHTS /= WEIGHTS.sum()
#: A market's prices have settled when no margin moves by more than this, which is far below the tables' digits.
SETTLED = 1e-10
#: The cap on the price iteration. It is merely ample.
MOST_ITERATIONS = 10_000


def products(seed: int, markets: int = 100, size: int = PRODUCTS, shocks: np.ndarray = SHOCKS) -> pd.DataFrame:
    """Markets of `size` products, whose quality `xi` and cost shock omega have the covariance `shocks`."""
    rng = np.random.default_rng(seed)
    rows = np.arange(markets * size)
    xi, omega = rng.multivariate_normal([0, 0], shocks, len(rows)).T
    x = rng.random(len(rows))
    w = rng.random(len(rows))
    cost = 2 + x + w + omega
    return pd.DataFrame({"market": rows // size, "firm": rows % FIRMS, "x": x, "w": w, "xi": xi, "cost": cost})


@dataclass(frozen=True)
class MonardoDesign:
    """A true model: its class, its parameters, and the class's other arguments in `options`.

    `units` is the most that a consumer buys. A sample's shares are divided by it, so that they sum to less than one.
    """

    model: type[Model]
    params: dict[str, float]
    options: dict
    units: int = 1
    shocks: np.ndarray = field(default_factory=lambda: SHOCKS)

    def sample(self, seed: int, markets: int = 100) -> pd.DataFrame:
        """Prices and shares in equilibrium."""
        data = self.equilibrium(products(seed, markets, shocks=self.shocks))
        return data.assign(share=data.share / self.units)

    def equilibrium(self, rows: pd.DataFrame) -> pd.DataFrame:
        return self.model.simulate(PLAIN, rows, params=self.params, xi="xi", cost="cost", **self.options)

    def truth(self, data: pd.DataFrame) -> Results:
        """The true model of a sample."""
        model = self.model(PLAIN, data.assign(share=data.share * self.units), **self.options)
        return model.fit(None, fixed=self.params)


class Skewed(MonardoDesign):
    """Log-normal tastes. In a few markets one firm serves only the keenest consumers, at several times the usual price.

    `simulate` can miss such an equilibrium, so prices come from the iteration of Morrow and Skerlos (2011). With one
    price coefficient alpha for all consumers, the first-order condition of product j of firm f is

        margin_j = 1 / alpha + (sum over i of w_i s_ij profit_if) / (sum over i of w_i s_ij).

    Consumer type i has the weight w_i and buys j with probability s_ij. The firm's profit from that type, profit_if,
    is the sum of s_ik margin_k over its products k. The iteration puts the latest margins into the right side.
    """

    def equilibrium(self, rows: pd.DataFrame) -> pd.DataFrame:
        def by_market(name: str) -> np.ndarray:
            """A column with the axes (market, consumer type, product). It is the same for every type."""
            return rows[name].to_numpy().reshape(-1, 1, PRODUCTS)

        x = by_market("x")
        cost = by_market("cost")
        firm = by_market("firm")[0]  # every market has the same owners
        same_firm = firm == firm.T
        agents = self.options["agents"]
        beta = self.params["x"] + agents["taste"].to_numpy()[:, None]
        weight = agents["weights"].to_numpy()[None, :]  # so that `weight @` sums over the types
        alpha = -self.params["price"]
        utility_at_cost = self.params["Intercept"] + beta * x + by_market("xi") - alpha * cost

        margin = np.ones(x.shape)
        unsettled = np.arange(len(x))
        for _ in range(MOST_ITERATIONS):
            old_margin = margin[unsettled]
            utility = utility_at_cost[unsettled] - alpha * old_margin
            with_outside_good = np.pad(utility, [(0, 0), (0, 0), (1, 0)])  # which comes first, with zero utility
            probability = softmax(with_outside_good, axis=2)[:, :, 1:]
            profit = (probability * old_margin) @ same_firm
            share = weight @ probability
            new_margin = 1 / alpha + (weight @ (probability * profit)) / share
            margin[unsettled] = new_margin
            largest_move = np.abs(new_margin - old_margin).max(axis=(1, 2))
            unsettled = unsettled[largest_move > SETTLED]
            if not unsettled.size:
                break
        else:
            raise ConvergenceError(f"The prices of {len(unsettled)} markets did not settle.")
        priced = rows.assign(price=(cost + margin).ravel())
        return self.model.simulate(PLAIN, priced, params=self.params, xi="xi", **self.options)


def outcomes(res: Results) -> pd.Series:
    """Means over products: the own elasticity, the markup, and the price rises when two firms merge, in percent."""
    merging_firms = [0, 1]
    after = res.counterfactual(merge=merging_firms).products
    rise = 100 * (after.price_new / after.price - 1)
    merging = after.firm.isin(merging_firms)
    return pd.Series(
        {
            "own": res.own_elasticities().mean(),
            "markup": 100 * res.markups().mean(),
            "merger": rise.mean(),
            "merging": rise[merging].mean(),
            "others": rise[~merging].mean(),
            "unsolved": rise.isna().mean(),
        }
    )


def _log_normal(spread: float, nodes: np.ndarray = NODES, weights: np.ndarray | float = WEIGHTS) -> dict:
    """BLP's arguments for the taste exp(spread * node). It enters as a consumer trait with a coefficient of one.

    The second number in the paper's log N(0, 3) is taken as the standard deviation of the log.
    """
    agents = pd.DataFrame({"taste": np.exp(spread * nodes), "weights": weights})
    return {"demographics": {"x": "taste"}, "agents": agents}


def _linear(scale: float, far: float) -> MonardoDesign:
    """Design 4, in which alpha, beta_0 and beta all equal `scale`, and mu runs from `far` to 0.04 as proximity rises.

    Equation 28 gives that line by its intercept and slope. FIL's `gamma[0]` and `gamma[1]` are its two ends instead.
    """
    params = {"Intercept": scale, "price": -scale, "x": scale, "gamma[0]": far, "gamma[1]": 0.04}
    return MonardoDesign(FIL, params, {"proximity": "x", "degree": 1})


NORMAL = {"random": "x", "integration": "hermite", "draws": NODE_COUNT}
_BASE = {"Intercept": 3.0, "price": -1.0, "x": 3.0}
_PARAMS_2B = _BASE | {"Intercept": 6.0, "pi[x:taste]": 1.0}
#: By the paper's own labels.
DESIGNS = {
    "1(a)": MonardoDesign(BLP, _BASE | {"sigma[x]": 6.0}, NORMAL),
    "1(b)": MonardoDesign(BLP, _BASE | {"sigma[x]": 12.0}, NORMAL),
    "2(a)": Skewed(BLP, _BASE | {"pi[x:taste]": 1.0}, _log_normal(spread=3)),
    "2(b)": Skewed(BLP, _PARAMS_2B, _log_normal(spread=3.5)),
    "3": MonardoDesign(
        BundleLogit, _BASE | {"sigma[x]": 3.0, "synergy[Intercept]": 6.0}, NORMAL | {"bundles": "distinct"}, units=2
    ),
    "4(a)": _linear(scale=0.25, far=0.0),
    "4(b)": _linear(scale=0.5, far=0.02),
}

_QUANTILES = norm.ppf((np.arange(100) + 0.5) / 100)
#: Not in the paper: 2(b) with 100 equally likely tastes, and small shocks that do not hide the error of approximation.
STRESS = MonardoDesign(
    BLP,
    _PARAMS_2B,
    _log_normal(spread=3.5, nodes=_QUANTILES / _QUANTILES.std(), weights=0.01),
    shocks=0.15**2 * np.array([[1, 0.5], [0.5, 1]]),
)
