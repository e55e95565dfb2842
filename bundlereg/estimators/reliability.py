"""Warnings that the usual intervals will not cover, each with the remedy that does."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.errors import IdentificationWarning, counted, listing
from bundlereg.estimators.options import Options
from bundlereg.notes import Notes
from bundlereg.numerics.linear.covariance import Errors
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments
from bundlereg.sample import Sample

#: The usual rule of thumb for a first-stage F.
WEAK = 10.0
#: An estimate that is off by this many standard errors brings a 95% interval down to 93%.
LARGEST_SHIFT = 0.4
#: The effective clusters that analytic errors need, and the bootstrap; and the clusters for each moment of two steps.
FEWEST, FEWEST_TO_RESAMPLE, PER_MOMENT = 10, 15, 8
#: A share that rests on so many sales has a sampling error of a tenth.
FEWEST_SALES = 100


def too_few_for(errors: Errors, moments: int) -> bool:
    """Whether there are too few clusters to estimate the variance of so many moments."""
    return bool(errors.clusters) and min(way.count for way in errors.clusters) < 2 * moments + 2


def review_errors(sample: Sample, options: Options, scores: dict[str, Floats], df_resid: int, notes: Notes) -> None:
    """`scores` are each row's influence on the parameters that matter most."""
    if options.cov_type == "bootstrap" or options.errors.clusters:
        return
    rows = sample.design.nobs
    if options.errors.kind == "robust" and df_resid < 0.8 * rows:
        notes.warn(
            f"The parameters and effects use up {1 - df_resid / rows:.0%} of the rows, so these errors are too small "
            f"by a factor of about {np.sqrt(rows / df_resid):.2f}. Use `fit('HC1')`.",
            IdentificationWarning,
        )
    table, groupings = sample.table, {"market": sample.rows_by_market}
    if table.has_products:
        groupings[table.roles.product] = Groups.of(table.products.codes[sample.design.used])
    findings = {}
    for name, groups in groupings.items():
        if groups.count < 5 or groups.count == rows or not scores:
            continue
        ratios = {
            of: np.sqrt(np.sum(groups.sum(score) ** 2) / max(score @ score, 1e-300)) for of, score in scores.items()
        }
        # Where errors are independent, the ratio is one with a standard deviation of 1 / sqrt(2 G).
        if ratios[worst := max(ratios, key=ratios.__getitem__)] > np.sqrt(rows / df_resid) * (
            1 + max(0.2, 3.3 / np.sqrt(2 * _effective(groups)))
        ):
            findings[name] = f"of {worst} is {ratios[worst]:.1f} times as large when clustered by {name}"
    if findings:
        cluster = list(findings) if len(findings) > 1 else next(iter(findings))
        notes.warn(
            f"The standard error {', and that '.join(findings.values())}, so rows are not independent and these "
            f"intervals are too narrow. Use `fit(cluster={cluster!r})`.",
            IdentificationWarning,
        )


def can_resample(ways: tuple[Groups, ...]) -> bool:
    return min(map(_effective, ways)) >= FEWEST_TO_RESAMPLE - 0.5


def review_count(ways: tuple[Groups, ...], options: Options, notes: Notes) -> None:
    """Warn of too few clusters. Unequal ones count as fewer."""
    fewest, resampled = min(ways, key=_effective), options.cov_type == "bootstrap"
    if (effective := _effective(fewest)) < (FEWEST_TO_RESAMPLE if resampled else FEWEST) - 0.5:
        uneven = f", worth about {effective:.0f} of equal size" if effective < fewest.count - 1 else ""
        notes.warn(
            f"There are only {counted(fewest.count, 'cluster' if options.cluster else 'market')}{uneven}, so the "
            f"errors are noisy and tend to be too small. Cluster more finely if that is sound, and report the larger "
            f"error.",
            IdentificationWarning,
        )


def review_clusters(
    moments: Moments, options: Options, test: ChiSquareTest | None, notes: Notes
) -> ChiSquareTest | None:
    """Warn of too few clusters for the instruments. Returns the test, without a statistic if it could not reject."""
    from scipy.special import chdtri

    if not options.errors.clusters:
        return test
    count, excluded = min(way.count for way in options.errors.clusters), moments.basis.shape[1] - moments.included
    if test is not None and options.steps != 1 and count < PER_MOMENT * excluded:
        notes.warn(
            f"The GMM weight of {excluded} instruments rests on {count} clusters. The errors leave out its noise, and "
            "can be half as large as they should be. Use `steps=1`, with fewer instruments or `conf_int(kind='weak')`.",
            IdentificationWarning,
        )
    # Hansen's J cannot exceed the number of clusters.
    powerless = test is not None and count <= 1.5 * chdtri(test.df, 0.05)
    if excluded and (powerless or too_few_for(options.errors, excluded)):
        notes.warn(
            f"With {count} clusters for {counted(excluded, 'instrument')}, "
            + " and ".join(
                ["a clustered first-stage F"] * too_few_for(options.errors, excluded) + ["Hansen's J"] * bool(powerless)
            )
            + " would mean nothing, and cannot be shown. Use fewer instruments, or finer clusters.",
            IdentificationWarning,
        )
    return replace(test, statistic=np.nan, pvalue=np.nan) if test is not None and powerless else test


def review_strength(
    strength: pd.Series, moments: Moments, endogenous: Mask, residuals: Floats | None, notes: Notes
) -> None:
    """Warn of a conditional F below ten, or of one that leaves many instruments room to bias the estimate.

    With L instruments for one term, 2SLS is off by about rho (L - 2) / sqrt(L (F - 1)) standard errors, where rho is
    the correlation of the first stage's error with xi.
    """
    spare = moments.basis.shape[1] - moments.included - len(strength) + 1
    found, needed = strength.to_numpy(), np.full(len(strength), WEAK)
    if spare > 2 and residuals is not None and (found < 1 + (spare - 2) ** 2 / spare / LARGEST_SHIFT**2).any():
        errors = moments.x[:, endogenous] - moments.basis @ moments.slopes[:, endogenous]
        rho = residuals @ errors / np.maximum(np.linalg.norm(residuals) * np.linalg.norm(errors, axis=0), 1e-300)
        needed = np.fmax(needed, 1 + (rho * (spare - 2) / LARGEST_SHIFT) ** 2 / spare)
    if (weak := found < needed).any():
        many = f", as {spare + len(strength) - 1} instruments need," if needed[weak].max() > WEAK else ""
        remedy = " Use `conf_int(kind='weak')`, and `draws='weak'` in a counterfactual." * (residuals is not None)
        notes.warn(
            f"The instruments are weak: the conditional F is below {needed[weak].max():.0f}{many} for "
            f"{listing(f'{name} ({value:.1f})' for name, value in zip(strength.index[weak], found[weak]))}. "
            f"Estimates may be biased, and their intervals too narrow.{remedy}",
            IdentificationWarning,
        )
    if strength.hasnans:
        notes.add(
            "A first-stage F is missing: it needs more clusters than instruments, and some unexplained variation."
        )


def review_tails(draws: Floats, names: pd.Index, notes: Notes) -> None:
    """Warn where a few distant draws make the bootstrap's standard error."""
    low, high = np.nanquantile(np.where(np.isnan(draws).all(axis=0), 0, draws), [0.25, 0.75], axis=0)
    spread = np.nanstd(np.where(np.isnan(draws).all(axis=0), 0, draws), axis=0)
    if len(draws) >= 40 and (wild := (spread > 2.5 * (high - low) / 1.349) & (high - low > 1e-3 * spread)).any():
        notes.warn(
            f"Some bootstrap draws of {listing(names[wild])} ran far from the rest, and make its standard error. The "
            "instruments may be weak. Use `conf_int(kind='percentile')` or `kind='weak'`.",
            IdentificationWarning,
        )


def review_exact_shares(sample: Sample, notes: Notes) -> None:
    """Warn that a counterfactual's intervals take for exact the shares of a sample that holds few buyers."""
    table, recorded = sample.table, sample.observed.recorded
    if table.size is None or are_exact(table, recorded):
        return
    # The buyer's view: half of all sales are in rows that sold this many or fewer.
    counts = np.sort(recorded * table.consumers)
    if (typical := counts[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]) < FEWEST_SALES:
        notes.warn(
            f"These intervals take the shares as exact, but a typical one rests on {typical:.0f} sales. For one or a "
            "few markets they are too narrow. With `zeros='counts'`, or `shrink=True` on `ZeroShareBounds`, the shares "
            "are drawn too.",
            IdentificationWarning,
        )


def _effective(groups: Groups) -> float:
    return float(groups.sizes.sum() ** 2 / np.sum(groups.sizes**2.0))
