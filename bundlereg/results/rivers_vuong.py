"""The Rivers-Vuong test of one fit against another.

Fosgerau, de Palma and Monardo (2018), footnote 27, give the statistic as

    T = sqrt(N) (Q_1 - Q_2) / sigma,

where Q_m is the root mean square of model m's xi over the N rows. T is standard normal if the two fit equally well
and sigma^2 is the variance of sqrt(N) (Q_1 - Q_2). The bootstrap gives the standard error of Q_1 - Q_2 itself, which
is sigma / sqrt(N). So the code computes

    T = (Q_1 - Q_2) / (standard deviation of Q_1 - Q_2 over the resamples).

The footnote describes sigma^2 as the variance of Q_1 - Q_2. Read that way, its statistic is sqrt(N) times this one.

A larger nesting parameter shrinks xi whether or not its nests are the true ones. `rival_moments.py` has a second
criterion, which does not reward that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.choices import Criterion, Progress
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.draws import DRAWS, DrawFacts
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, IdentificationError, IdentificationWarning
from bundlereg.estimators.interface import Resampler
from bundlereg.fitting.fit import Fit
from bundlereg.memory import explains_memory
from bundlereg.notes import Notes
from bundlereg.numerics.sampling import bootstrap
from bundlereg.numerics.sampling.bootstrap import Clusters
from bundlereg.parallel import Workers
from bundlereg.report.rounding import p_value, rounded
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice, require_count
from bundlereg.results.results import Results
from bundlereg.results.rival_moments import MomentTest, by_moments
from bundlereg.sample import Sample
from bundlereg.sample.effects import is_constant_within

#: The conventional level at which the summary names the favoured fit.
_LEVEL = 0.05
#: A standard error below this part of Q is rounding error, so the two models have the same residuals.
_NO_DIFFERENCE = 1e-10
#: Two fits have the same shares if those agree to this part, which allows for rounding.
_SAME_SHARE = 1e-9
#: What the summary calls each criterion's lack of fit.
_LACK_OF_FIT = {"rmse": "RMSE of xi", "moments": "Explained by instruments"}
_NEITHER = "neither"


@dataclass(frozen=True, repr=False)
class RiversVuong(Tabulated):
    """A negative `statistic` favours the first fit, and a positive one the second. `pvalue` is two-sided.

    Both are those of the `criterion`. `criteria` has a row for each criterion that could be formed, with each fit's
    lack of fit under its name, and then the `statistic`, the `pvalue` and the fit that is `favoured` at 5%.
    """

    statistic: float
    pvalue: float
    rmse: tuple[float, float]
    names: tuple[str, str]
    failed: int
    notes: Notes
    criterion: str
    criteria: pd.DataFrame = field(compare=False)

    def summary(
        self, *, keep: Any = None, drop: Any = None, digits: int | None = None, title: str | None = None
    ) -> Summary:
        """The arguments are those of a fit's `summary`."""
        shown = Shown.read("Rivers-Vuong test", keep=keep, drop=drop, digits=digits, title=title)
        criteria = self.criteria
        facts = self.notes.state() | {
            "Criterion": self.criterion,
            "Statistic": f"{self.statistic:.3f}",
            "p-value": p_value(self.pvalue),
            "Favoured at 5%": criteria["favoured"][self.criterion],
        }
        lack_of_fit = criteria[list(self.names)].rename(_LACK_OF_FIT).rename_axis(None).T
        tables = [rounded(shown.rows(lack_of_fit), figures=5, digits=shown.digits)]
        if len(criteria) > 1:
            verdicts = {
                "Statistic": criteria["statistic"].map("{:.3f}".format),
                "p-value": criteria["pvalue"].map(p_value),
                "Favoured at 5%": criteria["favoured"],
            }
            tables.append(pd.DataFrame(verdicts))
        return Summary(shown.title, facts, tables, self.notes)


@explains_memory
def rivers_vuong(
    first: Results,
    second: Results,
    *,
    criterion: Criterion = "rmse",
    reps: int = 200,
    seed: int = 0,
    n_jobs: int = 1,
    progress: Progress = "auto",
) -> RiversVuong:
    """Test whether two non-nested models fit the same data equally well (Rivers and Vuong 2002).

    The summary shows both criteria where it can. Both use the fits' clusters, or markets if they have none. Where the
    fits' clusters differ, they use those that contain the others.

    Args:
        first: A fit, which a negative statistic favours.
        second: Another, of the same rows and shares.
        criterion: The measure of lack of fit. `"rmse"` is the root mean square of xi, as in Fosgerau, de Palma and
            Monardo (2018), and can favour a false model. `"moments"` is the part of xi that both fits' instruments
            explain, once each model is fitted on all of them.
        reps: The bootstrap draws for `"rmse"`. Both models are estimated again on each. The moments need none.
        seed: The seed of those draws.
        n_jobs: Workers, through joblib.
        progress: Whether to show a bar.
    """
    require_choice("criterion", criterion, Criterion)
    reps = require_count("reps", reps, 2)
    require_results([first, second])
    fits = [first.internals, second.internals]
    for fit in fits:
        fit.require_estimate("test against another fit")
    uses_bounds = any(fit.estimate.ranges is not None for fit in fits)
    uses_count_moments = any(fit.estimate.recovered.shares is not None for fit in fits)
    if uses_bounds or uses_count_moments:
        raise DataError(
            "The test compares residuals, which bounds do not identify, nor count moments. Compare other fits."
        )
    notes = Notes()
    orders = _same_rows(fits[0].sample, fits[1].sample)
    clustered_fit, clusters = _common_clusters(fits, orders, notes)
    moments = _moments(fits, orders, clusters[0], criterion, notes)
    resamplers = [
        fit.estimator.resampler(fit.estimate, own_clusters.cells) for fit, own_clusters in zip(fits, clusters)
    ]
    difference = partial(_difference, fits, resamplers, clusters)
    draws = bootstrap.run(difference, reps, seed, Workers(n_jobs, progress))
    DRAWS.run(DrawFacts(clustered_fit.estimator, clustered_fit.estimate, "resample", "statistic", draws), notes)

    first_rmse = _root_mean_square(first.resid)
    second_rmse = _root_mean_square(second.resid)
    standard_error = np.std(draws.values, ddof=1)
    if standard_error <= _NO_DIFFERENCE * first_rmse:
        raise DataError("The two fits have the same residuals, so there is nothing to test. Pass two different models.")

    names = (f"(1) {type(first.model).__name__}", f"(2) {type(second.model).__name__}")
    rows = {"rmse": _row(names, (first_rmse, second_rmse), (first_rmse - second_rmse) / standard_error)}
    if moments is not None:
        rows["moments"] = _row(names, moments.lack_of_fit, moments.statistic)
        _review_agreement(rows["rmse"]["favoured"], rows["moments"]["favoured"], notes)
    _review(first, second, criterion, notes)
    return RiversVuong(
        statistic=rows[criterion]["statistic"],
        pvalue=rows[criterion]["pvalue"],
        rmse=(first_rmse, second_rmse),
        names=names,
        failed=len(draws.failures),
        notes=notes,
        criterion=criterion,
        criteria=pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion"),
    )


def _moments(
    fits: list[Fit], orders: list[Ints], clusters: Clusters, criterion: str, notes: Notes
) -> MomentTest | None:
    """The test by moments. If there is none, the reason is a note, or an error for a user who asked for that test."""
    try:
        moments = by_moments(fits, orders, clusters.ways)
    except IdentificationError as error:
        reason = f"The moments cannot be compared. {error}"
        if criterion == "moments":
            raise IdentificationError(reason) from None
        notes.add(f"{reason} The RMSE alone can favour a false model.")
        return None
    if moments.shares_effects:
        notes.add("The fits differ in their effects. The moments give each model those of both, and compare the rest.")
    return moments


def _row(names: tuple[str, str], lack_of_fit: tuple[float, float], statistic: float) -> dict[str, Any]:
    """One criterion's row of `RiversVuong.criteria`."""
    from scipy.special import ndtr

    pvalue = float(2 * ndtr(-abs(statistic)))
    better = names[1] if statistic > 0 else names[0]
    favoured = better if pvalue < _LEVEL else _NEITHER
    return dict(zip(names, lack_of_fit)) | {"statistic": float(statistic), "pvalue": pvalue, "favoured": favoured}


def _review_agreement(favoured_by_rmse: str, favoured_by_moments: str, notes: Notes) -> None:
    """Warn if the RMSE favours a fit and the moments do not. An RMSE that favours neither contradicts nothing."""
    if favoured_by_rmse not in (_NEITHER, favoured_by_moments):
        notes.warn(
            "criteria-disagree",
            f"The RMSE favours {favoured_by_rmse}, but the moments favour {favoured_by_moments}. A fit nearer to least "
            "squares, or with larger nesting parameters, has a smaller xi even when its model is wrong. If you trust "
            "both fits' instruments, go by the moments.",
            IdentificationWarning,
        )


def _root_mean_square(xi: Floats | pd.Series) -> float:
    return float(np.sqrt(np.mean(xi**2)))


def _review(first: Results, second: Results, criterion: str, notes: Notes) -> None:
    """Warn where the test does not hold, and say how its statistic differs from the paper's."""
    first_names = set(first.params.index)
    second_names = set(second.params.index)
    if first_names < second_names or second_names < first_names:
        notes.warn(
            "nested-models",
            "One model seems to be a special case of the other, where this test fails. Use `wald_test` instead.",
        )
    if criterion == "rmse" and _assumed(first) != _assumed(second):
        notes.warn(
            "different-instruments",
            "The fits differ in their instruments. The one with weaker or no instruments is nearer to least squares, "
            "so its residuals are smaller even when its model is wrong. Give both the same instruments.",
            IdentificationWarning,
        )
    if any(res.internals.sample.absorber.weights is not None for res in (first, second)):
        notes.add("The RMSE counts all rows alike. The moments use the fits' `weights`.")
    notes.add(
        "The RMSE's statistic is the difference over its bootstrap standard error. That of Fosgerau, de Palma and "
        "Monardo (2018) has a further factor, the square root of the number of rows."
    )


def _assumed(res: Results) -> tuple[set[str], bool]:
    """The terms that make a fit's instruments, and whether it takes a regressor as endogenous."""
    terms = {name.partition("[")[0] for name in res.instruments}
    return terms, bool(res.internals.sample.design.endogenous.any())


def _common_clusters(fits: list[Fit], orders: list[Ints], notes: Notes) -> tuple[Fit, list[Clusters]]:
    """The fit whose clusters are resampled, and those clusters on each fit's own rows."""
    # For each fit, its one or two ways of clustering, on the rows in their common order.
    ways = [
        [Groups(way.codes[order], way.count) for way in fit.estimator.clusters(fit.estimate.options).ways]
        for fit, order in zip(fits, orders)
    ]
    names = [" and ".join(fit.estimate.options.cluster) for fit in fits]

    def contain(wide: list[Groups], narrow: list[Groups]) -> bool:
        return all(any(is_constant_within(outer, inner) for outer in wide) for inner in narrow)

    if not all(names):
        chosen = 0 if names[0] else 1
    elif contain(ways[0], ways[1]):
        chosen = 0
    elif contain(ways[1], ways[0]):
        chosen = 1
    else:
        raise DataError(
            f"The first fit is clustered by {names[0]} and the second by {names[1]}, but the test resamples both "
            "together, and neither's clusters contain the other's. Fit both with the same `cluster=`."
        )
    if names[chosen]:
        whose = "both fits" if names[0] == names[1] else f"fit ({chosen + 1}), for both fits"
        notes.add(f"The bootstrap resamples {names[chosen]}: the clusters of {whose}.")
    clusters = []
    for order in orders:
        own_order = np.argsort(order)  # the inverse permutation, from the common order back to this fit's
        clusters.append(Clusters(tuple(Groups(way.codes[own_order], way.count) for way in ways[chosen])))
    return fits[chosen], clusters


def _difference(
    fits: list[Fit], resamplers: list[Resampler], clusters: list[Clusters], generator: np.random.Generator
) -> float:
    """Q_1 - Q_2 on one resample of clusters, with both models estimated again on it."""
    counts = clusters[0].counts(generator)
    rmse = []
    for fit, resampler, own_clusters in zip(fits, resamplers, clusters):
        params = resampler(counts).params
        # The resample's rows: each cluster's, as many times as `counts` says that it was drawn.
        rows, _ = own_clusters.cells.repeat(counts)
        effects_and_xi = Economy(fit.sample, fit.family, params).unexplained[rows]
        xi = fit.sample.absorber.take(rows).remove(effects_and_xi[:, None])
        rmse.append(_root_mean_square(xi))
    return rmse[0] - rmse[1]


def require_results(results: Sequence[Any]) -> None:
    for res in results:
        if not isinstance(res, Results):
            raise DataError(f"Expected a fitted result, not {type(res).__name__}. Call `.fit()` on the model first.")


def _same_rows(first: Sample, second: Sample) -> list[Ints]:
    """For each sample, the order that puts its regression's rows beside the other's. Refuse samples that differ."""
    have_products = first.table.has_products and second.table.has_products
    orders: list[Ints] = []
    markets = []
    shares = []
    for sample in (first, second):
        table = sample.table
        used = sample.design.used
        market = table.markets.codes[used]
        share = sample.share[used]
        tie_breaker = table.products.codes if have_products else table.price
        order = np.lexsort([tie_breaker[used], share, market])  # by market, and then by share
        orders.append(order)
        markets.append(list(table.markets.labels[market[order]]))
        shares.append(share[order])
    if markets[0] != markets[1] or not np.allclose(shares[0], shares[1], rtol=_SAME_SHARE, atol=0):
        raise DataError(
            f"The two fits use different rows or shares ({len(shares[0]):,} and {len(shares[1]):,} rows). "
            "Fit both on the same data, with the same rows complete."
        )
    return orders
