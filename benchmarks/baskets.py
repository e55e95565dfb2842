"""PONL at the size of Iaria and Wang's (2022) application: time against the share formula, and memory."""

import numpy as np
import pandas as pd
from closed_form import products
from measure import main, report, resident_gb, timed

import bundlereg as br
from bundlereg.demand.baskets.shares import basket_choice

FORMULA = "share ~ price:C(home) + x | w:C(home) + nest_sums(x, w)"
ARGUMENTS = {"group": "home", "size": "trips", "nesting": "home"}
TRUTH = {"x": 0.6, "price:C(home)[0]": -0.75, "price:C(home)[1]": -1.0, "lambda[0]": 0.85, "lambda[1]": 0.7}


def shop(markets: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """128 products and two groups. Each group buys 124 of 4,000 kinds of basket, half of them mixed."""
    rng = np.random.default_rng(0)
    single = products(markets, 128)[["market", "product", "firm", "x", "w", "xi", "cost"]].eval("price = cost + 1")
    data = pd.concat([single.assign(home=home, trips=500) for home in (0, 1)], ignore_index=True)
    packs = [(j,) * n for j in range(128) for n in range(2, 18)]
    mixed = list({tuple(sorted(rng.integers(0, 128, rng.integers(2, 6)).tolist())) for _ in range(2100)} - set(packs))
    kinds = pd.Index(packs + mixed[:1952], tupleize_cols=False)
    chosen = np.concatenate([rng.choice(4000, 124, replace=False) for _ in range(2 * markets)])
    submarket = np.arange(len(chosen)) // 124
    bundles = pd.DataFrame(
        {"market": submarket // 2, "home": submarket % 2, "bundle": pd.Categorical.from_codes(chosen, kinds)}
    )
    # Synergies that give a basket about the utility of a single unit, whatever its size.
    utility = (
        (0.6 * data.x + data.xi - 2 - np.where(data.home, 1.0, 0.75) * data.price).to_numpy().reshape(2, markets, 128)
    )
    counts = np.array([np.bincount(kind, minlength=128) for kind in kinds])
    parts = np.concatenate(
        [counts[chosen[k * 124 : (k + 1) * 124]] @ utility[k % 2, k // 2] for k in range(2 * markets)]
    )
    bundles["synergy"] = parts / counts.sum(axis=1)[chosen] - parts + rng.normal(0, 0.5, len(parts))
    return br.PONL.simulate(
        FORMULA, data, params=TRUTH | {"Intercept": -2.0}, xi="xi", bundles=bundles, sample=False, **ARGUMENTS
    )


def fit(data: pd.DataFrame, bundles: pd.DataFrame) -> br.Results:
    return br.PONL(FORMULA, data, bundles=bundles, absorb="product:home", **ARGUMENTS).fit()


def paper_size() -> None:
    tables = shop(1197)
    seconds, res = timed(lambda: fit(*tables), 2)
    assert res.converged and ((res.params - pd.Series(TRUTH)).abs() < 4 * res.bse).all()
    chunks = [chunk.inversion.baskets for chunk in res.internals.family.implicit_terms.chunks]
    inputs = [(part, np.full(len(part), -6.0), np.full(len(part.nest_row), 0.8)) for part in chunks]
    formula = timed(lambda: [basket_choice(*given).share for given in inputs], 5)[0]
    detail = f"{seconds:.2f} s against {1000 * formula:.0f} ms"
    report(
        "PONL, 1,197 markets: the fit, in evaluations of the share formula", seconds / formula, most=200, detail=detail
    )
    report("PONL, 1,197 markets: peak GB", resident_gb(), most=1)


if __name__ == "__main__":
    main(paper_size)
