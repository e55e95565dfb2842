"""Which smaller model the data can bear, when the user's is refused or has weak instruments.

The family proposes the models, such as FIL at lower degrees. Each is fitted before it is advised.
"""

from dataclasses import replace
from functools import partial

from bundlereg.diagnostics.design import DESIGN, DesignFacts
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.errors import BundleRegError
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.linear import Linear
from bundlereg.estimators.options import Options
from bundlereg.families.interface import Family
from bundlereg.notes import Finding, Notes
from bundlereg.numerics.linear.covariance import ErrorAssumption


def solved(estimator: Estimator, options: Options) -> SolutionFacts:
    """A fit that the design's checks may refuse, but that warns of nothing."""
    design = DesignFacts(estimator, options)
    DESIGN.run(design, Notes.quiet())
    return SolutionFacts.of(*design.solve())


def identified(estimator: Estimator, options: Options) -> str | None:
    """In words, a smaller model that is not refused, if there is one."""
    is_identified = partial(_is_identified, estimator, options)
    largest = estimator.family.smaller(is_identified, options.fixed)
    if largest is None or (estimator.is_joint and is_identified(estimator.family)):  # or the fault is not in demand
        return None
    advice = f"use {largest.text}."
    if _has_plain_first_stage(estimator):
        strong = with_strong_instruments(estimator, options)
        if strong is None:
            advice += " None was found whose instruments are strong, so look for other instruments too."
        elif strong != largest:
            advice = (
                f"use {strong.text}. Its instruments are strong. The largest that they identify has {largest.remedy}."
            )
    return f"These data cannot identify this model, but they can a smaller one: {advice}"


def with_strong_instruments(estimator: Estimator, options: Options) -> Finding | None:
    """A smaller model whose instruments are strong, if there is one."""

    def is_strong(family: Family) -> bool:
        fit = _tried(estimator, options, family)
        return fit is not None and (fit.evidence.first_stage is None or not fit.weakness())

    return estimator.family.smaller(is_strong, options.fixed) if _has_plain_first_stage(estimator) else None


def _has_plain_first_stage(estimator: Estimator) -> bool:
    """A trial cannot repeat the first stage of a joint fit, or of fitted instruments."""
    return estimator.is_linear and not estimator.sample.design.is_predicted


def _is_identified(estimator: Estimator, options: Options, family: Family) -> bool:
    return _tried(estimator, options, family) is not None


def _tried(estimator: Estimator, options: Options, family: Family) -> SolutionFacts | None:
    """The fit of demand with another `family`, or None if that is refused."""
    sample = estimator.sample
    try:
        if not sample.design.is_predicted:  # the formula's instruments depend on the family. Fitted ones are kept.
            sample = sample.observed.sample(family, Notes.quiet())
        demand = Linear(sample, family)
        return solved(demand, _of_demand(options, demand) if estimator.is_joint else options)
    except BundleRegError:
        return None


def _of_demand(options: Options, demand: Estimator) -> Options:
    """A joint fit's options for demand alone, which has fewer parameters and may have more rows."""
    fixed = {name: value for name, value in options.fixed.items() if name in demand.names}
    return replace(options.assuming(ErrorAssumption()), fixed=fixed, cluster=())
