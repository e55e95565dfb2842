"""Count moments beside the same model's usual fit, at the sizes of the papers' applications."""

import sys
from pathlib import Path

import numpy as np
from baskets import ARGUMENTS, FORMULA, shop
from measure import main, report, resident_gb, timed

import bundlereg as br

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.designs import sparse_designs


def compare(name: str, kind: type[br.Model], formula: str, data: object, usual: str, **arguments: object) -> None:
    slow, res = timed(lambda: kind(formula, data, zeros="counts", **arguments).fit(), 2)
    fast = timed(lambda: kind(formula, data, zeros=usual, **arguments).fit(), 2)[0]
    assert res.converged
    report(f"{name}: counts over the usual fit", slow / fast, most=10, detail=f"{slow:.2f} s against {fast:.2f} s")
    report(f"{name}: peak GB", resident_gb(), most=2)


def stores(nests: bool) -> None:
    """Gandhi, Lu and Shi's (2023) size. The usual fit is given Laplace's shares, so that it has every row too."""
    table = sparse_designs.shelf(0, 3430, 280, spread=1).assign(n=2000)
    truth = {"Intercept": -5.0, "price": -1.0, "x": 0.5, "mu[segment]": 0.3 * nests}
    data = br.GNE.simulate(sparse_designs.LOGIT, table, params=truth, xi="xi", nests="segment", size="n")
    kind, own = (br.GNE, {"nests": "segment"}) if nests else (br.Logit, {})
    formula = sparse_designs.LOGIT + " + nest_sums(w)" * nests
    compare(f"{kind.__name__}, 960,000 rows", kind, formula, data, "laplace", size="n", absorb="product", **own)


def logit() -> None:
    stores(False)


def nested() -> None:
    stores(True)


def receipts() -> None:
    """Only the baskets that were bought are listed, so the fit adds as many unsold ones as it ever does."""
    data, bundles = shop(1197)
    rng = np.random.default_rng(0)
    for table in (data, bundles):
        table["share"] = rng.poisson(500 * table.share) / 500
    bundles = bundles[bundles.share > 0]
    compare("PONL, 1,197 markets", br.PONL, FORMULA, data, "raise", bundles=bundles, absorb="product:home", **ARGUMENTS)


if __name__ == "__main__":
    main(logit, nested, receipts)
