"""What the counts of sales say about their own variance. The checks of the methods for sparse sales read it.

These measures are ours. A row's count N has the forecast M, from the exogenous regressors, the instruments and the
effects. If buyers choose independently, then

    Var[N] = lump * M + dispersion * M^2.

The first term is sampling error. `lump` is one if each buyer takes one unit, and E[units^2] / E[units] in general.
The second term comes from xi, and from whatever else the forecast misses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.covariance import ErrorAssumption

#: A first stage is strong from this t statistic, whose square is the usual rule of thumb for F.
STRONG_T = 10**0.5
#: A product's own slope has a usable standard error from so many clusters. It is a rule of thumb.
FEWEST_CLUSTERS = 20
#: A column with less than this part of its length left after the controls says nothing. It is far above rounding.
LEAST_VARIATION = 1e-4
#: So many terms of a heavy-tailed sum are cut. The number is fixed, so that a large sample loses next to nothing.
TAMED_TERMS = 5


class Measured(NamedTuple):
    """A number and its standard error."""

    value: float
    error: float


class Lumps(NamedTuple):
    """The lump's `size`, and a rougher measure that holds even if the dispersion moves with the forecast itself."""

    size: Measured
    cautious: Measured


def error_of_total(by_row: Floats, errors: ErrorAssumption) -> float:
    """The standard error of a sum over rows, each of whose terms has mean zero."""
    variance = errors.variance(by_row[:, None], np.ones(len(by_row)))[0, 0]
    if len(errors.clusters) == 2:  # the two-way formula can be too small by chance, and even negative
        variance = max(variance, *(np.sum(way.sum(by_row) ** 2) for way in errors.clusters))
    return float(np.sqrt(variance))


def tamed_total(by_row: Floats, errors: ErrorAssumption) -> Measured:
    """A sum of heavy-tailed terms, with the few largest cut to the size of the next.

    One huge term would make the sum about one standard error, whatever the others say.
    """
    place = max(len(by_row) - 1 - TAMED_TERMS, len(by_row) // 2)
    limit = np.partition(np.abs(by_row), place)[place]
    tamed = np.clip(by_row, -limit, limit)
    return Measured(float(tamed.sum()), error_of_total(tamed - tamed.mean(), errors))


def lumps(
    count: Floats, mean: Floats, dispersion: float, z: Floats, effects: Sequence[Groups], errors: ErrorAssumption
) -> Lumps | None:
    """The coefficient of M in the variance of the counts, or None if the forecasts vary too little to tell.

    Since E[N] = M, the variance above gives

        E[((N - M)^2 - N) / M^2] = (lump - 1) / M + dispersion.

    We regress the left side on 1 / M and the effects. Those allow each level its own dispersion, and take up what
    fitting them has removed from the residuals. The weights are about the inverse of the left side's variance.

    A dispersion that moves with a column of z would pass for lumps. But controls for all of z would leave 1 / M little
    variation. So each column and its square are the controls in turn, and the weakest evidence for lumps is returned.
    The cautious measure has ln M as its control, and so rests on the curvature of 1 / M alone.
    """
    has_forecast = mean > 0
    mean = np.where(has_forecast, mean, 1)
    weights = has_forecast / ((1 / mean + dispersion) ** 2 * (2 + 1 / mean))
    excess = ((count - mean) ** 2 - count) / mean**2
    absorber = Absorber(effects, weights)

    def net_of_effects(*columns: Floats) -> tuple[Floats, Floats]:
        """The weighted columns, and their lengths before the effects were removed."""
        root_weights = np.sqrt(weights)[:, None]
        stacked = np.array(columns).T
        lengths = factor.column_lengths(root_weights * stacked)
        return root_weights * absorber.remove(stacked), lengths

    sides, side_lengths = net_of_effects(1 / mean, excess)

    def given(controls: Floats) -> Measured | None:
        inverse_mean, net_excess = (sides - controls @ (controls.T @ sides)).T
        if not np.linalg.norm(inverse_mean) > LEAST_VARIATION * side_lengths[0]:
            return None
        lever = inverse_mean / (inverse_mean @ inverse_mean)
        slope = float(lever @ net_excess)
        return Measured(1 + slope, error_of_total(lever * (net_excess - slope * inverse_mean), errors))

    sizes = [given(sides[:, :0]), *(given(factor.span(*net_of_effects(column, column**2))) for column in z.T)]
    told = [size for size in sizes if size is not None and size.error > 0]
    cautious = given(factor.span(*net_of_effects(np.log(mean))))
    if len(told) < len(sizes) or cautious is None:
        return None
    return Lumps(min(told, key=lambda size: (size.value - 1) / size.error), cautious)


@dataclass(frozen=True)
class CountResiduals:
    """Count moments at their estimate. Arrays are by row of the regression.

    Attributes:
        u: The count over what the model expects at xi = 0, as in `numerics/nonlinear/counts.py`.
        count: The number sold, which is infinite if the shares are exact.
        from_nests: The variance of ln u that comes from the sampling error of the row's nests' totals.
        absorber: The effects, with the moments' weights.
        basis: The moments are basis' (root of the weights * (u - 1)).
        bread: By parameter, how it moves with the moments.
    """

    u: Floats
    count: Floats
    from_nests: Floats
    absorber: Absorber
    basis: Floats
    bread: dict[str, Floats]

    def influence(self, name: str) -> Floats:
        """Each row's part in a parameter's error."""
        return self.basis @ self.bread[name] * self.absorber.scale(self.u - 1)

    def bias_from_variance(self, names: Sequence[str], lump: float, errors: ErrorAssumption) -> dict[str, Measured]:
        """Each parameter's bias from a variance of xi that moves with the instruments or the regressors.

        If xi / w is normal with the variance s2(z), then ln E[u | z] has the term s2(z) / 2, which the moments mistake
        for utility. To first order, the bias is the estimator applied to that term. Let q be u^2 less what sampling
        error adds to it, which for a Poisson count is u^2 / N. Then

            s2(z) = ln E[q | z] - 2 ln E[u | z],    or to first order    E[q / mean(q) - 2 u | z] + a constant.
        """
        weights = self.absorber.weights
        assert weights is not None
        from_own_count = np.divide(lump, self.count, out=np.zeros(len(self.u)), where=self.count > 0)
        square = self.u**2 * (1 - from_own_count) * np.exp(-lump * self.from_nests)
        mean_square = max(float(np.average(square, weights=weights)), 1.0)  # a variance is not negative
        half_variance = (square / mean_square - 2 * self.u + 1) / 2

        net = np.sqrt(weights) * self.absorber.remove(half_variance[:, None])[:, 0]
        return {name: tamed_total(self.basis @ self.bread[name] * net, errors) for name in names}


def slopes_by_product(
    price: Floats, instrument: Floats, xi: Floats, products: Groups, clusters: Groups
) -> tuple[Floats, Floats, Mask]:
    """By product: how far its own price slope is from the common one, the error of that, and whether it can be told.

    The columns are net of the controls, and `instrument` is the first stage's fit of `price`. Within product j,

        own slope - common slope = Cov(instrument, xi) / Cov(instrument, price).

    It can be told where the denominator is so many standard errors from zero that the first stage is strong.
    """
    both = Groups.of(products.codes, clusters.codes)
    product_of_both = Groups(products.codes[both.first], products.count)

    def centred(values: Floats) -> Floats:
        return values - products.mean(values)[products.codes]

    def error(by_row: Floats) -> Floats:
        return np.sqrt(product_of_both.sum(both.sum(by_row) ** 2))

    def ratio(above: Floats, below: Floats) -> Floats:
        return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)

    instrument = centred(instrument)
    price = centred(price)
    xi = centred(xi)
    moved = products.sum(instrument * price)
    first_stage = ratio(moved, products.sum(instrument**2))
    first_stage_error = error(instrument * (price - first_stage[products.codes] * instrument))
    is_told = (np.abs(moved) > STRONG_T * first_stage_error) & (product_of_both.sizes >= FEWEST_CLUSTERS)

    difference = ratio(products.sum(instrument * xi), moved)
    own_xi = xi - difference[products.codes] * price
    return difference, ratio(error(instrument * own_xi), np.abs(moved)), is_told
