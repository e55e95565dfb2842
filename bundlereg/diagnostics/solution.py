"""The second stage of checks: an estimate, and the evidence that its estimator left."""

import numpy as np
import pandas as pd

from bundlereg.diagnostics import plausibility, reliability, smaller_model, spare_moments, standard_errors, surveys
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.diagnostics.sparse import checks as sparse_checks
from bundlereg.errors import (
    BundleRegError,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    InvalidModelWarning,
    counted,
    listing,
)
from bundlereg.estimators.assessment import is_powerless, too_few_clusters
from bundlereg.estimators.joint.supply import FLOORED
from bundlereg.inference.unconstrained import unconstrained
from bundlereg.notes import Finding, NotMade, Remedy, Stage

#: The clusters that each moment needs, for the noise in a GMM weight to be small.
CLUSTERS_PER_MOMENT = 8
#: The level of the test of a fit's constraints. It is below the usual 5%, so that sound fits rarely get the warning.
RESTRICTIONS_LEVEL = 0.01
#: The level of the test of a joint fit's blocks of moments against each other. Only a clear conflict should warn.
BLOCKS_LEVEL = 0.001
#: A calibration misses a target if it is off by more than this part of it. It is a round number.
MISSED_PART = 0.1
#: It must also be off by more than this, which is the rounding error of a whole percentage.
MISSED_LEAST = 0.005


SOLUTION: Stage[SolutionFacts] = Stage()


def may_stop_short(fit: SolutionFacts) -> bool:
    return fit.estimator.iterates or fit.options.steps == "iterate"


def searches(fit: SolutionFacts) -> bool:
    return fit.estimator.searches


def is_constrained(fit: SolutionFacts) -> bool:
    return fit.options.constrained and not set(fit.family.names) <= set(fit.options.fixed)


def clusters_its_moments(fit: SolutionFacts) -> bool:
    return bool(fit.clusters and fit.instruments) and fit.estimator.has_analytic_errors


def clusters_its_weight(fit: SolutionFacts) -> bool:
    return bool(fit.options.weighting.clusters and fit.instruments) and fit.options.steps != 1


def has_supply(fit: SolutionFacts) -> bool:
    return fit.estimator.supply is not None


def is_joint(fit: SolutionFacts) -> bool:
    return has_supply(fit) or fit.estimate.matched.micro is not None


# The search


@SOLUTION.check("not-converged", ConvergenceWarning, applies=may_stop_short)
def not_converged(fit: SolutionFacts) -> Finding | None:
    """The search or the iteration converged."""
    return Finding(" ".join(fit.evidence.stopped_short)) if fit.evidence.stopped_short else None


@SOLUTION.check("runaway-fit", ConvergenceWarning, applies=searches)
def runaway_fit(fit: SolutionFacts) -> Finding | None:
    """No parameter ran away and took the others along."""
    reasons = [fit.evidence.stalls[name] for name in fit.evidence.took_others]
    return Finding(" ".join(reasons)) if reasons else None


@SOLUTION.check("stalled-parameter", IdentificationWarning, applies=searches)
def stalled_parameter(fit: SolutionFacts) -> Finding | None:
    """No parameter ended at a limit where it has no effect."""
    reasons = [reason for name, reason in fit.evidence.stalls.items() if name not in fit.evidence.took_others]
    return Finding(" ".join(reasons)) if reasons else None


@SOLUTION.check("constraints-bind", IdentificationWarning, applies=is_constrained)
def constraints_bind(fit: SolutionFacts) -> Finding | None:
    """No constraint binds."""
    if not fit.evidence.binding:
        return None
    held = f" The other errors take {listing(fit.evidence.at_floor)} as fixed there." if fit.evidence.at_floor else ""
    remedy = Remedy("conf_int", kind="boundary")
    return Finding(
        f"These constraints bind: {listing(fit.evidence.binding, 20)}.{held} Normal standard errors and the bootstrap "
        f"do not hold at a boundary; {remedy} does.",
        remedy,
    )


@SOLUTION.check("restrictions-rejected", InvalidModelWarning, applies=is_constrained)
def restrictions_rejected(fit: SolutionFacts) -> Finding | NotMade | None:
    """The data do not reject the constraints.

    Let b be the unconstrained estimate, with covariance V, and c the constrained one. The statistic is

        (c - b)' V^-1 (c - b).

    If the constraints hold, c is no further from b than the truth is. The truth's distance is chi-squared, with a
    degree of freedom for each parameter, so a test against that distribution is conservative.
    """
    from scipy.special import chdtri

    if not fit.evidence.binding:
        return None
    if fit.options.cov_type is None:
        return NotMade("The test needs standard errors.")
    strength = fit.estimate.identification.first_stage
    if strength is not None and (strength["conditional_f"] < reliability.WEAK).any():
        return NotMade("Under weak instruments the test often rejects the truth.")
    try:
        free = unconstrained(fit.estimator, fit.estimate)
    except BundleRegError as error:
        return NotMade(f"There is no unconstrained estimate to compare with. {error}")
    # A standard deviation is the same with either sign, so its floor restricts nothing.
    names = [name for name in fit.family.names if name not in free.fixed and not name.startswith("sigma[")]
    places = free.params.index.get_indexer(pd.Index(names))
    covariance = None if free.covariance is None else free.covariance[np.ix_(places, places)]
    if covariance is None or not np.isfinite(covariance).all():
        return NotMade("The unconstrained estimate has no standard errors.")
    if not names:
        return None
    gap = (fit.params - free.params)[names].to_numpy()
    statistic = gap @ np.linalg.pinv(covariance, hermitian=True) @ gap
    if statistic <= chdtri(len(names), RESTRICTIONS_LEVEL):
        return None
    return Finding(
        f"The data reject the restrictions: the estimate of {listing(names, 4)} lies far from the unconstrained one. "
        "Take the fit as an approximation, whose error is in none of the intervals."
    )


# The economics


@SOLUTION.check("invalid-parameters", InvalidModelWarning, applies=lambda fit: fit.family.names)
def invalid_parameters(fit: SolutionFacts) -> Finding | None:
    """The model's own parameters agree with utility maximisation."""
    return fit.family.review(fit.params)


@SOLUTION.check("rising-demand", InvalidModelWarning, applies=lambda fit: fit.family.depends_on_price)
def rising_demand(fit: SolutionFacts) -> Finding | NotMade | None:
    """Utility falls with price."""
    return fit.family.review_price(fit.params, lambda: fit.economy.system)


SOLUTION.checks += plausibility.CHECKS


# The instruments


@SOLUTION.check("weak-instruments", IdentificationWarning, applies=lambda fit: fit.estimate.identification.endogenous)
def weak_instruments(fit: SolutionFacts) -> Finding | NotMade | None:
    """The conditional F of each endogenous term is high enough for so many instruments."""
    stage = fit.evidence.first_stage
    if stage is None:
        return NotMade("No regression's first stage speaks for these parameters.")
    weak_sources = None if fit.evidence.sources is None else reliability.weakness(fit.evidence.sources)
    if weak_sources:
        return Finding(
            f"{weak_sources} That is the strength of the instruments on which these were fitted, which fitting cannot "
            "raise. Use `conf_int(kind='weak')` on a fit with the instruments as written."
        )
    weakness = fit.weakness()
    if not weakness:
        missing = "A first-stage F is missing: it needs more clusters than instruments, and some unexplained variation."
        return NotMade(missing) if stage.strength.hasnans else None
    weak = reliability.weak_terms(stage)
    needs = fit.family.what_identifies(weak) or _advice_on_cost_sums(fit, weak)
    if stage.residuals is None:  # the bounds and joint fits have no sets that hold under weak instruments
        return Finding(f"{weakness} {needs}".rstrip())
    remedy: Remedy | None = Remedy("conf_int", kind="weak")
    advice = f"{remedy}, and `draws='weak'` in a counterfactual."
    if not fit.has_weak_set:
        remedy = None
        advice = "fewer or other instruments: with these, the data leave no set that holds under weak instruments."
    if fit.estimator.is_linear and fit.liml.is_remedy(fit.estimate.identification.overidentification):
        advice += " Or remove the bias of so many instruments with `fit(method='liml')` or `fit(method='fuller')`."
    smaller = smaller_model.with_strong_instruments(fit.estimator, fit.options)
    if smaller is not None:
        return Finding(f"{weakness} They are strong with {smaller.text}. Otherwise use {advice}", smaller.remedy)
    return Finding(f"{weakness} Use {advice} {needs}".rstrip(), remedy)


def _advice_on_cost_sums(fit: SolutionFacts, weak: list[str]) -> str:
    """With instruments enough the model adds none, even if they all describe only the product itself."""
    design = fit.sample.design
    own = [name for name in fit.family.names if name in weak]
    has_only_shifters = set(design.instrument_names) <= set(design.shifters)
    if not own or not has_only_shifters or design.cost_shifters or design.is_predicted:
        return ""
    return (
        "If the instruments are cost shifters, add their `cost_sums`, as in `w + v + cost_sums(w, v)`: it is the other "
        f"products' costs that identify {listing(own)}."
    )


@SOLUTION.check("liml-no-remedy", IdentificationWarning, applies=lambda fit: fit.is_liml)
def liml_no_remedy(fit: SolutionFacts) -> Finding | None:
    """J does not reject, and neither clusters nor unequal variances leave LIML biased."""
    return fit.liml.obstacle(fit.has_weak_set)


@SOLUTION.check("liml-errors", IdentificationWarning, lambda fit: fit.is_liml and fit.options.cov_type == "nonrobust")
def liml_errors(fit: SolutionFacts) -> Finding | None:
    """The instruments are few or strong enough for LIML's conventional errors."""
    return fit.liml.understated_errors()


@SOLUTION.check("noisy-weight", IdentificationWarning, applies=clusters_its_weight)
def noisy_weight(fit: SolutionFacts) -> Finding | None:
    """There are clusters enough to estimate the GMM weight."""
    clusters = min(way.count for way in fit.options.weighting.clusters)
    instruments = _excluded(fit)
    if fit.estimate.identification.overidentification is None or clusters >= CLUSTERS_PER_MOMENT * instruments:
        return None
    remedy = Remedy("fit", steps=1)
    weak_set = " or `conf_int(kind='weak')`" if fit.has_weak_set else ""
    return Finding(
        f"The GMM weight of {instruments} instruments rests on {clusters} clusters. The errors leave out its noise, "
        f"and can be half as large as they should be. Use `steps=1`, with fewer instruments{weak_set}.",
        remedy,
    )


@SOLUTION.check("few-clusters-for-instruments", IdentificationWarning, applies=clusters_its_moments)
def few_clusters_for_instruments(fit: SolutionFacts) -> Finding | None:
    """There are clusters enough for a clustered first-stage F and for Hansen's J."""
    errors = fit.options.errors
    test = fit.estimate.identification.overidentification
    lost = []
    if too_few_clusters(errors, _excluded(fit)):
        lost.append("a clustered first-stage F")
    if test is not None and is_powerless(test.df, errors):
        lost.append("Hansen's J")
    if not lost:
        return None
    return Finding(
        f"With {min(way.count for way in fit.clusters)} clusters for {counted(_excluded(fit), 'instrument')}, "
        f"{' and '.join(lost)} would mean nothing. Use fewer instruments, or finer clusters."
    )


def _excluded(fit: SolutionFacts) -> int:
    """The number of excluded instruments, over all of the fit's regressions."""
    stage = fit.evidence.first_stage
    return len(fit.instruments) if stage is None else stage.moments.basis.shape[1] - stage.moments.included


SOLUTION.checks += [*standard_errors.CHECKS, spare_moments.j_rejects]


# Costs, surveys and targets


@SOLUTION.check("floored-costs", InvalidModelWarning, applies=has_supply)
def floored_costs(fit: SolutionFacts) -> Finding | None:
    """Few costs, if any, are raised to `cost_floor`."""
    floored = int(fit.evidence.figures["floored_costs"])
    rows = fit.sample.design.nobs
    supply = fit.estimator.supply
    if not floored or supply is None:
        return None
    fact = f"The cost equation raises {floored:,} of {rows:,} costs to the floor of {supply.floor:g}."
    if floored <= FLOORED * rows:
        return Finding(fact, is_harmless=True)
    return Finding(
        f"{fact} So many costs are at `cost_floor` that the estimate depends on it, and may be a false minimum. Pass "
        "values in `start=` at which demand falls more steeply with price, and compare objectives."
    )


@SOLUTION.check("idle-cost-equation", DataWarning, applies=has_supply)
def idle_cost_equation(fit: SolutionFacts) -> Finding | None:
    """The cost equation has excluded instruments, through which it speaks of demand."""
    if fit.evidence.figures["cost_instruments"]:
        return None
    text = "The cost equation has no excluded instruments, so it says nothing of demand. Add some after a `|`."
    return Finding(text, is_harmless=True)


@SOLUTION.check("blocks-disagree", InvalidModelWarning, applies=is_joint)
def blocks_disagree(fit: SolutionFacts) -> Finding | NotMade | None:
    """The moments of demand, costs and surveys do not reject each other."""
    test = fit.estimate.identification.overidentification
    if test is None or np.isnan(test.pvalue):
        return NotMade("There is no spare moment to test, or there are too few clusters.")
    if test.pvalue >= BLOCKS_LEVEL:
        return None
    return Finding(
        "The moments reject each other, so the estimate is a compromise between them that depends on the weight. "
        "Compare it with a fit of demand alone: the cost equation, Bertrand pricing or an instrument may be wrong."
    )


@SOLUTION.check("micro-equal-markets", IdentificationWarning, applies=lambda fit: surveys.has_surveys(fit.estimator))
def micro_equal_markets(fit: SolutionFacts) -> Finding | None:
    """Each micro moment says how markets weigh, or their sizes hardly matter to it."""
    return surveys.equal_markets(fit.estimator, fit.estimate)


@SOLUTION.check("missed-targets", InvalidModelWarning, applies=lambda fit: not fit.is_estimated)
def missed_targets(fit: SolutionFacts) -> Finding | None:
    """The calibration meets each target to within a tenth."""
    table = fit.estimate.matched.targets
    assert table is not None
    is_missed = (table.fitted - table.target).abs() > np.maximum(MISSED_PART * table.target.abs(), MISSED_LEAST)
    if not is_missed.any():
        return None
    return Finding(
        f"The model misses {listing(table.index[is_missed], 4)} by over a tenth. The targets disagree under this "
        "demand: check them, or add nests."
    )


SOLUTION.checks += sparse_checks.CHECKS
