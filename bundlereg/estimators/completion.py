"""Instruments that the model adds for itself, when the formula's serve the price but not the family's own parameters.

A user who writes `share ~ price | cost` for a nested logit has one instrument for two endogenous terms. The model then
takes the excluded instruments for cost shifters, and adds `cost_sums` of them, which are built from the other products'
shifters.
"""

from dataclasses import dataclass, replace

from bundlereg.errors import BundleRegError, IdentificationError, listing
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.sample import Sample, hausman

#: A term's name lists at most so many shifters.
_MOST_NAMES = 3
_WHEN_REDUNDANT = (
    "`cost_sums` are redundant where a product's neighbours have no shifter of their own: as when it is the same for a "
    "whole nest, or bundles hold a single product. A shifter that differs between those neighbours would serve; "
    "for packs, give `bundles` a column of the shifter's name with each pack's own value. Market effects make one "
    "redundant too, if markets are of one size and a parameter links all their products."
)


@dataclass(frozen=True)
class Completion:
    """An estimator and its regression, with any instruments added.

    `remark` tells the user of those that were added, and `obstacle` says why none could be.
    """

    estimator: Estimator
    regression: Regression
    remark: str | None = None
    obstacle: str | None = None

    def shortfall(self) -> str:
        """Why the regression still lacks instruments, and what to do."""
        design = self.estimator.sample.design
        shortfall = self.regression.shortfall()
        if not _lacks_only_for_family(self.estimator, self.regression):
            return shortfall
        if design.is_predicted:
            return f"{shortfall} Or fit with cost shifters alone, and without the lasso or optimal instruments."
        if self.obstacle is not None:
            return f"{shortfall} The model could not add instruments of its own: {self.obstacle}"
        if not design.centred:
            return f"{shortfall} {_WHEN_REDUNDANT}"
        return (
            f"This model needs an instrument that moves all of a market's prices together, for "
            f"{listing(self.estimator.family.names)}. Beside the period effects, that part of "
            f"`{listing(design.centred)}` is the market's own price with the sign reversed, and the rest is not "
            f"enough. {hausman.WAYS_OUT}"
        )


def complete(estimator: Estimator, options: Options) -> Completion:
    """The estimator with `cost_sums` added if it needs them. A formula that is identified as written stays so."""
    as_written = Completion(estimator, estimator.regression(options))
    design = estimator.sample.design
    # The formula may have its `cost_sums` already. Predicted instruments are no cost shifters, and get none.
    if design.cost_shifters or design.is_predicted:
        return as_written
    if not (_lacks_only_for_family(estimator, as_written.regression) or _would_lack_if_free(estimator, options)):
        return as_written
    try:
        completed = estimator.on(with_cost_sums(estimator.sample, estimator.family))
    except IdentificationError as error:
        return replace(as_written, obstacle=str(error))
    free = [name for name in estimator.family.names if name not in options.fixed]
    remark = (
        f"The formula has too few instruments for {listing(free)}, so the model added "
        f"`{_label(estimator.sample)}`, which is built from the other products' shifters. That assumes that a "
        "product's shifter is unrelated to the unobserved quality of every product in its market, and not only to its "
        "own."
    )
    return Completion(completed, completed.regression(options), remark=remark)


def with_cost_sums(sample: Sample, family: Family) -> Sample:
    """The sample with `cost_sums` of all its excluded instruments."""
    return sample.with_cost_sums(family, _label(sample), sample.instruments)


def _label(sample: Sample) -> str:
    """The added term as a formula would write it. A term with several columns, such as `C(a)[1]`, is named once."""
    terms = dict.fromkeys(name.partition("[")[0] for name in sample.design.instrument_names)
    return f"cost_sums({listing(terms, _MOST_NAMES)})"


def _lacks_only_for_family(estimator: Estimator, regression: Regression) -> bool:
    """Whether there are instruments enough for the endogenous regressors, but not for the family's parameters too."""
    design = estimator.sample.design
    if not (regression.lacks_instruments and regression.instruments and design.instrument_names):
        return False
    endogenous_regressors = sum(name in design.names for name in regression.instrumented)
    moments = len(regression.instruments) + (regression.other_moments or 0)
    return moments >= endogenous_regressors


def _would_lack_if_free(estimator: Estimator, options: Options) -> bool:
    """Whether the formula is identified only because some parameters are fixed, while one of the family's is free.

    It is completed then too. Otherwise fixing the price coefficient would leave the price's instrument to identify a
    synergy alone, and that moment can have several roots.
    """
    if not options.fixed or set(estimator.family.names) <= set(options.fixed):
        return False
    try:
        return _lacks_only_for_family(estimator, estimator.regression(replace(options, fixed={})))
    except BundleRegError:  # the parameters are held because the data say nothing of them
        return False
