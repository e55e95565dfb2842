"""Writes a fit of each kind, with its figures, for a new format: `python -m tests.released.store`."""

import json
import warnings
from pathlib import Path

import bundlereg as br
from bundlereg.files.archive import FORMAT
from tests.cases import BY_NAME


def small(name, **arguments):
    case = BY_NAME[name]
    data = case.data().query("market < 12")
    tables = {key: table.query("market < 12") for key, table in case.tables(data).items()}
    return case.kind(case.formula, data, **case.arguments | tables | arguments)


def fits():
    names = [
        "logit",
        "nested",
        "gne",
        "budget",
        "fil",
        "blp",
        "bundles",
        "bundles-households",
        "bounds",
        "counts",
        "ponl",
    ]
    found = {name: small(name).fit(**BY_NAME[name].options) for name in names}
    found["effects"] = small("gne", absorb="product").fit("bootstrap", reps=10).assuming(conduct=0.2, costs="cost")
    joint = small("logit", supply="cost ~ w | x", micro=[br.Micro("x", 0.6, 500, "buys")]).fit(cluster="market")
    found["joint"], found["optimal"] = joint, joint.with_optimal_instruments().fit()
    sim = br.datasets.simulated("GNE")
    found["completed"] = br.GNE(
        "share ~ price | hausman_iv", sim.data.iloc[:240], absorb="brand", **sim.arguments
    ).fit()
    data = BY_NAME["logit"].data().query("market == 0").eval("margin = 1 - cost / price")
    return found | {"calibrated": br.Logit.calibrate("share ~ price", data, margins="margin", game="cournot")}


def figures(res):
    merger = res.counterfactual(merge=["A", "B"], markets=0)
    return [*res.params, *res.bse.fillna(0), *merger.products.price_new]


if __name__ == "__main__":
    warnings.simplefilter("ignore", br.BundleRegWarning)
    (folder := Path(__file__).parent / f"format-{FORMAT}").mkdir()
    for name, res in (every := fits()).items():
        res.save(folder / f"{name}.bundlereg")
    (folder / "figures.json").write_text(json.dumps({name: figures(res) for name, res in every.items()}))
