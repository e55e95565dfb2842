"""The flags of the command line. Each has the name of the Python argument that it sets."""

import argparse
import sys
from typing import Any, NoReturn

import bundlereg
from bundlereg.models.catalogue import MODELS


def model(text: str) -> str:
    """A model's name, in any case."""
    by_lower_case = {name.lower(): name for name in MODELS}
    typed = text.lower().replace("-", "").replace("ipdl", "gne")
    return by_lower_case.get(typed, text)


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def degrees(text: str) -> Any:
    """One degree, or several with commas between them. With spaces, the flag would take a file's name for another."""
    parts = [number_or_text(part.strip()) for part in text.split(",")]
    return parts if len(parts) > 1 else parts[0]


def nodes(text: str) -> int:
    if not text.lstrip("+-").isdigit():
        raise argparse.ArgumentTypeError(
            f"it counts integration nodes, so {text!r} will not do. Intervals for a counterfactual need Python"
        )
    return int(text)


def pair(text: str) -> tuple[str, Any]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), number_or_text(value.strip())


_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_COLUMNS = _COLUMN | {"nargs": "+", "action": "extend"}
_PAIRS = _COLUMNS | {"type": pair, "metavar": "NAME=VALUE"}
_COUNT = {"type": int, "metavar": "N"}
_NUMBER = {"type": float, "metavar": "NUMBER"}
_AMOUNT = {"type": number_or_text, "metavar": "AMOUNT"}
_SWITCH = {"action": argparse.BooleanOptionalAction}

#: By the name of a Python argument: its flag's help text, and its settings for argparse.
Flags = dict[str, tuple[str, dict[str, Any]]]

FILE: Flags = {
    "encoding": ("of a text file, such as cp1252", {}),
    "sep": ("the separator of a text file", {}),
    "decimal": ("the decimal mark", {}),
    "sheet": ("a workbook's sheet, or an object in an .rda file", {}),
    "header": ("the row of column names, from 1", _COUNT),
    "skip": ("rows to leave out, from 1", _COLUMNS | _COUNT),
    "text": ("columns to keep as labels", _COLUMNS),
    "na": ("values that mean missing", _COLUMNS | {"metavar": "VALUE"}),
    "dates": ("the format of dates, such as %%d/%%m/%%Y", {"metavar": "FORMAT"}),
}
MODEL: Flags = {
    "market": ("what identifies a market (default: market)", _COLUMNS),
    "product": ("default: product", _COLUMN),
    "firm": ("default: firm", _COLUMN),
    "price": ("default: price", _COLUMN),
    "size": ("the number of potential consumers", _COLUMN),
    "absorb": ("fixed effects", _COLUMNS),
    "missing": ("drop or raise", {}),
    "zeros": ("raise, drop, laplace or counts", {}),
    "weights": ("regression weights", _COLUMN),
    "subset": ("the rows to use, such as 'year >= 1990', or a column that marks them", {"metavar": "CONDITION"}),
    "budget": ("total spending, for constant expenditure: a number or a column", _AMOUNT),
    "supply": ("a cost equation, such as 'log(cost) ~ w | z'", {"metavar": "FORMULA"}),
    "cost_floor": ("the least cost in that equation", _NUMBER),
    "cost_unit": ("the money that its first weight counts as a unit of utility", _NUMBER),
    "rescale_weights": ("make the agents' weights sum to one", _SWITCH),
    "nests": ("nest terms", _COLUMNS),
    "proximity": ("characteristics that measure closeness", _COLUMNS),
    "degree": ("of the polynomial, or cv; or one for each proximity column, as in 4,1", {"type": degrees}),
    "substitutes": ("keep each product's mu to a sum of one half", _SWITCH),
    "lasso": ("choose instruments by the lasso", _SWITCH),
    "random": ("terms with random coefficients", _COLUMNS | {"metavar": "TERM"}),
    "lognormal": ("terms with log-normal coefficients", _COLUMNS | {"metavar": "TERM"}),
    "correlated": ("correlate the random coefficients", _SWITCH),
    "demographics": ("traits that shift a coefficient, as in price=income+child", _PAIRS),
    "agents": ("a file of consumers", {"metavar": "FILE"}),
    "integration": ("sobol, halton or hermite", {}),
    "draws": ("integration nodes", _COUNT | {"type": nodes}),
    "bundles": ("across, distinct, units or baskets; for PONL, the file of baskets", {}),
    "category": ("the categories that bundles cross", _COLUMN),
    "max_size": ("the most units in a bundle", _COUNT),
    "synergy": ("the extra utility of a bundle", {"metavar": "FORMULA"}),
    "exclude": ("bundles that do not exist", {"metavar": "CONDITION"}),
    "nesting": ("one lambda for each level", _COLUMNS),
    "group": ("kinds of household", _COLUMN),
    "allocation": ("units or products", {}),
    "r_max": ("how fine the cells are", _COUNT),
    "upper": ("the sales added in the upper bound", _NUMBER),
    "lower": ("the sales added in the lower bound", _NUMBER),
    "crossed": ("give each dummy cubes of its own", _SWITCH),
    "cells": ("the columns that define the cells", _COLUMNS),
    "jackknife": ("take off the bias from many small cells", _SWITCH),
    "shrink": ("after the bounds, shrink the counts towards the fitted model, or use adjusted shares", _SWITCH),
}
FIT: Flags = {
    "cov_type": ("robust, HC1, nonrobust, bootstrap or none", {"type": lambda text: None if text == "none" else text}),
    "cluster": ("one or two columns", _COLUMNS),
    "method": ("liml or fuller, in place of 2SLS", {}),
    "steps": ("1, 2 or iterate", {"type": number_or_text}),
    "start": ("starting values", _PAIRS),
    "starts": ("how many starts to try", _COUNT),
    "fixed": ("parameters to hold", _PAIRS),
    "constrained": ("impose utility maximisation", _SWITCH),
    "center": ("centre the moments in the GMM weight", _SWITCH),
    "reweight_at_start": ("compute the first weight at the starting values", _SWITCH),
    "small_sample": ("the factor of clustered errors", _SWITCH),
    "reps": ("bootstrap draws", _COUNT),
    "seed": ("of the bootstrap and the integration nodes", _COUNT),
    "n_jobs": ("workers", _COUNT),
}
POLICY: Flags = {
    "merge": ("firms that merge; repeat it for several mergers", {"nargs": "+", "action": "append", "metavar": "FIRM"}),
    "efficiency": ("the fraction of cost that they save: a number or a column", _AMOUNT),
    "tax": ("a tax per unit: a number or a column", _AMOUNT),
    "tax_rate": ("a tax as a fraction of price: a number or a column", _AMOUNT),
    "price_floor": ("the least price of a unit: a number or a column", _AMOUNT),
    "price_cap": ("the greatest price of a unit: a number or a column", _AMOUNT),
    "remove": ("true for the products that leave", _COLUMN),
    "conduct": ("the weight on rivals' profit afterwards", _NUMBER),
    "pricing": ("linear or bundles", {}),
    "bundle_cost": ("an extra cost for each priced bundle", _NUMBER),
    "only": ("true for the products to which --pricing applies", _COLUMN),
}
_OUTPUT: Flags = {
    "format": ("default: text", {"choices": ["text", "latex", "csv", "json"]}),
    "table": (
        "which one goes in the CSV (default: params, or effects after a counterfactual)",
        {"choices": ["params", "effects", "products", "markets"]},
    ),
}


class _Last(argparse.Action):
    """A flag that takes one value. A later one replaces it, so that advice can be added to a command."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = getattr(namespace, self.dest, values)
        if earlier != values:
            print(f"bundlereg: note: `{option_string} {values}` replaces the earlier {earlier}.", file=sys.stderr)
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bundlereg: error: {message}. See `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """Flags that are not given are left out of the result, so that each model keeps its own defaults."""
    top = _Parser(prog="bundlereg", description="Estimate demand from market shares.")
    top.add_argument("--version", action="version", version=bundlereg.__version__)
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit five models to simulated data from one formula, and simulate a merger")
    demo.add_argument("--cars", action="store_true", help="instead fit GNE to US car data, and merge Chrysler and Ford")
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file, and simulate a merger or a tax",
        usage="bundlereg fit FILE FORMULA [flags]",
        prog="bundlereg fit",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Stata, R or Parquet")
    fit.add_argument("formula", metavar="FORMULA", help='such as "share ~ price + x | z"; it is run as code')
    fit.add_argument("--model", type=model, choices=list(MODELS), default="Logit", help="default: Logit")
    groups = {"file": FILE, "model": MODEL, "estimation": FIT, "counterfactual": POLICY, "output": _OUTPUT}
    for title, flags in groups.items():
        group = fit.add_argument_group(title)
        for name, (text, settings) in flags.items():
            settings = {"action": _Last, **settings}
            group.add_argument(spelling(name), help=text, **settings)
    return top


def spelling(name: str) -> str:
    return "--" + name.replace("_", "-")
