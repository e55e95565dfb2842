"""The third stage of checks: the draws behind a bootstrap's errors, a statistic's or a counterfactual's intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bundlereg.data.zeros import are_exact
from bundlereg.diagnostics import reliability
from bundlereg.diagnostics.noisy_shares import LARGEST_RATIO, ShareNoise
from bundlereg.diagnostics.sparse import findings
from bundlereg.diagnostics.sparse.measures import SparseFit
from bundlereg.errors import BundleRegError, ConvergenceWarning, IdentificationWarning, RanAwayError, listing, percent
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.inference.confidence import ALPHA, fewest_draws
from bundlereg.inference.draws import FEWEST_TO_RESAMPLE, valid_kind
from bundlereg.inference.spread import Question, Spread
from bundlereg.notes import Finding, NotMade, Remedy, Stage
from bundlereg.numerics.sampling.bootstrap import Draws

Purpose = Literal["covariance", "statistic", "counterfactual", "merger_screens"]

#: The fewest draws from which quartiles are estimated. It leaves ten draws beyond each.
FEWEST_FOR_QUARTILES = 40
#: The quartiles of a normal distribution are this many standard deviations apart.
NORMAL_QUARTILES = 1.349
#: Draws have heavy tails if their standard deviation is this many times what their quartiles imply. It is a judgement.
HEAVY_TAILS = 2.5
#: Quartiles that are closer than this part of the standard deviation belong to draws that sit on a boundary.
COINCIDENT_QUARTILES = 1e-3


@dataclass(frozen=True)
class DrawFacts:
    """Draws round an estimate. Their `kind` is `"parametric"` or resamples. With `"delta"` or `"weak"` there are none.

    Unless they give the fit's covariance, they may give the `spread` of the answers to a `question`.
    """

    estimator: Estimator
    estimate: Estimate
    kind: str
    purpose: Purpose
    draws: Draws
    question: Question | None = None
    spread: Spread | None = None

    @property
    def is_random(self) -> bool:
        return self.kind not in ("delta", "weak")

    @property
    def is_resampling(self) -> bool:
        return self.is_random and self.kind != "parametric"

    @property
    def total(self) -> int:
        return len(self.draws.values) + len(self.draws.failures)

    @cached_property
    def sparse(self) -> SparseFit:
        return SparseFit(self.estimator, self.estimate, self.draws)


DRAWS: Stage[DrawFacts] = Stage()


def gives_the_covariance(facts: DrawFacts) -> bool:
    return facts.purpose == "covariance"


def is_first_resampling(facts: DrawFacts) -> bool:
    """Whether these are the fit's first resamples. A bootstrap fit has had any warning on its clusters already."""
    return facts.is_resampling and (gives_the_covariance(facts) or facts.estimate.draws is None)


def takes_sampled_shares_as_exact(facts: DrawFacts) -> bool:
    sample = facts.estimator.sample
    if facts.question is None or facts.question.reads == "parameters" or sample.table.size is None:
        return False
    draws_shares = facts.estimate.recovered.shares is not None and facts.kind != "weak"
    return not draws_shares and not are_exact(sample.table, sample.observed.recorded)


@DRAWS.check("few-draws", IdentificationWarning, applies=lambda facts: facts.is_random)
def few_draws(facts: DrawFacts) -> Finding | None:
    """There are draws enough for a 95% interval."""
    count = len(facts.draws.values)
    if count >= fewest_draws(ALPHA):
        return None
    return Finding(
        f"A 95% interval needs {fewest_draws(ALPHA)} draws or more. The range of these {count} covers only "
        f"{percent((count - 1) / (count + 1))}, and errors from them are rough. Ask for more, with `reps=200`."
    )


@DRAWS.check("few-clusters-to-resample", IdentificationWarning, applies=is_first_resampling)
def few_clusters_to_resample(facts: DrawFacts) -> Finding | None:
    """There are clusters enough to resample."""
    options = facts.estimate.options
    ways = facts.estimator.clusters(options).ways
    return reliability.too_few(ways, FEWEST_TO_RESAMPLE, "cluster" if options.cluster else "market")


def first_resamples_two_ways(facts: DrawFacts) -> bool:
    return is_first_resampling(facts) and len(facts.estimate.options.cluster) == 2


@DRAWS.check("two-way-bootstrap", IdentificationWarning, applies=first_resamples_two_ways)
def two_way_bootstrap(facts: DrawFacts) -> Finding:
    """It counts each cell's own variance in both ways and in their product, and so three times."""
    text = "The two-way bootstrap is conservative: its errors can be about twice as large as they should be."
    if facts.estimator.has_analytic_errors:
        remedy = Remedy("fit", cov_type="robust", cluster=list(facts.estimate.options.cluster))
        text += f" The analytic errors of {remedy}, and parametric draws from them, are not."
    return Finding(text, is_harmless=True)


@DRAWS.check("runaway-draws", ConvergenceWarning, applies=lambda facts: facts.estimator.searches)
def runaway_draws(facts: DrawFacts) -> Finding | None:
    """No parameter ran away on a resample."""
    escaped = [error for error in facts.draws.failures if isinstance(error, RanAwayError)]
    if not escaped:
        return None
    return Finding(
        f"{len(escaped)} of {facts.total} bootstrap draws ran away and are left out. The first: {escaped[0]} The data "
        "do not bound that parameter, and the intervals are too narrow. Use stronger instruments, or `fixed=`."
    )


@DRAWS.check("failed-draws", ConvergenceWarning)
def failed_draws(facts: DrawFacts) -> Finding | None:
    """No draw failed."""
    failures = facts.draws.failures
    if facts.estimator.searches:
        failures = [error for error in failures if not isinstance(error, RanAwayError)]
    if not failures:
        return None
    return Finding(
        f"{len(failures)} of {facts.total} bootstrap draws failed and are left out, so the intervals may be too "
        f"narrow. The first: {failures[0]}"
    )


@DRAWS.check("unidentified-in-draws", IdentificationWarning, applies=gives_the_covariance)
def unidentified_in_draws(facts: DrawFacts) -> Finding | None:
    """Every resample identifies every parameter."""
    partly = facts.estimate.params.index[np.any(np.isnan(facts.draws.values), axis=0)]
    if not len(partly):
        return None
    text = f"Some resamples do not identify {listing(partly)}, whose errors use the other draws."
    return Finding(text, is_harmless=True)


@DRAWS.check("distant-draws", IdentificationWarning, applies=gives_the_covariance)
def distant_draws(facts: DrawFacts) -> Finding | NotMade | None:
    """No standard error is made by a few distant draws."""
    values = np.array(facts.draws.values)
    if len(values) < FEWEST_FOR_QUARTILES:
        return NotMade(f"It needs {FEWEST_FOR_QUARTILES} draws.")
    values = np.where(np.isnan(values).all(axis=0), 0, values)
    lower_quartile, upper_quartile = np.nanquantile(values, [0.25, 0.75], axis=0)
    between_quartiles = upper_quartile - lower_quartile
    deviation = np.nanstd(values, axis=0)
    normal_deviation = between_quartiles / NORMAL_QUARTILES
    # Draws that mostly sit on a boundary have no spread between their quartiles, and are not wild for that.
    is_off_boundary = between_quartiles > COINCIDENT_QUARTILES * deviation
    is_wild = is_off_boundary & (deviation > HEAVY_TAILS * normal_deviation)
    if not is_wild.any():
        return None
    remedy = Remedy("conf_int", kind="percentile")
    return Finding(
        f"Some bootstrap draws of {listing(facts.estimate.params.index[is_wild])} ran far from the rest, and make its "
        f"standard error. The instruments may be weak. Use {remedy} or `kind='weak'`.",
        remedy,
    )


@DRAWS.check("rough-parametric-draws", IdentificationWarning, applies=lambda facts: facts.kind == "parametric")
def rough_parametric_draws(facts: DrawFacts) -> Finding | None:
    """The normal approximation holds for this fit."""
    if valid_kind(facts.estimator, facts.estimate) == "parametric":
        return None
    remedy = Remedy("bootstrap", kind="resample")
    if facts.purpose != "statistic":
        remedy = Remedy(facts.purpose, draws="resample")
    return Finding(
        "Parametric draws are rough near the limits on this fit's parameters, so their intervals may not hold. "
        f"Resample instead, with {remedy}.",
        remedy,
    )


@DRAWS.check("noisy-shares", IdentificationWarning, applies=takes_sampled_shares_as_exact)
def noisy_shares(facts: DrawFacts) -> Finding | NotMade | None:
    """The sampling noise in the shares is small beside the intervals."""
    assert facts.question is not None and facts.spread is not None
    try:
        noise = ShareNoise.measure(facts.question, facts.spread)
    except BundleRegError as error:
        return NotMade(f"There is no answer at other shares. {error}")
    advice = _advice_on_noisy_shares(facts)
    if noise.totals > LARGEST_RATIO:
        return Finding(
            "These intervals take the shares as exact, and are too narrow. The shares are counts of sales, whose "
            f"noise moves the figures by about {noise.totals:.1f} times the error that is allowed for. {advice}"
        )
    noisy = " and of ".join(title for title, ratio in noise.lesser.items() if ratio > LARGEST_RATIO)
    if noisy:
        text = f"The intervals of mean prices and surplus hold, but those of {noisy} leave out noise in the shares."
        return Finding(f"{text} {advice}", is_harmless=True)
    return None


def _advice_on_noisy_shares(facts: DrawFacts) -> str:
    if facts.kind == "weak":
        return "`draws='weak'` never draws the shares, so rely on it for effects over many markets."
    if isinstance(facts.estimator, Bounds):
        return "Without `shrink=`, the shares are drawn too."
    if facts.estimator.family.takes_counts:
        return "With `zeros='counts'`, the shares are drawn too."
    return "That noise averages out in effects over many `markets=`."


def bootstraps_the_bounds(facts: DrawFacts) -> bool:
    return gives_the_covariance(facts) and isinstance(facts.estimator, Bounds)


@DRAWS.check("leans-on-slack", IdentificationWarning, applies=bootstraps_the_bounds)
def leans_on_slack(facts: DrawFacts) -> Finding | NotMade | None:
    """The slack in the bounds hardly biases the estimate, in data simulated from the fit."""
    return findings.slack(facts.sparse)


def may_have_many_cells(facts: DrawFacts) -> bool:
    """Cells bias only a fit with an endogenous term, and the jackknife has taken that off."""
    if not bootstraps_the_bounds(facts) or not facts.estimate.identification.endogenous:
        return False
    return isinstance(facts.estimator, Bounds) and not facts.estimator.jackknife


@DRAWS.check("many-cells", IdentificationWarning, applies=may_have_many_cells)
def many_cells(facts: DrawFacts) -> Finding | NotMade | None:
    """The cells are too few to act as many instruments, and pull the estimate towards least squares."""
    return findings.many_cells(facts.sparse)


def bootstraps_the_jackknife(facts: DrawFacts) -> bool:
    return gives_the_covariance(facts) and isinstance(facts.estimator, Bounds) and facts.estimator.jackknife


@DRAWS.check("jackknife-falls-short", IdentificationWarning, applies=bootstraps_the_jackknife)
def jackknife_falls_short(facts: DrawFacts) -> Finding | NotMade | None:
    """The jackknife leaves little of the bias from many cells."""
    return findings.left_by_jackknife(facts.sparse)


@DRAWS.check("differs-on-large-sales", IdentificationWarning, applies=bootstraps_the_bounds)
def differs_on_large_sales(facts: DrawFacts) -> Finding | NotMade | None:
    """The estimate agrees with 2SLS on the rows that are expected to sell well."""
    return findings.gap(facts.sparse)


def resamples_the_bounds_later(facts: DrawFacts) -> bool:
    return isinstance(facts.estimator, Bounds) and facts.is_resampling and not gives_the_covariance(facts)


@DRAWS.check("other-cells", IdentificationWarning, applies=resamples_the_bounds_later)
def other_cells(facts: DrawFacts) -> Finding | None:
    """The draws use the cells of the estimate, which a stored fit's may not."""
    bounds = facts.estimator
    assert isinstance(bounds, Bounds)
    options = facts.estimate.options
    cells = bounds.grouping(bounds.regression(options), options).cells
    if len(cells.weight) == facts.estimate.details["cells"]:
        return None
    return Finding(
        "This fit was stored by a release with other default cells. The draws use today's, and so are not centred on "
        "the stored estimate. Fit again, with `res.model.fit()`."
    )
