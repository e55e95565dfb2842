"""The Rivers-Vuong test of one fit against another."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints
from bundlereg.choices import Progress
from bundlereg.data.groups import Groups
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, IdentificationWarning
from bundlereg.estimators.interface import Resampler
from bundlereg.fitting.fit import Fit
from bundlereg.inference.draws import together
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.numerics.sampling import bootstrap
from bundlereg.numerics.sampling.bootstrap import Clusters
from bundlereg.parallel import Workers
from bundlereg.report.rounding import p_value, rounded
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_count
from bundlereg.results.results import Results
from bundlereg.sample import Sample
from bundlereg.sample.effects import is_constant_within


@dataclass(frozen=True, repr=False)
class RiversVuong(Tabulated):
    """A negative `statistic` favours the first fit, and a positive one the second. `pvalue` is two-sided."""

    statistic: float
    pvalue: float
    rmse: tuple[float, float]
    names: tuple[str, str]
    failed: int
    notes: Notes

    def summary(self) -> Summary:
        verdict = self.names[self.statistic > 0] if self.pvalue < 0.05 else "neither"
        facts = self.notes.state() | {
            "Statistic": f"{self.statistic:.3f}",
            "p-value": p_value(self.pvalue),
            "Favoured at 5%": verdict,
        }
        table = rounded(pd.DataFrame({"RMSE of xi": self.rmse}, self.names), figures=5)
        return Summary("Rivers-Vuong test", facts, [table], self.notes)


@explains_memory
def rivers_vuong(
    first: Results, second: Results, *, reps: int = 200, seed: int = 0, n_jobs: int = 1, progress: Progress = "auto"
) -> RiversVuong:
    """Test whether two non-nested models fit the same data equally well (Rivers and Vuong 2002).

    As in Fosgerau, de Palma and Monardo (2018), lack of fit is the root mean square of xi, and the variance of the
    difference comes from the bootstrap: both models are estimated again on the same resample of the fits' clusters,
    or of markets if they have none. Where the fits' clusters differ, those that contain the others are resampled.
    """
    from scipy.special import ndtr

    require_results([first, second])
    fits = [first.internals, second.internals]
    if any(fit.estimate.ranges is not None or fit.estimate.recovered.shares is not None for fit in fits):
        raise DataError(
            "The test compares residuals, which bounds do not identify, nor count moments. Compare other fits."
        )
    notes = Notes()
    orders = _same_rows(*(fit.sample for fit in fits))
    lead, clusters = _common_clusters(fits, orders, notes)
    resamplers = [fit.estimator.resampler(fit.estimate, of.cells) for fit, of in zip(fits, clusters)]
    difference = partial(_difference, fits, resamplers, clusters)
    draws = bootstrap.run(difference, require_count("reps", reps, 2), seed, Workers(n_jobs, progress))
    lead.review_draws("resample", "statistic", draws, notes)
    one, two = (float(np.sqrt(np.mean(res.resid**2))) for res in (first, second))
    error = np.std(draws.values, ddof=1)
    if error <= 1e-10 * one:
        raise DataError("The two fits have the same residuals, so there is nothing to test. Pass two different models.")
    if set(first.params.index) < set(second.params.index) or set(second.params.index) < set(first.params.index):
        notes.warn(
            "nested-models",
            "One model seems to be a special case of the other, where this test fails. Use `wald_test` instead.",
        )
    if _assumed(first) != _assumed(second):
        notes.warn(
            "different-instruments",
            "The fits differ in their instruments. The one with weaker or no instruments is nearer to least squares, "
            "so its residuals are smaller even when its model is wrong. Give both the same instruments.",
            IdentificationWarning,
        )
    notes.add(
        "The statistic is the difference over its bootstrap standard error. That of Fosgerau, de Palma and Monardo "
        "(2018) has a further factor, the square root of the number of rows."
    )
    names = f"(1) {type(first.model).__name__}", f"(2) {type(second.model).__name__}"
    statistic = float((one - two) / error)
    return RiversVuong(statistic, float(2 * ndtr(-abs(statistic))), (one, two), names, len(draws.failures), notes)


def _assumed(res: Results) -> tuple[set[str], bool]:
    """The terms that make a fit's instruments, and whether it takes a regressor as endogenous."""
    terms = {name.partition("[")[0] for name in res.instruments}
    return terms, bool(res.internals.sample.design.endogenous.any())


def _common_clusters(fits: list[Fit], orders: list[Ints], notes: Notes) -> tuple[Fit, list[Clusters]]:
    """The fit whose clusters are resampled, and those clusters on each fit's own rows."""
    ways = [
        [Groups(way.codes[order], way.count) for way in fit.estimator.clusters(fit.estimate.options).ways]
        for fit, order in zip(fits, orders)
    ]
    names = [" and ".join(fit.estimate.options.cluster) for fit in fits]

    def contain(wide: list[Groups], narrow: list[Groups]) -> bool:
        return all(any(is_constant_within(outer, inner) for outer in wide) for inner in narrow)

    if not all(names):
        lead = 0 if names[0] else 1
    elif contain(ways[0], ways[1]):
        lead = 0
    elif contain(ways[1], ways[0]):
        lead = 1
    else:
        raise DataError(
            f"The first fit is clustered by {names[0]} and the second by {names[1]}, but the test resamples both "
            "together, and neither's clusters contain the other's. Fit both with the same `cluster=`."
        )
    if names[lead]:
        whose = "both fits" if names[0] == names[1] else f"fit ({lead + 1}), for both fits"
        notes.add(f"The bootstrap resamples {names[lead]}: the clusters of {whose}.")
    places = [np.argsort(order) for order in orders]
    return fits[lead], [Clusters(tuple(Groups(way.codes[place], way.count) for way in ways[lead])) for place in places]


def _difference(
    fits: list[Fit], resamplers: list[Resampler], clusters: list[Clusters], generator: np.random.Generator
) -> float:
    counts, estimates = together(resamplers, clusters[0], generator)
    lack = []
    for fit, params, own in zip(fits, estimates, clusters):
        rows = own.cells.repeat(counts)[0]
        unexplained = Economy(fit.sample, fit.family, params).unexplained[rows]
        lack.append(np.sqrt(np.mean(fit.sample.absorber.take(rows).remove(unexplained[:, None]) ** 2)))
    return lack[0] - lack[1]


def require_results(results: Sequence[Any]) -> None:
    for res in results:
        if not isinstance(res, Results):
            raise DataError(f"Expected a fitted result, not {type(res).__name__}. Call `.fit()` on the model first.")


def _same_rows(*fitted: Sample) -> list[Ints]:
    """For each sample, the order that puts the rows of its regression beside the other's."""
    samples = []
    orders: list[Ints] = []
    have_products = all(sample.table.has_products for sample in fitted)
    for sample in fitted:
        table = sample.table
        used = sample.design.used
        market = table.markets.codes[used]
        share = sample.share[used]
        between_equal_shares = table.products.codes if have_products else table.price
        order = np.lexsort([between_equal_shares[used], share, market])
        samples.append((list(table.markets.labels[market[order]]), share[order]))
        orders.append(order)
    if samples[0][0] != samples[1][0] or not np.allclose(samples[0][1], samples[1][1], rtol=1e-9, atol=0):
        raise DataError(
            f"The two fits use different rows or shares ({len(samples[0][1]):,} and {len(samples[1][1]):,} rows). "
            "Fit both on the same data, with the same rows complete."
        )
    return orders
