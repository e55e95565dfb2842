"""The one source of drawn parameters, for bootstraps, intervals and counterfactuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.errors import DataError, listing
from bundlereg.estimators.interface import Estimate, Estimator, Resampler
from bundlereg.numerics import bootstrap

#: Maps a generator to parameters. Those that the draw does not identify are missing.
Draw = Callable[[np.random.Generator], pd.Series]


@dataclass(frozen=True)
class Plan:
    """So many draws, from a seed."""

    draw: Draw
    reps: int
    seed: int


def parametric(estimate: Estimate) -> Draw:
    """Draws from the estimate's normal approximation."""
    if estimate.covariance is None or np.isnan(estimate.covariance).any():
        raise DataError("Parametric draws need every standard error. Fit again with a `cov_type` that gives them.")
    return partial(_normal, estimate.params, bootstrap.normal_root(estimate.covariance))


def resampled(estimator: Estimator, estimate: Estimate) -> Draw:
    """Estimates on resampled markets."""
    return partial(_refitted, estimator.resampler(estimate), len(estimator.sample.markets))


def together(
    resamplers: Sequence[Resampler], markets: int, generator: np.random.Generator
) -> tuple[Ints, list[pd.Series]]:
    """How often each market was drawn, and several fits' estimates on that one resample."""
    counts = bootstrap.market_counts(generator, markets)
    return counts, [resampler(counts)[0] for resampler in resamplers]


def with_covariance(estimator: Estimator, estimate: Estimate) -> Estimate:
    """The estimate with the covariance of its fits on resampled markets."""
    options = estimate.options
    draws = bootstrap.run(resampled(estimator, estimate), options.reps, options.seed, options.workers)
    draws.report(estimate.notes)
    values = np.array([params.to_numpy() for params in draws.values])
    if (partly := np.isnan(values).any(axis=0)).any():
        estimate.notes.add(
            f"Some resamples do not identify {listing(estimate.params.index[partly])}, whose errors use the other "
            f"draws."
        )
    covariance, fixed = bootstrap.spread(values), estimate.params.index.isin(estimate.fixed)
    covariance[fixed] = covariance[:, fixed] = 0
    return replace(
        estimate, covariance=covariance, draws=values, cov_type=f"bootstrap ({len(values)} draws of markets)"
    )


def _normal(params: pd.Series, root: Floats, generator: np.random.Generator) -> pd.Series:
    return params + root @ generator.standard_normal(len(params))


def _refitted(resampler: Resampler, markets: int, generator: np.random.Generator) -> pd.Series:
    params, identified = resampler(bootstrap.market_counts(generator, markets))
    return params if identified.all() else params.where(identified)
