"""The simulation designs of Monardo (2021), for the case study of FIL. They are no part of the public interface.

Three readings are inferred from the paper's printed rows, and not stated in it. The shocks have a variance of 0.15,
so that the square in equation 31 is a misprint. Tastes are integrated with 9 Gauss-Hermite nodes. The tables' FIL rows
keep each product's nesting parameters to a sum of one half, as `substitutes=True` does.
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

PLAIN = "share ~ price + x"
COSTS = PLAIN + " | w"
SUMS = PLAIN + " | w + nest_sums(x, w)"
SHOCKS = np.array([[0.15, 0.05], [0.05, 0.15]])
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS /= WEIGHTS.sum()


def products(seed: int, markets: int = 100, size: int = 25, shocks: np.ndarray = SHOCKS) -> pd.DataFrame:
    """Five firms' products, whose quality `xi` and cost shock have the covariance `shocks`."""
    rng = np.random.default_rng(seed)
    n = markets * size
    xi, omega = rng.multivariate_normal([0, 0], shocks, n).T
    data = pd.DataFrame(
        {"market": np.arange(n) // size, "firm": np.arange(n) % 5, "x": rng.random(n), "w": rng.random(n)}
    )
    return data.assign(xi=xi, cost=2 + data.x + data.w + omega)


@dataclass(frozen=True)
class MonardoDesign:
    """A true model. `units` is the most that a consumer buys, and so the market size that other models are given."""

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

    `simulate` can miss such an equilibrium, so prices come from the iteration of Morrow and Skerlos (2011).
    """

    def equilibrium(self, rows: pd.DataFrame) -> pd.DataFrame:
        x, xi, cost, firm = (rows[name].to_numpy().reshape(-1, 1, 25) for name in ("x", "xi", "cost", "firm"))
        taste, weight = (self.options["agents"][name].to_numpy()[:, None] for name in ("taste", "weights"))
        slope = -self.params["price"]
        at_cost = self.params["Intercept"] + (self.params["x"] + taste) * x + xi - slope * cost
        margin = np.ones(x.shape)
        moving = np.arange(len(x))
        for _ in range(10_000):
            utility = np.pad(at_cost[moving] - slope * margin[moving], [(0, 0), (0, 0), (1, 0)])
            choice = softmax(utility, axis=2)[:, :, 1:]
            profit = (choice * margin[moving]) @ (firm[0] == firm[0].T)
            new = 1 / slope + (weight.T @ (choice * profit)) / (weight.T @ choice)
            gap = np.abs(new - margin[moving]).max(axis=(1, 2))
            margin[moving] = new
            if not (moving := moving[gap > 1e-10]).size:
                break
        else:
            raise ConvergenceError(f"The prices of {len(moving)} markets did not settle.")
        rows = rows.assign(price=(cost + margin).ravel())
        return self.model.simulate(PLAIN, rows, params=self.params, xi="xi", **self.options)


def outcomes(res: Results) -> pd.Series:
    """Means over products: the own elasticity, the markup, and the price rises when two firms merge, in percent."""
    after = res.counterfactual(merge=[0, 1]).products
    rise = 100 * (after.price_new / after.price - 1)
    merging = after.firm < 2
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
    """The taste is a consumer trait with a coefficient of one."""
    agents = pd.DataFrame({"taste": np.exp(spread * nodes), "weights": weights})
    return {"demographics": {"x": "taste"}, "agents": agents}


def _linear(scale: float, far: float) -> MonardoDesign:
    params = {"Intercept": scale, "price": -scale, "x": scale, "gamma[0]": far, "gamma[1]": 0.04}
    return MonardoDesign(FIL, params, {"proximity": "x", "degree": 1})


NORMAL = {"random": "x", "integration": "hermite", "draws": 9}
_BASE = {"Intercept": 3.0, "price": -1.0, "x": 3.0}
_SKEWED = _BASE | {"Intercept": 6.0, "pi[x:taste]": 1.0}
DESIGNS = {
    "1(a)": MonardoDesign(BLP, _BASE | {"sigma[x]": 6.0}, NORMAL),
    "1(b)": MonardoDesign(BLP, _BASE | {"sigma[x]": 12.0}, NORMAL),
    "2(a)": Skewed(BLP, _BASE | {"pi[x:taste]": 1.0}, _log_normal(3)),
    "2(b)": Skewed(BLP, _SKEWED, _log_normal(3.5)),
    "3": MonardoDesign(
        BundleLogit, _BASE | {"sigma[x]": 3.0, "synergy[Intercept]": 6.0}, NORMAL | {"bundles": "distinct"}, 2
    ),
    "4(a)": _linear(0.25, 0.0),
    "4(b)": _linear(0.5, 0.02),
}

_QUANTILES = norm.ppf((np.arange(100) + 0.5) / 100)
#: Not in the paper: 2(b) with 100 equally likely tastes, and small shocks that do not hide the error of approximation.
STRESS = MonardoDesign(
    BLP,
    _SKEWED,
    _log_normal(3.5, _QUANTILES / _QUANTILES.std(), 0.01),
    shocks=0.15**2 * np.array([[1, 0.5], [0.5, 1]]),
)
