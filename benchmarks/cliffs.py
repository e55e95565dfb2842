"""Calls whose work could grow much faster than their job. Each is a ratio of processor times in one run."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import baskets
import numpy as np
import pandas as pd
from measure import allocated, main, report

import bundlereg as br

#: Logit and the nested models, each with its arguments and own parameters.
NESTED = {
    br.Logit: ({}, {}),
    br.NestedLogit: ({"nests": "a"}, {"rho[a]": 0.5}),
    br.GNE: ({"nests": ["a", "b"]}, {"mu[a]": 0.3, "mu[b]": 0.2}),
}
STAKES = pd.DataFrame({1: {2: 0.2}, 0: {2: 0.2}, 2: {0: 0.3, 1: 0.3}})
#: The arguments of `assuming` for each account of how firms compete.
ACCOUNTS = {
    "Bertrand": {"game": "bertrand"},
    "conduct": {"conduct": 0.3},
    "ownership": {"ownership": STAKES},
    "Cournot": {"game": "cournot"},
}


def processor_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """The least of some runs."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def compare(name: str, work: Callable[[], Any], reference: Callable[[], Any], most: float) -> None:
    base = processor_time(reference)
    seconds = processor_time(work)
    report(name, seconds / base, most=most, detail=f"{seconds:.3f} s against {base:.3f} s")


def shelves(markets: int, products: int) -> pd.DataFrame:
    """Markets in which ten firms sell the same products, at prices that rise with unobserved quality."""
    rng = np.random.default_rng(0)
    market, product = np.divmod(np.arange(markets * products), products)
    data = pd.DataFrame({"market": market, "product": product, "firm": product % 10})
    data["x"] = rng.normal(size=len(data))
    data["w"] = rng.uniform(size=len(data))
    data["xi"] = rng.normal(0, 0.2, len(data))
    return data.assign(price=2 + data.w + 0.3 * data.xi)


def tastes(products: int) -> dict[str, float]:
    """Coefficients at which the outside share is about the same for any number of products."""
    return {"Intercept": 1 - np.log(products), "price": -1.2, "x": 0.8}


def logit_fit(data: pd.DataFrame, products: int) -> Any:
    formula = "share ~ price + x | w"
    return br.Logit(formula, br.Logit.simulate(formula, data, params=tastes(products), xi="xi")).fit()


def one_market(kind: type, products: int, **more: Any) -> Any:
    """One of `NESTED` at known parameters, with four nests of each kind."""
    arguments, own = NESTED[kind]
    data = shelves(1, products)
    data["a"], data["b"] = np.random.default_rng(1).integers(0, 4, (2, products))
    data["share"] = 0.5 * (1 + data.w) / (1 + data.w).sum()
    return kind("share ~ log(price)", data, **arguments, **more).fit(None, fixed={"log(price)": -5.0} | own)


def tenfold(name: str, work: Callable[[Any], Any], sizes: tuple = (200, 2000), most: float = 15, **more: Any) -> None:
    """What ten times the products of one market cost, from each of the `sizes`."""
    for size in sizes:
        for kind in NESTED:
            few, many = (partial(work, one_market(kind, products, **more)) for products in (size, 10 * size))
            compare(f"{name}, {kind.__name__}: {10 * size:,} products over {size:,}", many, few, most)
        report(f"{name}, {kind.__name__}, {10 * size:,} products: MB", allocated(many) / 2**20)


def merge(res: Any) -> None:
    assert res.counterfactual(merge=[0, 1]).converged


def costs_and_merger(res: Any) -> None:
    merge(res.assuming(game="bertrand"))  # a copy, which has not yet found its costs


def ownership() -> None:
    tenfold("A merger with ownership=", lambda res: merge(res.assuming(ownership=STAKES)))


def cournot() -> None:
    tenfold("A Cournot merger", lambda res: merge(res.assuming(game="cournot")))


def budget() -> None:
    tenfold("A merger with budget=", costs_and_merger, budget=100)


def pass_through() -> None:
    """The result is square, so ten times the products may cost a hundred times."""
    tenfold("pass_through", lambda res: res.pass_through(0), sizes=(200,), most=100)


def many_nests() -> None:
    def merger(products: int, nests: list[str], brands: int = 1) -> Callable[[], Any]:
        data = shelves(1, products)
        data["share"] = 0.5 * (1 + data.w) / (1 + data.w).sum()
        rng = np.random.default_rng(1)
        data["segment"] = rng.permutation(products) % 4
        data["brand"] = rng.permutation(products) % brands
        fixed = {"price": -2.0} | {f"mu[{nest}]": 0.2 for nest in nests}
        return partial(costs_and_merger, br.GNE("share ~ price", data, nests=nests).fit(None, fixed=fixed))

    nests = ["ordered(x)"]
    compare("A merger under ordered(), 100 to 1,000 products", merger(1000, nests), merger(100, nests), most=15)
    compare("The same, 500 to 5,000 products", merger(5000, nests), merger(500, nests), most=15)
    nests = ["segment", "brand"]
    name = "A GNE merger of 3,000 products, 34 to 1,004 nests"
    compare(name, merger(3000, nests, brands=1000), merger(3000, nests, brands=30), most=15)


def characteristic() -> None:
    for products in (200, 1000):
        res = logit_fit(shelves(5, products), products)
        name = f"elasticities(wrt=), {products:,} products: times the plain call"
        compare(name, lambda res=res: res.elasticities(0, wrt="x"), lambda res=res: res.elasticities(0), most=10)


def means_by_group() -> None:
    """Many tiny markets and hundreds of groups, as with airline routes grouped by carrier and origin."""
    data = shelves(30_000, 3)
    data["carrier"] = (data.market + data["product"]) % 7
    data["origin"] = data.market % 100
    res = logit_fit(data, 3)
    by = ["carrier", "origin"]
    name = "mean_elasticities, 30,000 markets: times elasticities(by=)"
    compare(name, lambda: res.mean_elasticities(by), lambda: res.elasticities(by=by), most=10)


def listed_pairs() -> None:
    formula = "share ~ price + x | w + I(w^2) + x:w + blp(x, w)"

    def build_and_fit(products: int) -> Callable[[], Any]:
        pairs = [(first, first + 1) for first in range(0, products, 2)]
        params = tastes(products) | {"synergy[Intercept]": np.log(products)}
        data = br.BundleLogit.simulate(formula, shelves(20, products), params=params, xi="xi", bundles=pairs)
        return lambda: br.BundleLogit(formula, data, bundles=pairs).fit()

    compare("BundleLogit with listed pairs, 100 to 1,000 products", build_and_fit(1000), build_and_fit(100), most=15)


def under_each_account(name: str, fit: Callable[[int], Any], **change: Any) -> None:
    """Costs and a merger, in one market of 2,000 products against one of 200."""

    def work(res: Any, account: dict) -> None:
        assert res.assuming(**account).counterfactual(merge=[0, 1], **change).converged

    few = fit(200)
    many = fit(2000)
    for label, account in ACCOUNTS.items():
        sides = (partial(work, res, account) for res in (many, few))
        compare(f"{name}, {label}: 2,000 products over 200", *sides, most=15)


def with_packs(size: int, firms: int) -> Any:
    """PONL with three pairs a product, and a priced pack of two for every fourth."""
    data = shelves(1, size).assign(firm=lambda of: of["product"] % firms)
    drawn = np.sort(np.random.default_rng(0).integers(size, size=(3 * size, 2)))
    pairs = np.array(sorted({*map(tuple, drawn), *((j, j) for j in range(0, size, 4))}))
    price = data.price.to_numpy()[pairs].sum(axis=1) * np.where(pairs[:, 0] == pairs[:, 1], 0.9, 1)
    listed = pd.DataFrame({"market": 0, "bundle": list(map(tuple, pairs)), "price": price, "synergy": np.log(size)})
    params = tastes(size) | {"lambda": 0.7}
    formula = "share ~ price + x"
    data, sold = br.PONL.simulate(formula, data, params=params, xi="xi", bundles=listed)
    return br.PONL(formula, data, bundles=sold).fit(None, fixed=params)


def basket_merger() -> None:
    for firms in (3, 10):
        fit = cache(partial(with_packs, firms=firms))
        under_each_account(f"PONL, {firms} firms", fit)
    under_each_account("PONL under linear pricing", fit, pricing="linear")


def saddles() -> None:
    """In most of these markets some firm's prices are a saddle, which takes the Hessian to show."""
    data, sold = baskets.shop(8)
    res = br.PONL(baskets.FORMULA, data, bundles=sold, **baskets.ARGUMENTS).fit(
        None, fixed=baskets.TRUTH | {"Intercept": -2.0}
    )
    name = "PONL's costs at saddles, 128 products: times own_elasticities"
    compare(name, lambda: res.assuming(game="bertrand").costs(), res.own_elasticities, most=15)


def known(kind: type, own: dict, products: int, firms: int = 10, **arguments: Any) -> Any:
    """One market at known parameters."""
    data = shelves(1, products).assign(firm=lambda of: of["product"] % firms, a=lambda of: of["product"] % 4)
    data["share"] = 0.5 * (1 + data.w) / (1 + data.w).sum()
    return kind("share ~ price", data, **arguments).fit(None, fixed={"price": -2.0} | own)


def mixed_logit() -> None:
    spreads = {"sigma[price]": 0.3, "sigma[x]": 0.7}
    fit = partial(known, br.BLP, spreads, random="price + x", draws=100)
    under_each_account("BLP", fit)
    under_each_account("BLP, a firm a product", lambda products: fit(products, firms=products))
    nested = partial(known, br.BLP, spreads | {"rho[a]": 0.4}, random="price + x", draws=32, nests="a")
    under_each_account("BLP with nests", nested)


def fractions() -> None:
    nests = ["a", "member(w, outside=0.5)"]
    under_each_account("Fractional nests", partial(known, br.GNE, {f"mu[{nest}]": 0.3 for nest in nests}, nests=nests))


def pairs_merger() -> None:
    def fit(products: int) -> Any:
        own = {"sigma[x]": 0.7, "synergy[Intercept]": np.log(products)}
        pairs = [(first, first + 1) for first in range(0, products, 2)]
        return known(br.BundleLogit, own, products, bundles=pairs, random="x", draws=30)

    under_each_account("BundleLogit, listed pairs", fit)


if __name__ == "__main__":
    main(
        ownership,
        cournot,
        budget,
        pass_through,
        many_nests,
        characteristic,
        means_by_group,
        listed_pairs,
        basket_merger,
        saddles,
        mixed_logit,
        fractions,
        pairs_merger,
    )
