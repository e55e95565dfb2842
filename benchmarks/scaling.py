"""What ten times the markets cost, for every model: the fit with its errors, own elasticities and a merger."""

from collections.abc import Callable

import baskets
import pandas as pd
from closed_form import FORMULA, LINEAR, products
from measure import allocated, main, report, timed

import bundlereg as br

RIVALS = "share ~ price + x | w + I(w^2) + I(x^2) + blp(x, w) + differentiation(x, w)"
TASTES = {"random": "x", "draws": 50}

#: Each model's formula, own parameters and arguments.
MODELS = {
    br.Logit: ("share ~ price + x | w", {}, {}),
    br.NestedLogit: (FORMULA, {"rho[a]": 0.5}, {"nests": "a"}),
    br.GNE: (FORMULA, {"mu[a]": 0.3, "mu[b]": 0.2}, {"nests": ["a", "b"]}),
    br.FIL: (FORMULA, {"gamma[0]": 0.005, "gamma[1]": 0.02}, {"proximity": "x", "degree": 1}),
    br.BLP: (RIVALS, {"sigma[x]": 0.7}, TASTES),
    br.BundleLogit: (RIVALS, {"sigma[x]": 0.7, "synergy[Intercept]": 1.0}, TASTES | {"bundles": "distinct"}),
    br.ZeroShareBounds: ("share ~ price + x | w", {}, {"size": "consumers"}),
}


def compare(name: str, work: Callable[..., object], small: tuple, large: tuple) -> None:
    few, many = (timed(lambda data=data: work(*data))[0] for data in (small, large))
    report(f"{name}, ten times the markets: time", many / few, most=12, detail=f"{few:.2f} s and {many:.2f} s")
    few, many = (allocated(lambda data=data: work(*data)) for data in (small, large))
    report(f"{name}, ten times the markets: memory", many / few, most=12)


def simulated(kind: type) -> pd.DataFrame:
    (formula, own, arguments), rows = MODELS[kind], products(5000, 20).assign(consumers=2000)
    return kind.simulate(formula, rows, params=LINEAR | {"Intercept": 0.0} | own, xi="xi", cost="cost", **arguments)


def single_products() -> None:
    for kind, (formula, _, arguments) in MODELS.items():

        def work(data: pd.DataFrame, kind: type = kind, formula: str = formula, arguments: dict = arguments) -> None:
            res = kind(formula, data, **arguments).fit(reps=20)
            assert res.own_elasticities().notna().all() and res.counterfactual(merge=[0, 1]).converged

        data = simulated(kind)
        compare(kind.__name__, work, (data[data.market < 500],), (data,))


def whole_baskets() -> None:
    compare("PONL (the fit alone)", baskets.fit, baskets.shop(120), baskets.shop(1200))


if __name__ == "__main__":
    main(single_products, whole_baskets)
