"""The one source of drawn parameters and effects, for bootstraps, intervals and counterfactuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import DataError
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator, Resampler
from bundlereg.families.drawn import Drawn
from bundlereg.inference.weak import WeakSets
from bundlereg.notes import Notes
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.sampling import bootstrap
from bundlereg.numerics.sampling.bootstrap import Clusters, Draws
from bundlereg.numerics.sampling.spread import normal_root, spread

Draw = Callable[[np.random.Generator], Drawn]
#: The part of the draws in which a standard deviation that may be zero is held there.
_AT_ZERO = 1 / 3
#: The effective clusters that a bootstrap needs.
FEWEST_TO_RESAMPLE = 15


@dataclass(frozen=True)
class Plan:
    """So many draws of a `kind` from a seed, or so many directions in which to search a set. `review` checks them."""

    source: Draw | WeakSets
    kind: str
    reps: int
    seed: int
    review: Callable[[Draws, Notes], None]


def valid_kind(estimator: Estimator, estimate: Estimate) -> str:
    """Normal draws are rough near a limit on the parameters, but resampling needs enough clusters."""
    is_constrained = estimate.options.constrained and bool(estimator.family.names)
    is_near_zero = bool(estimate.squared) and estimate.draws is not None
    clusters = min(way.effective_count for way in estimator.clusters(estimate.options).ways)
    can_resample = round(clusters) >= FEWEST_TO_RESAMPLE or estimate.covariance is None
    return "resample" if (is_constrained or is_near_zero) and can_resample else "parametric"


def parametric(estimator: Estimator, estimate: Estimate) -> Draw:
    """Draws from the estimate's normal approximation. A standard deviation near zero is drawn in its square.

    A draw that breaks the fit's constraints gives way to the nearest that keeps them.
    """
    if estimate.covariance is None or np.isnan(estimate.covariance).any():
        raise DataError("Parametric draws need every standard error. Fit again with a `cov_type` that gives them.")
    params = estimate.params
    options = estimate.options
    slope = pd.Series(estimate.squared, dtype=float).dropna().reindex(params.index)
    root = normal_root(estimate.covariance) * slope.fillna(1).to_numpy()[:, None]
    errors = estimator.analytic_errors(options)
    inflation = (
        1 if errors.kind == "robust" and not options.cluster else estimator.sample.design.nobs / estimate.df_resid
    )
    limits = None
    own = estimator.family.names
    if options.constrained and slope.isna().all() and len((region := estimator.family.constraints()).bound):
        places = params.index.get_indexer(pd.Index(own))
        limits = region.on_steps(params.to_numpy()[places]).in_terms_of(root[places])
    return partial(
        _normal,
        params,
        root,
        slope.notna().to_numpy(),
        limits,
        partial(_noise, errors, estimator.sample.absorber.weights, inflation),
    )


def resampled(estimator: Estimator, estimate: Estimate) -> Draw:
    """Estimates on resampled clusters."""
    clusters = estimator.clusters(estimate.options)
    return partial(_refitted, estimator.resampler(estimate, clusters.cells), clusters)


def with_shares(draw: Draw, estimate: Estimate) -> Draw:
    """The same draws, each with shares from their law given the counts, if the estimate has one."""
    if estimate.recovered.shares is None or estimate.recovered.shapes is None:
        return draw
    return partial(_with_shares, draw, estimate.recovered.shares, estimate.recovered.shapes)


def together(
    resamplers: Sequence[Resampler], clusters: Clusters, generator: np.random.Generator
) -> tuple[Ints, list[pd.Series]]:
    """How often each cluster was drawn, and several fits' estimates on that one resample."""
    counts = clusters.counts(generator)
    return counts, [resampler(counts).params for resampler in resamplers]


def with_covariance(estimator: Estimator, estimate: Estimate) -> tuple[Estimate, Draws]:
    """The estimate with the covariance of its fits on resampled clusters, and those fits."""
    options = estimate.options
    draws = bootstrap.run(partial(_params, resampled(estimator, estimate)), options.reps, options.seed, options.workers)
    values = np.array(draws.values)
    covariance = spread(values)
    fixed = estimate.params.index.isin(estimate.fixed)
    covariance[fixed] = covariance[:, fixed] = 0
    what = " and ".join(options.cluster) or "markets"
    label = f"bootstrap ({len(values)} draws of {what})"
    return replace(estimate, covariance=covariance, draws=values, cov_type=label), draws


def _with_shares(draw: Draw, shares: Floats, shapes: Floats, generator: np.random.Generator) -> Drawn:
    return replace(draw(generator), shares=shares * np.maximum(generator.gamma(shapes) / shapes, 1e-6))


def _params(draw: Draw, generator: np.random.Generator) -> Floats:
    return draw(generator).params.to_numpy()


def _normal(
    params: pd.Series,
    root: Floats,
    squared: Mask,
    limits: Constraints | None,
    noise: Callable[..., Floats],
    generator: np.random.Generator,
) -> Drawn:
    shocks: Floats = generator.standard_normal(len(params))
    centre = np.where(squared, params**2, params)
    if limits is not None and (limits.slack(shocks) < 0).any():
        shocks = least_squares(np.eye(len(shocks)), shocks, limits)
    if squared.any():
        # If a sigma is truly zero, too few draws land there to span the other parameters' errors (Andrews 2000).
        held = squared & (generator.random(len(params)) < _AT_ZERO)
        shocks = shocks - np.linalg.pinv(root[held]) @ (centre + root @ shocks)[held] if held.any() else shocks
    if ((centre + root @ shocks)[squared] < -1e-12).any():
        # The nearest draw with no negative square is the one that the estimator would give.
        shocks = least_squares(np.eye(len(shocks)), shocks, Constraints(-root[squared], centre[squared]))
    values = centre + root @ shocks
    values[squared] = np.sqrt(np.maximum(values[squared], 0))
    return Drawn(pd.Series(values, params.index), noise=partial(noise, int(generator.integers(2**63))))


def _noise(errors: ErrorAssumption, weights: Floats | None, inflation: float, seed: int, xi: Floats) -> Floats:
    """Errors like `xi`, under the fit's assumption on them. Their means by level are the errors of the effects."""
    generator = np.random.default_rng(seed)
    if errors.kind == "nonrobust":
        precision = 1.0 if weights is None else weights
        return np.sqrt(inflation * np.mean(precision * xi**2) / precision) * generator.standard_normal(len(xi))
    factors = [generator.standard_normal(way.count)[way.codes] for way in errors.clusters]
    return np.sqrt(inflation) * xi * (sum(factors) if factors else generator.standard_normal(len(xi)))


def _refitted(resampler: Resampler, clusters: Clusters, generator: np.random.Generator) -> Drawn:
    counts = clusters.counts(generator)
    params, identified, effects = resampler(counts)
    return Drawn(
        params if identified.all() else params.where(identified), effects, (clusters.cells, counts), solved=params
    )
