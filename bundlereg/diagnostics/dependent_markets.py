"""Whether a fit's errors miss shocks that rows share, as a week's stores do, or one product's periods.

An estimate's error is about the sum of the rows' influences u on it. Its covariance V adds up u_i u_j' over the pairs
of rows that the fit lets depend on each other: each row with itself, or the rows of a cluster. To cluster by another
grouping too adds the other pairs within its groups,

    V(both) = V + between - within,

where `between` covers all pairs within a group, and `within` those of them that V has already. If the fit is right,
the two differ by chance alone. They are compared for each parameter of price and substitution, and for combinations of
them. A merger's effect is such a combination, and its error can grow much more than that of any one coefficient.

Groupings are added until none matters, and no dependence that the fit allows for is given up. So the advice is final.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.reliability import BEYOND_CHANCE, FEWEST_TO_COMPARE, MATERIAL
from bundlereg.errors import listing
from bundlereg.notes import Finding, Remedy
from bundlereg.numerics.linear.covariance import MOST_WAYS
from bundlereg.numerics.linear.factor import inverse_root
from bundlereg.sample import Sample, hausman
from bundlereg.sample.effects import is_constant_within

#: Groupings of the regression's rows, by the name that `cluster=` takes.
Ways = dict[str, Groups]
#: The terms of a clustered covariance: each one's sign, its clusters unless those are the rows, and their totals.
Terms = list[tuple[int, Groups | None, Floats]]

#: A mean of few other markets' prices is known to tie them together, so half the usual rise in an error is enough.
MATERIAL_FOR_HAUSMAN = MATERIAL / 2
#: Products are few, and their shocks often last. So a rise of fewer standard deviations counts as beyond chance for
#: them, which happens once in 200 times.
BEYOND_CHANCE_FOR_PRODUCTS = 2.6
#: So many pairs of rows show of most columns that they vary within markets, without reading them whole.
FIRST_ROWS = 2000
#: Ratios are compared to so many digits, so that of two columns with the same groups the first is named.
RATIO_DIGITS = 6


class Inflation(NamedTuple):
    """To cluster by a grouping too multiplies the error of a `subject` by a `ratio`, which is `at_least` another."""

    subject: str
    ratio: float
    at_least: float


class Step(NamedTuple):
    """A `column` to cluster by too, and the `inflation` when clustered `by` it or by its cells.

    Its groups may be those over which a Hausman `instrument` is a mean.
    """

    column: str
    by: str
    inflation: Inflation
    instrument: str | None = None


@dataclass(frozen=True)
class Influences:
    """Each row's part in the errors of some parameters. `by_row` is rows by `names`.

    `from_surveys` is the part of their covariance that comes from no row. Fitting makes residuals depend on each other,
    which raises a clustered error by up to the `small_sample_factor` even where the rows are independent.
    """

    names: list[str]
    by_row: Floats
    from_surveys: Floats
    small_sample_factor: float

    def covariance(self, ways: list[Groups]) -> Floats:
        """V when clustered in none, one or two `ways`."""
        return _covariance(self._terms(ways))

    def inflation(
        self, ways: list[Groups], groups: Groups, material: float = MATERIAL, beyond: float = BEYOND_CHANCE
    ) -> Inflation | None:
        """What grows most if these `groups` are clusters too, if it grows by a `material` part, and by `beyond` so many
        standard deviations of what chance gives.
        """
        is_coarser = all(is_constant_within(groups, way) for way in ways)  # the groups then hold all of V
        ways_within = ways if is_coarser else [Groups.of(way.codes, groups.codes) for way in ways]
        terms_within = self._terms(ways_within)
        within = _covariance(terms_within)
        between = self.covariance([groups])
        present = (within if is_coarser else self.covariance(ways)) + self.from_surveys

        def along(weights: Floats, subject: str, deviations: float) -> Inflation | None:
            of_present, of_within, of_between = (float(weights @ v @ weights) for v in (present, within, between))
            if min(of_present, of_within) <= 0:
                return None
            ratio = np.sqrt(max(of_present + of_between - of_within, 0) / of_present)
            if ratio <= self.small_sample_factor * (1 + material):
                return None
            chance = deviations * _deviation(weights, terms_within, groups)
            if np.sqrt(of_between / of_within) <= self.small_sample_factor * (1 + chance):
                return None
            return Inflation(subject, float(ratio), at_least=float(ratio / (1 + chance)))

        count = len(self.names)
        for_each = beyond if count == 1 else BEYOND_CHANCE  # each of several is a chance of a false alarm
        found = [along(weights, name, for_each) for name, weights in zip(self.names, np.eye(count))]
        if count > 1 and not any(found):
            subject = f"a combination of {listing(self.names, 3)}, as in a merger's effect,"
            # The largest of K combinations is higher by chance, as the largest root of a Wishart matrix is.
            for_largest = beyond + np.sqrt(2) * (np.sqrt(count) - 1)
            found = [along(weights, subject, for_largest) for weights in _combinations(between, within)]
        return max(filter(None, found), key=lambda inflation: inflation.ratio, default=None)

    def _terms(self, ways: list[Groups]) -> Terms:
        """The terms of V, finest last."""
        if not ways:
            return [(1, None, self.by_row)]
        signed = [(1, way) for way in ways]
        if len(ways) == 2:  # pairs of rows that share a cluster in both ways have been counted twice
            signed.append((-1, Groups.of(ways[0].codes, ways[1].codes)))
        return [(sign, way, way.sum(self.by_row)) for sign, way in signed]


def _covariance(terms: Terms) -> Floats:
    return np.sum([sign * (totals.T @ totals) for sign, _, totals in terms], axis=0)


def _deviation(weights: Floats, terms_within: Terms, groups: Groups) -> float:
    """The standard deviation by chance of the root of between / within, for the combination with these `weights`.

    With G equal groups of many independent totals t, it is 1 / sqrt(2 G). A few groups can hold most of the
    influence, as products that sell well do. So with w a group's part of `within`,

        G = (sum of w)^2 / (sum of w^2 - sum of t^4).
    """
    variances = np.zeros(groups.count)
    for sign, way, totals in terms_within:
        squares = (totals @ weights) ** 2
        group = groups.codes if way is None else groups.codes[way.first]
        variances += sign * np.bincount(group, squares, groups.count)
    one_over_count = max(variances @ variances - squares @ squares, 0) / variances.sum() ** 2
    return float(np.sqrt(one_over_count / 2))


def _combinations(between: Floats, within: Floats) -> Floats:
    """By row, the weights c at which c' between c / c' within c is stationary. The largest ratio is among them."""
    variances = np.diag(within)
    if not (variances > 0).any():
        return np.empty((0, len(within)))
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))  # dividing by it takes out the parameters' units
    root = inverse_root(within / np.outer(scale, scale)) / scale
    return np.linalg.eigh(root @ between @ root.T)[1].T @ root


def review(sample: Sample, influences: Influences, ways: Ways, fewest: int, **also: str) -> Finding | None:
    """Whether the `ways` in which a fit clusters miss some dependence, and if so the ways that do not.

    Errors need the `fewest` clusters. `also` are further arguments of the remedy.
    """
    groupings = _groupings(sample)
    steps = []
    while all(way.are_at_least(fewest) for way in ways.values()):
        step = _next_step(sample, influences, ways, groupings, fewest)
        if step is None:
            break
        steps.append(step)
        ways = _joined(ways, step.column, groupings.pop(step.column))
    if not steps:
        return None

    remedy = Remedy("fit", **also, cluster=list(ways) if len(ways) > 1 else next(iter(ways)))
    causes = [
        f"`{step.instrument}` is a mean of the prices in few other markets of the same {step.column}, so one market's "
        "xi is in another's instrument. "
        for step in steps
        if step.instrument
    ]
    ratios = [
        f"of {inflation.subject} is {inflation.ratio:.1f} times as large when clustered by {by}"
        for _, by, inflation, _ in steps
    ]
    caveats = [
        f" That has few clusters of {column} and is noisy, so report the larger error."
        for column, way in ways.items()
        if not way.are_at_least(fewest)
    ]
    return Finding(
        f"{''.join(causes)}The standard error {', and then that '.join(ratios)}, so rows are not independent and these "
        f"intervals are too narrow. Use {remedy}.{''.join(caveats)}",
        remedy,
    )


def wider_ways(sample: Sample, ways: Ways) -> list[Ways]:
    """The `ways` joined with each further grouping in turn, where `cluster=` could take them."""
    joined = [
        _joined(ways, column, groups)
        for column, groups in _groupings(sample).items()
        if not any(is_constant_within(way, groups) for way in ways.values())
    ]
    return [wider for wider in joined if len(wider) <= MOST_WAYS]


def _next_step(sample: Sample, influences: Influences, ways: Ways, groupings: Ways, fewest: int) -> Step | None:
    """The grouping that most surely raises an error.

    One with too few groups is the last resort of a fit that takes markets as independent. It is not pressed on a fit
    that already clusters across them.
    """
    steps = []
    for column, groups in groupings.items():
        is_allowed_for = any(is_constant_within(way, groups) for way in ways.values())
        if is_allowed_for or len(_joined(ways, column, groups)) > MOST_WAYS:
            continue
        beyond = BEYOND_CHANCE_FOR_PRODUCTS if column == sample.table.roles.product else BEYOND_CHANCE
        inflation = influences.inflation(list(ways.values()), groups, beyond=beyond)
        step = _through_instrument(sample, influences, ways, column, groups)
        if inflation is not None:
            step = Step(column, column, inflation, None if step is None else step.instrument)
        if step is not None:
            steps.append(step)
    usable = [step for step in steps if groupings[step.column].are_at_least(fewest)]
    if not usable and all(is_constant_within(sample.rows_by_market, way) for way in ways.values()):
        usable = steps

    def merit(step: Step) -> tuple[int, bool, float]:
        """Coarser clusters come before a second way, which they may make needless. Groups of markets must show that
        they add to the markets.
        """
        count = len(_joined(ways, step.column, groupings[step.column]))
        return -count, step.column == "market", round(step.inflation.at_least, RATIO_DIGITS)

    return max(usable, key=merit, default=None)


def _through_instrument(sample: Sample, influences: Influences, ways: Ways, column: str, groups: Groups) -> Step | None:
    """The step to cluster by these groups of markets, if a Hausman instrument ties the markets of each together.

    It ties a product's rows within a period. Those cells are many, so they show a rise that the periods would not.
    """
    if not sample.table.has_products or column in ("market", sample.table.roles.product):
        return None
    suspects = sample.like_prices
    if not suspects:
        return None
    cells = Groups.of(groups.codes, sample.table.products.codes[sample.design.used])
    inflation = influences.inflation(list(ways.values()), cells, material=MATERIAL_FOR_HAUSMAN)
    instrument = None if inflation is None else hausman.mean_over(cells, suspects)
    if inflation is None or instrument is None:
        return None
    return Step(column, f"{column}:{sample.table.roles.product}", inflation, instrument)


def _joined(ways: Ways, column: str, groups: Groups) -> Ways:
    """The ways with another, which replaces any that lie within it, as markets lie within weeks."""
    return {name: way for name, way in ways.items() if not is_constant_within(groups, way)} | {column: groups}


def _groupings(sample: Sample) -> Ways:
    """What might be clustered by: the markets, the products, and each grouping of whole markets."""
    table = sample.table
    groupings = {"market": sample.rows_by_market}
    if table.has_products:
        groupings[table.roles.product] = Groups.of(table.products.codes[sample.design.used])
    groupings |= _groupings_of_markets(sample)
    rows = sample.design.nobs
    return {column: groups for column, groups in groupings.items() if FEWEST_TO_COMPARE <= groups.count < rows}


def _groupings_of_markets(sample: Sample) -> Ways:
    """By column of labels, each grouping of whole markets, such as by week or by store."""
    table = sample.table
    markets = sample.rows_by_market
    rows = np.flatnonzero(sample.design.used)
    first_of_market = rows[markets.first][markets.codes]
    groupings = {}
    for column in dict.fromkeys([*table.roles.market, *table.columns.names]):
        values = table.columns.frame[column]
        if values.ndim > 1 or not isinstance(column, str):  # `cluster=` could not name it
            continue
        try:
            if not _are_equal(values, rows[:FIRST_ROWS], first_of_market[:FIRST_ROWS]):
                continue
            by_market = values.iloc[rows[markets.first]]
            is_measure = pd.api.types.is_float_dtype(by_market) and not by_market.equals(by_market.round())
            if column not in table.roles.market and (is_measure or column == table.roles.size):
                continue
            codes = pd.factorize(by_market)[0]
            is_grouping = codes.min() >= 0 and codes.max() + 1 < markets.count
            if is_grouping and _are_equal(values, rows, first_of_market):
                groupings[column] = Groups(codes[markets.codes], int(codes.max()) + 1)
        except (TypeError, ValueError, NotImplementedError):  # cells that are no labels, such as lists
            continue
    return groupings


def _are_equal(values: pd.Series, rows: Ints, other_rows: Ints) -> bool:
    return bool(values.array.take(rows).equals(values.array.take(other_rows)))
