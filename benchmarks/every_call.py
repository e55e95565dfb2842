"""Every public call of every family, at a usual size and at ten times the markets, the products or the levels.

Arguments choose families, dimensions and calls, as in `every_call.py GNE FIL products elasticities`.

Under each dimension stand the growth of processor time and that of allocated memory. `!` marks one above what the job
needs, which is 15 unless the line gives a reason for more. A fixed cost would hide growth, so the time that a call
takes on a tiny table is first taken from both sides. More dummies or levels come with no more rows.
"""

import gc
import pickle
import re
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from measure import allocated, report

import bundlereg as br

TASTES = {"random": "x", "draws": 20}
#: Each family's usual markets and products, its further instruments, its own parameters and its arguments.
FAMILIES = {
    "Logit": (100, 50, "", {}, {}),
    "NestedLogit": (100, 50, "+ nest_sums(x)", {"rho[a]": 0.5}, {"nests": "a"}),
    "GNE": (50, 50, "+ nest_sums(x)", {"mu[a]": 0.3, "mu[b]": 0.2}, {"nests": ["a", "b"]}),
    "FIL": (30, 20, "+ nest_sums(x, w)", {"gamma[0]": 0.1, "gamma[1]": 0.4}, {"proximity": "x", "degree": 1}),
    "BLP": (50, 30, "+ differentiation(x, w)", {"sigma[x]": 0.7}, TASTES),
    "BundleLogit": (30, 20, "+ blp(x, w)", {"synergy[Intercept]": 1.0}, {}),
    "PONL": (30, 20, "+ nest_sums(x, w)", {"lambda": 0.7}, {}),
    "ZeroShareBounds": (50, 30, "", {}, {"size": "consumers"}),
}
LEVELS = ["effects", "clusters", "firms", "nests"]
#: What each dimension makes ten times as many. `dummies` are the levels of a `C()` factor.
DIMENSIONS = {name: [name] for name in ("markets", "products", "dummies")} | {"levels": LEVELS}
#: These run only if they are named, to find which of the `levels` is to blame.
PARTS = {name: [name] for name in LEVELS}

#: `res` is a fit, `cf` its merger and `after` is `cf.after`. A family skips the methods that its result does not have.
CALLS = """
kind(formula, data, **arguments); kind.from_formula(formula, data, **arguments); simulate()
kind.calibrate('share ~ price', data, margins='margin', fixed=own, start={'price': -1}, **structure)
model.exog_names; model.describe(); model.fit(**options)
res.params; res.bse; res.tvalues; res.pvalues; res.df_model; res.cov_params(); res.critical_value()
res.conf_int(); res.conf_int(kind='weak'); res.tidy(); res.glance(); res.checks(); str(res.summary())
res.t_test('x = 0'); res.wald_test('x = 0'); res.f_test('x = 0'); res.wald_test_terms()
res.endogeneity_test(); res.instrument_test('I(w^2)'); res.first_stage_table(); res.iv
res.with_errors('robust'); res.get_robustcov_results(); res.with_optimal_instruments(); res.at({'price': -1.3})
res.bootstrap('x / price', reps=5); res.delta_method('x / price'); res.sensitivity(market_size=[2])
res.resid; res.fittedvalues; res.mean_utility; res.fixed_effects; res.explain_effects('trait')
res.predict(); res.predict(data.assign(x=data.x + 0.01)); res.consumer_surplus(); res.economics()
res.elasticities(0); res.elasticities(0, wrt='x'); res.elasticities(by='firm'); res.own_elasticities()
res.mean_elasticities('firm'); res.diversion_ratios(0); res.diversion_ratios(by='firm')
res.costs(); res.markups(); res.assuming(conduct=0.5).costs(); res.pass_through(0)
res.merger_screens([0, 1]); res.hypothetical_monopolist([0, 1, 2]); res.counterfactual(merge=[0, 1])
res.plot_params(ax=axes); res.plot_elasticities(ax=axes); res.record(); res.save(path); br.load(path)
res.mapping(); res.plot_mapping(ax=axes); res.identified_set()
res.synergies(); res.predict_bundles(); res.pack_costs(); res.basket_elasticities()
str(br.compare([res, res]))
cf.converged; cf.products; cf.markets; cf.firms; cf.bundles; cf.groups; cf.effects; str(cf.summary())
cf.total('x'); cf.effects_by('firm'); cf.distribution(); cf.worst(); cf.plot(ax=axes)
after.elasticities(0); after.own_elasticities(); after.diversion_ratios(by='firm'); after.markups(); cf.after
"""
CALLS = re.split(r"; |\n", CALLS.strip())

#: A job that is linear grows ten times, and a square one a hundred. Half as much again is allowed for sorts and caches.
LINEAR = 15
SQUARE = 150
#: The square jobs: a dimension, a pattern for the family and the call, and the reason.
SQUARES = [
    ("products", r"^FIL", "FIL has a nest for each pair of products"),
    ("products", r"\.(elasticities|diversion_ratios|pass_through)\(0", "the result has each pair of products"),
    ("levels firms", r"(elasticities|diversion_ratios)\(.*'firm'", "the result has each pair of firms"),
    ("levels effects", r"explain_effects", "it needs the covariance of each pair of effects"),
]
#: A fixed cost is taken to be at most this part of the usual time, since the rest would be mostly noise.
MOST_FIXED = 2 / 3
#: Less time or memory than this counts as this much. It is within the noise of a call.
LEAST_SECONDS = 0.002
LEAST_BYTES = 100_000
#: A call is run again, at most three times in all, until it has taken this long.
ENOUGH_SECONDS = 0.02


def shelves(markets: int, products: int, dummies: int, effects: int, clusters: int, firms: int, nests: int) -> Any:
    rng = np.random.default_rng(0)
    market, product = np.divmod(np.arange(markets * products), products)
    data = pd.DataFrame({"market": market, "product": product, "firm": product % firms})
    for name, count in {"dummy": dummies, "effect": effects, "cluster": clusters, "a": nests, "b": nests}.items():
        data[name] = rng.integers(count, size=len(data))
    for name in ("x", "w", "xi"):
        data[name] = rng.uniform(-1, 1, len(data))
    data["xi"] *= 0.1
    return data.eval("price = 5 + w + xi").assign(trait=np.sin(data.effect), margin=0.2, consumers=100 * products)


def prepare(family: str, sizes: dict[str, int], path: Path) -> dict[str, Any]:
    """The names that the calls use. What could keep an answer is pickled, so that each run starts afresh."""
    kind = getattr(br, family)
    instruments, own, arguments = FAMILIES[family][2:]
    formula = f"share ~ price + x + C(dummy) | w + I(w^2) {instruments}"
    products = sizes["products"]
    pairs = [(first, first + 1) for first in range(0, products, 2)]
    if family == "FIL":
        own = {name: value / products for name, value in own.items()}
    elif family == "BundleLogit":
        own = {name: value + np.log(products) for name, value in own.items()}
        arguments = {"bundles": pairs}
    elif family == "PONL":
        baskets = pd.DataFrame({"bundle": [*pairs, *((first, first) for first, _ in pairs)]})
        baskets = baskets.merge(pd.DataFrame({"market": range(sizes["markets"])}), how="cross")
        synergy = np.log(products) + np.random.default_rng(1).normal(size=len(baskets))
        arguments = {"bundles": baskets.assign(synergy=synergy)}
    params = {"Intercept": 5 - np.log(products), "price": -1.2, "x": 0.8} | own
    simulate = partial(kind.simulate, "share ~ price + x", shelves(**sizes), params=params, xi="xi", **arguments)
    data = simulate()
    if family == "PONL":
        data, sold = data
        arguments = {"bundles": sold}
    structure = arguments
    arguments = structure | {"absorb": ["effect", "product"]}
    options = {"cluster": "cluster", "reps": 5}
    model = kind(formula, data, **arguments)
    fresh = {"model": pickle.dumps(model)}
    res = model.fit(**options)
    fresh["res"] = pickle.dumps(res)
    res.save(path)
    cf = res.counterfactual(merge=[0, 1])
    fresh["cf"] = pickle.dumps(cf)
    after = cf.after
    fresh["after"] = pickle.dumps(after)
    assert res.converged and cf.converged
    return locals() | {"br": br}


def require_every_call(names: dict[str, Any]) -> None:
    for name, spellings in {"model": "model|kind", "res": "res", "cf": "cf", "after": "after"}.items():
        listed = {"simulate", *re.findall(rf"\b(?:{spellings})\.(\w+)", " ".join(CALLS))}
        if missing := [member for member in dir(type(names[name])) if member[0] != "_" and member not in listed]:
            raise SystemExit(f"{type(names[name]).__name__} has no entry in CALLS for {missing}.")


def ready(call: str, names: dict[str, Any]) -> Any:
    fresh = {name: pickle.loads(kept) for name, kept in names["fresh"].items() if re.search(rf"\b{name}\b", call)}
    if "axes" in call:
        fresh["axes"] = Figure().subplots()
    return partial(eval, call, names | fresh)


def seconds(call: str, names: dict[str, Any]) -> float:
    runs = []
    while len(runs) < 3 and sum(runs) < ENOUGH_SECONDS:
        work = ready(call, names)
        start = time.process_time()
        work()
        runs.append(time.process_time() - start)
    return min(runs)


def row(family: str, call: str, tiny: dict, usual: dict, grown: dict[str, dict]) -> str:
    ready(call, tiny)()  # for its imports
    base = seconds(call, usual)
    fixed = min(seconds(call, tiny), MOST_FIXED * base)
    base_bytes = max(allocated(ready(call, usual)), LEAST_BYTES)
    cells = []
    reasons = []
    for dimension, names in grown.items():
        why = [
            reason for where, which, reason in SQUARES if dimension in where and re.search(which, f"{family} {call}")
        ]
        most = SQUARE if why else LINEAR
        reasons += [f"{dimension} {most}: {reason}" for reason in why[:1]]
        growth = max(seconds(call, names) - fixed, 0) / max(base - fixed, LEAST_SECONDS)
        if most < growth < 2 * most:  # perhaps a slow spell of the machine
            growth = min(growth, (seconds(call, names) - fixed) / max(seconds(call, usual) - fixed, LEAST_SECONDS))
        memory = allocated(ready(call, names)) / base_bytes
        cells += [f"{ratio:6.1f}{'!' if ratio > most else ' '}" for ratio in (growth, memory)]
    return f"{1000 * base:7.1f} {''.join(cells)} {'; '.join(reasons)}"


def run(family: str, dimensions: dict[str, list[str]], calls: list[str], folder: Path) -> int:
    """Print a family's table, and count its marks."""
    markets, products = FAMILIES[family][:2]
    few = max(products // 10, 3)
    sizes = {"markets": markets, "products": products, "firms": few, "nests": few}
    sizes |= {"dummies": 3, "effects": 10, "clusters": 40}
    tiny = prepare(family, sizes | {"markets": 20, "products": 10, "effects": 4}, folder / "tiny")
    usual = prepare(family, sizes, folder / "usual")
    require_every_call(usual)
    grown = {
        dimension: prepare(family, sizes | {name: 10 * sizes[name] for name in parts}, folder / dimension)
        for dimension, parts in dimensions.items()
    }
    print(f"\n{f'{family}, {markets} markets of {products}':44}{'ms':>7} ", *(f"{name:^13}" for name in grown))
    gc.freeze()  # or a collection of all that is loaded would fall on some call
    marks = 0
    for call in calls:
        if all(hasattr(type(usual["res"]), member) for member in re.findall(r"res\.(\w+)", call)):
            try:
                line = row(family, call, tiny, usual, grown)
            except br.BundleRegError as error:
                line = f"refused: {str(error)[:70]}"
            marks += line.count("!")
            print(f"{call:44.44}{line}".rstrip(), flush=True)
    return marks


def main(words: list[str]) -> None:
    families = [word for word in words if word in FAMILIES] or FAMILIES
    dimensions = {name: parts for name, parts in (DIMENSIONS | PARTS).items() if name in words} or DIMENSIONS
    texts = [word for word in words if word not in (*FAMILIES, *dimensions)]
    if unknown := [text for text in texts if not any(text in call for call in CALLS)]:
        raise SystemExit(f"{unknown} names no family, dimension or call.")
    calls = [call for call in CALLS if not texts or any(text in call for text in texts)]
    with tempfile.TemporaryDirectory() as folder:
        marks = sum(run(family, dimensions, calls, Path(folder)) for family in families)
    report("Every call at ten times the size: ratios above what the job needs", marks, most=0)


if __name__ == "__main__":
    main(sys.argv[1:])
