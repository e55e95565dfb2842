"""Draws of all that a fit estimated, for bootstrap errors and for the intervals of any statistic or counterfactual.

A draw is a function from a random generator to a `Drawn`. There are two kinds:

- `resampled` draws are the cluster bootstrap: resample the clusters, and estimate again.
  `numerics/sampling/bootstrap.py` sets out its steps.
- Parametric draws come from the estimate's normal approximation (`parametric.py`).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.zeros import are_exact
from bundlereg.errors import DataError
from bundlereg.estimators.counts.shares import SharesGivenCounts
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator, Resampler
from bundlereg.families.drawn import BundleLaw, Drawn
from bundlereg.families.interface import Family
from bundlereg.notes import Remedy
from bundlereg.numerics.sampling import bootstrap
from bundlereg.numerics.sampling.bootstrap import Clusters, Draws
from bundlereg.numerics.sampling.spread import covariance_of_draws

Draw = Callable[[np.random.Generator], Drawn]
#: The effective number of clusters that a bootstrap needs. With fewer, its intervals cover too rarely.
FEWEST_TO_RESAMPLE = 15


def resampled(estimator: Estimator, estimate: Estimate) -> Draw:
    """The draw of the cluster bootstrap."""
    clusters = clusters_to_resample(estimator, estimate)
    resampler = estimator.resampler(estimate, clusters.cells)
    return partial(refit_on_resample, resampler, clusters)


def clusters_to_resample(estimator: Estimator, estimate: Estimate) -> Clusters:
    """The fit's clusters, or else its markets, of which there must be several."""
    clusters = estimator.clusters(estimate.options)
    if clusters.cells.count > 1:
        return clusters
    table = estimator.sample.table
    numbering = "" if table.has_products else "number the rows in a column `product`, and "
    remedy = Remedy("fit", cluster=table.roles.product if table.has_products else "product")
    raise DataError(
        f"Resampling needs two or more markets, and these data have one. To resample its products, {numbering}use "
        f"{remedy}."
    )


def refit_on_resample(resampler: Resampler, clusters: Clusters, generator: np.random.Generator) -> Drawn:
    """Draw clusters with replacement, and estimate again on them. A parameter that they do not identify is NaN."""
    counts = clusters.counts(generator)
    refit = resampler(counts)
    identified_params = refit.params if refit.identified.all() else refit.params.where(refit.identified)
    return Drawn(
        params=identified_params, effects=refit.effects, resample=(clusters.cells, counts), solved=refit.params
    )


def with_covariance(estimator: Estimator, estimate: Estimate) -> tuple[Estimate, Draws]:
    """The estimate with its bootstrap covariance, as in `fit("bootstrap")`, and the draws behind that."""
    options = estimate.options
    draw_params = partial(_params_only, resampled(estimator, estimate))
    draws = bootstrap.run(draw_params, options.reps, options.seed, options.workers)
    values = np.array(draws.values)  # draws by parameters
    covariance = covariance_of_draws(values)
    is_fixed = estimate.params.index.isin(estimate.fixed)
    covariance[is_fixed, :] = 0
    covariance[:, is_fixed] = 0
    cluster_names = " and ".join(options.cluster) or "markets"
    label = f"bootstrap ({len(values)} draws of {cluster_names})"
    return replace(estimate, covariance=covariance, draws=values, cov_type=label), draws


def _params_only(draw: Draw, generator: np.random.Generator) -> Floats:
    return draw(generator).params.to_numpy()


def valid_kind(estimator: Estimator, estimate: Estimate) -> str:
    """The kind of draws that suits a fit: `"parametric"`, unless `"resample"` is both needed and possible.

    It is needed near a limit on the parameters, where the estimate is not normal. That is so under constraints, and
    for a standard deviation near zero in a fit that was itself bootstrapped.
    """
    is_constrained = estimate.options.constrained and bool(estimator.family.names)
    is_near_zero = bool(estimate.squared) and estimate.draws is not None
    effective_clusters = min(way.effective_count for way in estimator.clusters(estimate.options).ways)
    # Without a covariance there are no parametric draws, however few the clusters.
    can_resample = round(effective_clusters) >= FEWEST_TO_RESAMPLE or estimate.covariance is None
    return "resample" if (is_constrained or is_near_zero) and can_resample else "parametric"


def draws_shares(estimator: Estimator, estimate: Estimate) -> bool:
    """Whether the fit estimated its shares from counts, so that they have errors too."""
    sample = estimator.sample
    return estimate.recovered.shares is not None and not are_exact(sample.table, sample.observed.recorded)


def with_shares(draw: Draw, estimator: Estimator, estimate: Estimate) -> Draw:
    """The same draw, with the shares drawn too if the fit estimated them from counts.

    Their law depends on the data alone, so it is estimated again here, and a stored fit need not hold it.
    """
    if not draws_shares(estimator, estimate):
        return draw
    bundles = None if estimate.recovered.bundle_sales is None else estimator.family.bundle_law()
    return partial(_draw_with_shares, draw, SharesGivenCounts.of(estimator.sample, estimator.family), bundles)


def _draw_with_shares(
    draw: Draw, shares: SharesGivenCounts, bundles: BundleLaw | None, generator: np.random.Generator
) -> Drawn:
    drawn = draw(generator)
    drawn = replace(drawn, shares=shares.draw(generator))
    return drawn if bundles is None else replace(drawn, bundle_sales=bundles.draw(generator))


def with_prices(draw: Draw, family: Family) -> Draw:
    """The same draw, with the bundles' prices drawn too if they are estimates."""
    shocks = family.price_shocks()
    return draw if shocks is None else partial(_draw_with_prices, draw, shocks)


def _draw_with_prices(
    draw: Draw, shocks: Callable[[np.random.Generator], Floats], generator: np.random.Generator
) -> Drawn:
    return replace(draw(generator), price_shocks=shocks(generator))
