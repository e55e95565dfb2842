"""Demand estimation from market shares with a formula, and policy counterfactuals."""

from bundlereg import datasets
from bundlereg.data.panel import panel
from bundlereg.data.receipts import baskets
from bundlereg.data.shelf import on_shelf
from bundlereg.errors import (
    BundleRegError,
    BundleRegWarning,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    IdentificationError,
    IdentificationWarning,
    InvalidModelError,
    InvalidModelWarning,
    MissingExtraError,
)
from bundlereg.estimators.joint.micro import Micro
from bundlereg.files.reader import read
from bundlereg.models.base import Model
from bundlereg.models.baskets import PONL
from bundlereg.models.bounds import ZeroShareBounds
from bundlereg.models.bundles import BLP, BundleLogit
from bundlereg.models.flexible import FIL
from bundlereg.models.loading import load
from bundlereg.models.nested import GNE, Logit, NestedLogit
from bundlereg.numerics.bounds.safe_lower import largest_lower
from bundlereg.results.compare import compare, rivers_vuong
from bundlereg.results.counterfactual import Counterfactual
from bundlereg.results.results import Results

__version__ = "0.3.0"

IPDL = GNE

__all__ = [
    "BLP",
    "FIL",
    "GNE",
    "IPDL",
    "PONL",
    "BundleLogit",
    "BundleRegError",
    "BundleRegWarning",
    "ConvergenceError",
    "ConvergenceWarning",
    "Counterfactual",
    "DataError",
    "DataWarning",
    "FormulaError",
    "IdentificationError",
    "IdentificationWarning",
    "InvalidModelError",
    "InvalidModelWarning",
    "Logit",
    "Micro",
    "MissingExtraError",
    "Model",
    "NestedLogit",
    "Results",
    "ZeroShareBounds",
    "baskets",
    "compare",
    "datasets",
    "largest_lower",
    "load",
    "on_shelf",
    "panel",
    "read",
    "rivers_vuong",
]
