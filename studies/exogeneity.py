"""LIML against 2SLS under many instruments, and the size and power of the tests of exogeneity.

Run `python -m studies.exogeneity [--samples N] [--only TEXT]`.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import bundlereg as br
from tests.designs.coverage_designs import DESIGNS, Design
from tests.designs.exogeneity import KINDS, TRUE_PRICE, model_of, shocks_by_market

TEN = {title: design for title, design in DESIGNS.items() if title.startswith("ten instruments")}
MANY = TEN | {"forty instruments, F near 2": replace(Design(), shifters=40, strength=2)}
#: Only the first samples measure the power, which needs less precision than the size.
FOR_POWER = 50


def estimates(model: br.Model, **options: str) -> pd.DataFrame:
    """By method: the error in price's coefficient, whether its interval covers, and whether the fit warned."""
    rows = {}
    for method in (None, "liml", "fuller"):
        res = model.fit(method=method, **options)
        low, high = res.conf_int().loc["price"]
        rows[method or "2sls"] = {
            "median bias": res.params["price"] - TRUE_PRICE,
            "covers": low <= TRUE_PRICE <= high,
            "warned": bool(res.notes.warned),
            "advises LIML": any("method='liml'" in note for note in res.notes),
        }
        if method and not options:
            res = model.fit("nonrobust", method=method)
            low, high = res.conf_int().loc["price"]
            rows[method] |= {"nonrobust covers": low <= TRUE_PRICE <= high, "its warned": bool(res.notes.warned)}
    return pd.DataFrame(rows, dtype=float).T


def many_instruments(samples: int, only: str) -> None:
    designs = {title: (lambda seed, of=design: of.sample("Logit", seed)[0], {}) for title, design in MANY.items()}
    designs["ten instruments by market, F near 3"] = (shocks_by_market, {"cluster": "market"})
    for title, (build, options) in designs.items():
        if only in title:
            found = pd.concat([estimates(build(seed), **options) for seed in range(samples)])
            by_method = found.groupby(level=0, sort=False)
            table = (100 * by_method.mean()).assign(**{"median bias": by_method["median bias"].median()})
            print(f"{title}\n{table.round(3).to_string()}\n", flush=True)


def rejections(kind: str, seed: int) -> dict[str, float]:
    """Whether each test rejects at 5%, where its hypothesis holds and where it does not. NaN if it is refused."""
    found = {}
    for column, flaw in ({"size": 0.0, "power": 0.2} if seed < FOR_POWER else {"size": 0.0}).items():
        try:
            res = model_of(kind, seed, price_on_xi=flaw).fit(**KINDS[kind].fit)
            found[f"price: {column}"] = float(res.endogeneity_test().pvalue < 0.05)
            res = model_of(kind, seed, price_on_xi=0.9, suspect_on_xi=flaw).fit(**KINDS[kind].fit)
            found[f"C: {column}"] = float(res.instrument_test("suspect").pvalue < 0.05)
        except br.BundleRegError:
            found["refused"] = 1.0
    return {"refused": 0.0} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    warnings.simplefilter("ignore", br.BundleRegWarning)
    many_instruments(given.samples, given.only)
    for kind in KINDS:
        if given.only in f"tests, {kind}":
            found = pd.DataFrame([rejections(kind, seed) for seed in range(given.samples)])
            print(kind, np.round(100 * found.mean(), 1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
