"""The values that each option takes. Type checkers and `require_choice` both read them from here."""

from typing import Any, Literal, get_args

# A model's arguments
Missing = Literal["drop", "raise"]
Zeros = Literal["raise", "drop", "laplace", "counts"]
Integration = Literal["sobol", "halton", "hermite"]
BundleKind = Literal["across", "distinct", "units", "baskets"]
Listed = list[Any] | tuple[Any, ...]  # bundles given one by one. A `Sequence` would let any misspelt text through.
Allocation = Literal["units", "products"]
Degree = int | Literal["cv"]

# A fit's. "HC0", "unadjusted", "cluster" and "clustered" are the spellings of statsmodels and linearmodels.
CovType = Literal["robust", "HC0", "HC1", "nonrobust", "unadjusted", "cluster", "clustered", "bootstrap", None]
FitMethod = Literal[None, "liml", "fuller"]
GmmSteps = Literal[1, 2, "iterate"]
Progress = Literal["auto", True, False]

# Questions put to a result
GameName = Literal["bertrand", "cournot"]
PricingKind = Literal[None, "linear", "bundles"]
DrawKind = Literal[None, "delta", "parametric", "resample", "weak"]
ScreenDrawKind = Literal[None, "delta", "parametric", "resample"]
BootstrapKind = Literal["market", "resample", "parametric"]
IntervalKind = Literal["normal", "percentile", "boundary", "weak", "set"]
BootstrapIntervalKind = Literal["percentile", "normal"]
DeltaIntervalKind = Literal[None, "normal"]
PolicyPlotKind = Literal["firms", "distribution"]
Criterion = Literal["rmse", "moments"]
Average = Literal["median", "mean", None]
GroupWeights = Literal[None, "units"]
UnknownLevels = Literal["raise", "missing"]

# Formulas, files and receipts
DifferentiationKind = Literal["quadratic", "local"]
DecimalMark = Literal[".", ",", None]
Rounding = Literal["nearest", "up"]
PackPricing = Literal["mean", "pooled"]


def values_of(option: Any) -> list[Any]:
    """The values of one of the `Literal`s above, or of `bool`, or of a plain collection."""
    if option is bool:
        return [True, False]
    return list(get_args(option) or option)
