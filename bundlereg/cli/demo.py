"""The demonstration: five models from one formula on simulated data, or one model on real cars."""

from dataclasses import replace
from typing import Any

import pandas as pd

from bundlereg import datasets
from bundlereg.cli import output
from bundlereg.models.catalogue import MODELS
from bundlereg.models.nested import GNE
from bundlereg.report.rounding import with_decimals
from bundlereg.report.summary import Summary
from bundlereg.results.results import Results

FORMULA = "share ~ price + C(brand) | hausman_iv"
FIVE_MODELS = ("GNE", "FIL", "BundleLogit", "PONL", "ZeroShareBounds")
#: The lines of the merger's summary that fit on the screen with the estimates.
_MERGER_LINES = ["price, merging firms", "price, other firms", "profit", "consumer surplus", "HHI"]


def demo(given: dict[str, Any]) -> bool:
    """Returns whether everything converged."""
    return _cars() if given["cars"] else _five_models()


def _five_models() -> bool:
    fits = {}
    tables = []
    for name in FIVE_MODELS:
        data, arguments, truth = datasets.simulated(name)
        fits[name] = MODELS[name](FORMULA, data, **arguments).fit(cluster="market")
        tables.append(_beside_truth(name, fits[name], truth))
    facts = {
        "Formula": FORMULA,
        "Data": "simulated from each model, so the truth is known",
        "Errors": "clustered by market",
    }
    notes = ["Brand effects are not shown. For its own parameters, a model builds further instruments from hausman_iv."]
    notes += [f"{name}: {warning}" for name, res in fits.items() for warning in res.notes.warned]
    table = pd.concat(tables).map(with_decimals, decimals=3)
    print(Summary("One formula, five models", facts, [table], notes), end="\n\n")

    merger = fits["GNE"].counterfactual(merge=["A", "B"])
    summary = merger.summary()
    print(replace(summary, tables=[summary.tables[0].loc[_MERGER_LINES]]))
    return merger.converged and all(res.converged for res in fits.values())


def _beside_truth(name: str, res: Results, truth: pd.Series) -> pd.DataFrame:
    """Price and the model's own parameters, with the model's name on the first line."""
    terms = ["price", *res.internals.family.names]
    ends = res.conf_int()
    columns = {"truth": truth, "estimate": res.params, "std err": res.bse, "[0.025": ends[0], "0.975]": ends[1]}
    width = max(map(len, FIVE_MODELS))
    labels = [f"{name if term == 'price' else '':{width}}  {term}" for term in terms]
    return pd.DataFrame(columns).loc[terms].set_axis(labels)


def _cars() -> bool:
    """Fit GNE to the automobile data, and merge Chrysler with Ford."""
    formula = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
    model = GNE(formula, datasets.load("automobiles"), market="year", absorb="year", nests=["region", "size_class"])
    res = model.fit(cluster="model")
    after = res.counterfactual(merge=["Chrysler", "Ford"])
    output.write(res, after)
    return res.converged and after.converged
