"""The command line."""

import argparse
import warnings
from collections.abc import Sequence

from bundlereg import datasets
from bundlereg.errors import BundleRegWarning
from bundlereg.models.gne import GNE


def demo() -> None:
    """Fit GNE to the automobile data, and merge Chrysler with Ford."""
    formula = "share ~ price + hpwt + air + mpd + space | blp(hpwt, air, mpd) + nest_sums(hpwt, air, mpd)"
    res = GNE(formula, datasets.load("automobiles"), market="year", nests=["region", "size_class"]).fit()
    print(res.summary(), end="\n\n")
    print(res.counterfactual(merge=["Chrysler", "Ford"]).summary())


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="bundlereg", description="Estimate demand from market shares.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit GNE to the automobile data and simulate a Chrysler-Ford merger")
    parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BundleRegWarning)  # each is printed as a note under its summary
        demo()
    return 0
