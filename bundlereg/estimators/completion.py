"""A formula completed with `cost_sums`, when its instruments serve the price but not the family's own parameters."""

from dataclasses import replace

from bundlereg.errors import BundleRegError, IdentificationError, listing
from bundlereg.estimators.interface import Estimate, Estimator
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import OwnParametersLackInstruments
from bundlereg.families.interface import Family
from bundlereg.notes import Notes
from bundlereg.sample import Sample, hausman


def estimate(estimator: Estimator, options: Options, notes: Notes) -> tuple[Estimator, Estimate]:
    """The estimate, and the estimator that gave it. A formula that is identified as written is never changed."""
    if options.fixed:
        estimator = _as_if_free(estimator, options, notes)
    try:
        return estimator, estimator.estimate(options, notes)
    except OwnParametersLackInstruments as error:
        shortfall = error
    design = estimator.sample.design
    if design.cost_shifters:
        raise _refusal(estimator, shortfall)
    try:
        estimator = estimator.on(completed(estimator.sample, estimator.family, notes))
    except IdentificationError as error:
        raise IdentificationError(f"{shortfall} The model could not add instruments of its own: {error}") from None
    try:
        return estimator, estimator.estimate(options, notes)
    except OwnParametersLackInstruments as error:
        raise _refusal(estimator, error) from None


def _as_if_free(estimator: Estimator, options: Options, notes: Notes) -> Estimator:
    """The estimator with the instruments that it would add if nothing were held.

    Holding price must not leave its instrument to serve a synergy alone: that moment can have several roots.
    """
    if estimator.sample.design.cost_shifters or set(estimator.family.names) <= set(options.fixed):
        return estimator
    try:
        estimator.regression(replace(options, fixed={}), Notes.quiet())
    except OwnParametersLackInstruments:
        try:
            return estimator.on(completed(estimator.sample, estimator.family, notes))
        except IdentificationError:  # these shifters give no sums, and the held fit may need none
            return estimator
    except BundleRegError:  # the parameters are held because the data say nothing of them
        return estimator
    return estimator


def _refusal(estimator: Estimator, shortfall: Exception) -> IdentificationError:
    if not (centred := estimator.sample.design.centred):
        return IdentificationError(f"{shortfall} {_NO_USE}")
    return IdentificationError(
        f"This model needs an instrument that moves all of a market's prices together, for "
        f"{listing(estimator.family.names)}. Beside the period effects, that part of `{listing(centred)}` is the "
        f"market's own price with the sign reversed, and the rest is not enough. {hausman.WAYS_OUT}"
    )


def completed(sample: Sample, family: Family, notes: Notes) -> Sample:
    """The sample with `cost_sums` of all its excluded instruments."""
    shifters = sample.instruments
    terms = listing(dict.fromkeys(name.partition("[")[0] for name in shifters), 3)
    sample = sample.with_cost_sums(family, f"cost_sums({terms})", shifters)
    notes.add(
        f"The formula has too few instruments for {listing(family.names)}, so the model added `cost_sums({terms})`, "
        "which is built from the other products' shifters. That assumes that a product's shifter is unrelated to the "
        "unobserved quality of every product in its market, and not only to its own."
    )
    return sample


_NO_USE = (
    "`cost_sums` are redundant where a product's neighbours have no shifter of their own: as when it is the same for a "
    "whole nest, or bundles hold a single product. A shifter that differs between those neighbours would serve; "
    "for packs, give `bundles` a column of the shifter's name with each pack's own value. Market effects make one "
    "redundant too, if markets are of one size and a parameter links all their products."
)
