"""Biases of the bounds that have no formula, measured on data made at the fitted means. The method is ours.

Each row's mean sales m are drawn once, given its count. At those means the row has its xi, and its regressors have
their errors v in a first stage. New data multiply both by a random sign for each cluster. That keeps their correlation
and their dependence within the cluster, and makes them independent of the cells.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.sparse.forecast import SalesForecast
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.estimate import Estimate
from bundlereg.numerics.bounds.criterion import Criterion
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.nonlinear.negative_binomial import COLLINEAR

#: Limits on a drawn mean, which keep its log finite and within the range of the Poisson generator.
LEAST_MEAN = 1e-6
GREATEST_MEAN = 1e15
#: Takes the place of a dispersion of zero, at which the gamma law is a point.
LEAST_DISPERSION = 1e-8
#: The noise in the cells is averaged over so many draws of the signs, which measures it to about a twentieth.
DRAWS_OF_SIGNS = 30


class SimulatedBounds:
    """The errors of the parameters with some `names`, in data for which the bounds' minimiser is the truth.

    Random numbers go to the rows in the order of their forecasts, so that the order of the data does not matter.
    """

    def __init__(
        self, bounds: Bounds, estimate: Estimate, forecast: SalesForecast, lump: float, names: Sequence[str]
    ) -> None:
        sample = bounds.sample
        used = sample.design.used
        self._bounds = bounds
        self._forecast = forecast
        self._lump = lump
        self._weights = sample.absorber.weights
        self._generator = np.random.default_rng(0)

        setup, self._solution = bounds.minimum_at(estimate)
        self._problem = replace(setup.problem, x=setup.problem.x[:, :0])
        ratios = {name: (top, bottom) for name, top, bottom in setup.reported(self._solution)}
        self.names = [name for name in names if name in ratios]
        self._ratios = [ratios[name] for name in self.names]

        keys = [np.nan_to_num(sample.table.price[used]), forecast.count, forecast.mean]
        self._order = np.lexsort([key.astype(np.float32) for key in keys])  # rounding must not break a tie
        coarsest = min(bounds.clusters(estimate.options).ways, key=lambda way: way.count)
        self._clusters = _in_order(coarsest, self._order)
        params = estimate.params
        family = bounds.family
        own_weight = family.own_weight(params)[used]
        adjusted_count = (sample.share * sample.table.consumers)[used]
        xi = (family.mean_utility(params) - sample.design.explained(params))[used] / own_weight
        prior = forecast
        if not setup.search.start.empty:
            # Random coefficients bend the forecast, and its misfit would pass for xi. So start from the model's own.
            prior = forecast.starting_from(adjusted_count * np.exp(xi.mean() - xi))
        self._mean = self._drawn_means(prior)

        # A nest's total is a regressor, with the coefficient mu / mu0 (`layout.py`). It has sampling error too.
        nests = family.share_terms.names
        self._nest_coefficients = params[list(nests)].to_numpy() / own_weight[0]
        self._nests_to_x = np.zeros((len(nests), setup.problem.x.shape[1]))
        for k, name in enumerate(nests):
            if name in setup.layout.names:
                of_unknown = setup.coordinates.to_unknowns[[setup.layout.names.index(name)]].toarray()
                self._nests_to_x[k] = of_unknown[0, : setup.problem.x.shape[1]]

        # From the adjusted counts, at which the fit was made, to the drawn means.
        self._nests_at_means = self._nest_regressors(self._mean)
        nest_change = self._nests_at_means - self._nest_regressors(adjusted_count)
        xi += np.log(self._mean / adjusted_count) - nest_change @ self._nest_coefficients
        x = setup.problem.x + nest_change @ self._nests_to_x
        #: By row, the errors v and then xi.
        self._errors = _net(np.column_stack([x, xi]), forecast)
        #: By regressor and cell, the total of its first stage's fit.
        self._expected_x = self._totals(x - self._errors[:, :-1])

    def _nest_regressors(self, count: Floats) -> Floats:
        """Minus the log of the total share of the row's nests, for each nesting parameter, at these counts."""
        sample = self._bounds.sample
        family = self._bounds.family
        used = sample.design.used
        if not family.share_terms.names:
            return np.zeros((len(count), 0))
        share = sample.share.copy()
        share[used] = count / sample.table.consumers[used]
        with np.errstate(invalid="ignore"):  # drawn counts may leave the outside good nothing, and its log is not used
            log_within_shares = family.over(share).share_terms.columns
        return np.nan_to_num(log_within_shares - np.log(share)[:, None] * family.memberships[0])[used]

    def _drawn_means(self, forecast: SalesForecast) -> Floats:
        """Given the count N, the mean is gamma with shape N + 1 / dispersion and rate 1 + 1 / (dispersion * M)."""
        prior_shape = 1 / max(forecast.dispersion, LEAST_DISPERSION)
        shape = forecast.count / self._lump + prior_shape
        rate = 1 / self._lump + prior_shape / np.maximum(forecast.mean, LEAST_MEAN)
        mean = np.empty(len(shape))
        mean[self._order] = self._generator.gamma(shape[self._order])
        return np.clip(mean / rate, LEAST_MEAN, GREATEST_MEAN)

    def error_from_slack(self) -> Floats:
        """One draw of the error that small sales cause: the estimate from counts, less that from the exact means.

        The bounds are wide where sales are small, so chance violations on one side meet none on the other, and few
        cells count. With N a Poisson count of mean m, a new bound is

            x'beta + sign * xi + ln((N + iota) / m).

        The error is averaged over the signs and their opposites, which cancels most of the noise from xi.
        """
        sample = self._bounds.sample
        count = np.empty(len(self._mean))
        count[self._order] = self._lump * self._generator.poisson(self._mean[self._order] / self._lump)
        lower, upper, tightest = (np.log((count + added) / self._mean) for added in self._bounds.added_sales)
        slack = replace(self._problem, lower=lower, upper=upper, tightest=tightest).totals(self._weights).criterion

        adjustment = ((sample.share - sample.observed.recorded) * sample.table.consumers)[sample.design.used]
        nest_noise = self._totals(self._nest_regressors(count + adjustment) - self._nests_at_means)
        errors = self._totals(self._signs()[:, None] * self._errors)
        truth = self._solution.linearised

        differences = []
        for sign in (1, -1):
            exact = self._with_regressors(self._expected_x + sign * errors[:-1])
            utility = exact.fitted(truth) + sign * errors[-1]
            from_means = truth + exact.least_squares_step(truth, exact.fitted(truth) - utility)

            counted = self._with_regressors(self._expected_x + sign * errors[:-1] + self._nests_to_x.T @ nest_noise)
            # The noise in a free nest's total is in the regressors. That of a held one is in the offset.
            utility = utility - (self._nest_coefficients * ~self._nests_to_x.any(axis=1)) @ nest_noise
            from_counts = replace(counted, lower=utility + slack.lower, upper=utility + slack.upper).minimise()
            differences.append(self._reported(from_counts) - self._reported(from_means))
        return np.mean(differences, axis=0)

    def _with_regressors(self, totals: Floats) -> Criterion:
        """The fit's criterion with other totals of its linear regressors. Those of searched parameters stay."""
        criterion = self._solution.criterion
        return replace(criterion, x=np.vstack([totals, criterion.x[len(totals) :]]), penalty=0.0)

    def _totals(self, columns: Floats) -> Floats:
        """By column and cell, net of any market effects."""
        totals = [self._problem.net_total(column, self._weights)[0] for column in columns.T]
        return np.array(totals).reshape(len(totals), len(self._solution.criterion.count))

    def bias_from_cells(self) -> tuple[Floats, Floats]:
        """The bias from many cells, and what the jackknife leaves of it, if every cell's bounds were tight.

        The estimate is then weighted least squares on the cells' totals X, net of the effects. Let V and e be the
        totals of the first stage's errors and of xi, and put H = X'WX, N = E[V'WV] and c = E[V'We]. The bias is

            b = H^-1 c.

        Half of the clusters have twice the noise, and so the bias (H + N)^-1 2c. The jackknife takes that for 2b, so

            left = 2b - (H + N)^-1 2c = 2 (H + N)^-1 N b.

        The signs give N and c, since they cancel every product of two clusters' terms.
        """
        criterion = self._solution.criterion
        regressors = len(criterion.x)
        places = [*range(len(self._expected_x)), regressors]  # a searched parameter's column is taken to have no noise
        noise = np.zeros((regressors + 1, regressors + 1))
        for _ in range(DRAWS_OF_SIGNS):
            totals = self._totals(self._signs()[:, None] * self._errors)
            noise[np.ix_(places, places)] += self._cross_products(totals) / DRAWS_OF_SIGNS
        in_x = noise[:-1, :-1]
        hessian = self._cross_products(criterion.x)
        bias = np.linalg.lstsq(hessian, noise[:-1, -1])[0]
        left = 2 * np.linalg.lstsq(hessian + in_x, in_x @ bias)[0]

        def less(change: Floats) -> Floats:
            return self._reported(self._solution.linearised - np.pad(change, (0, criterion.size - regressors)))

        unbiased = less(bias)
        return less(0 * bias) - unbiased, less(bias - left) - unbiased

    def _cross_products(self, totals: Floats) -> Floats:
        """T'WT, net of the effects. `totals` is by column and cell."""
        criterion = self._solution.criterion
        columns = len(totals)
        shift = columns - len(criterion.x)
        levels = [level + shift for level in criterion.levels]
        matrix = replace(criterion, x=totals, levels=levels, size=criterion.size + shift).cross_products()
        with_effects = matrix[columns:, :columns]
        return matrix[:columns, :columns] - with_effects.T @ self._inverse_of_effects @ with_effects

    @cached_property
    def _inverse_of_effects(self) -> Floats:
        """A generalised inverse of the effects' own cross-products."""
        criterion = self._solution.criterion
        regressors = len(criterion.x)
        matrix = criterion.cross_products()[regressors:, regressors:]
        length = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
        scale = np.outer(length, length)
        return np.linalg.pinv(matrix / scale, COLLINEAR, hermitian=True) / scale

    def _signs(self) -> Ints:
        """By row, a random sign for its cluster."""
        return self._generator.choice([-1, 1], self._clusters.count)[self._clusters.codes]

    def _reported(self, params: Floats) -> Floats:
        return np.array([top(params) / bottom(params) for top, bottom in self._ratios])


def _net(columns: Floats, forecast: SalesForecast) -> Floats:
    """The residuals on the effects and the exogenous columns."""
    net = Absorber(forecast.effects).remove(np.asfortranarray(np.column_stack([forecast.z, columns])))
    z, columns = np.split(net, [forecast.z.shape[1]], axis=1)
    return columns - z @ np.linalg.lstsq(z, columns, rcond=COLLINEAR)[0]


def _in_order(clusters: Groups, order: Ints) -> Groups:
    """The same clusters, numbered by where they first come in an order of the rows."""
    first_place = Groups(clusters.codes[order], clusters.count).first
    return Groups.of(first_place[clusters.codes])
