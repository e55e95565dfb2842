"""The other method for sparse sales on the same data, so that a warning names it only where it passes its checks."""

from dataclasses import replace

import numpy as np

from bundlereg.diagnostics.sparse.measures import SparseFit
from bundlereg.errors import BundleRegError
from bundlereg.estimators.bounds.cells import CellChoice
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.bounds.setup import AddedSales
from bundlereg.estimators.counts.estimator import Counts
from bundlereg.estimators.interface import Estimator
from bundlereg.families.interface import ClosedFamily
from bundlereg.inference.draws import with_covariance
from bundlereg.notes import silenced
from bundlereg.parallel import SERIAL
from bundlereg.sample import Sample

#: The trial keeps markets with about so many rows in all, so that a large fit is not much slower for it.
MOST_ROWS = 50_000
#: So many bootstrap draws give the bounds' standard errors to within a sixth.
TRIAL_DRAWS = 20


def count_moments(fit: SparseFit) -> SparseFit | None:
    """Count moments on the data of a bound estimate, if they pass."""
    family = fit.estimator.family
    if not family.takes_counts:
        return None
    sample = _some_markets(fit.estimator.sample)
    recorded = sample.observed.recorded
    observed = replace(sample.observed, share=recorded, counts=True)
    try:
        other = _trial(Counts(replace(sample, observed=observed), family.over(recorded)), fit)
    except BundleRegError:
        return None
    is_sound = other.estimate.converged and not other.worst(other.variance_biases) and not other.worst(other.gaps)
    return other if is_sound else None


def bounds(fit: SparseFit) -> SparseFit | None:
    """The default bounds on the data of count moments, if they pass. With nests they are jackknifed."""
    family = fit.estimator.family
    if not isinstance(family, ClosedFamily) or fit.lump > 1:
        return None
    sample = _some_markets(fit.estimator.sample)
    markets = sample.table.markets.groups
    adjusted = sample.observed.recorded + 1 / (sample.table.consumers * markets.sizes[markets.codes])
    observed = replace(sample.observed, share=adjusted, counts=False)
    try:
        estimator = Bounds(
            sample=replace(sample, observed=observed),
            family=family.over(adjusted),
            cells=CellChoice(columns=None, r_max=None, crossed=True),
            added_sales=AddedSales.usual(sample),
            shrink=False,
            jackknife=bool(set(family.names) - set(fit.estimate.fixed)),
        )
        other = _trial(estimator, fit)
        if not _is_a_point(other):
            return None
        with silenced():
            estimate, draws = with_covariance(estimator, other.estimate)
            other = SparseFit(estimator, estimate, draws)
            is_sound = not (other.worst(other.gaps) or other.slack_bias or other.cell_bias or other.left_by_jackknife)
    except BundleRegError:
        return None
    return other if is_sound else None


def _trial(estimator: Estimator, fit: SparseFit) -> SparseFit:
    """One step of another estimator, with the fit's clusters and held parameters."""
    options = replace(
        fit.estimate.options.assuming(fit.errors_on(estimator.sample)),
        cov_type="bootstrap" if isinstance(estimator, Bounds) else "robust",
        steps=1,
        start={},
        starts=1,
        reps=TRIAL_DRAWS,
        workers=SERIAL,
    )
    with silenced():
        return SparseFit(estimator, estimator.again(options))


def _is_a_point(fit: SparseFit) -> bool:
    """Whether some cell's bounds are close, and the criterion has one minimiser in the judged parameters."""
    return fit.has_tight_cell and set(fit.judged).isdisjoint(fit.estimate.set_identified)


def _some_markets(sample: Sample) -> Sample:
    """A seeded choice of the markets. They are ranked by their sales first, so that labels and order do not matter."""
    markets = sample.table.markets.groups
    how_many = int(np.ceil(markets.count * MOST_ROWS / sample.design.nobs))
    if how_many >= markets.count:
        return sample
    totals = [markets.sum(values).astype(np.float32) for values in (np.nan_to_num(sample.table.price), sample.share)]
    is_kept = np.zeros(markets.count, bool)
    is_kept[np.random.default_rng(0).permutation(np.lexsort(totals))[:how_many]] = True
    return sample.within(is_kept[markets.codes])
