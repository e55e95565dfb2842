"""2SLS on the rows whose expected sales are large. There no method for zeros is needed, so all should agree with it.

The rows are chosen by their forecast, since choosing them by their sales would choose their xi. A few of them still
sell little. So the left side is equation 23 of Gandhi, Lu and Shi (2023) with half a sale added, whose bias for a
Poisson mean m is about 1 / (24 m^2).
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.diagnostics import reliability
from bundlereg.diagnostics.sparse.forecast import SalesForecast
from bundlereg.errors import IdentificationError
from bundlereg.estimators import regression
from bundlereg.estimators.assessment import first_stage
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear.covariance import ErrorAssumption, influence
from bundlereg.numerics.sampling import sales
from bundlereg.numerics.sampling.sales import Measured
from bundlereg.sample import Sample

#: Sales are large if so many buyers are expected even when xi is low. The left side is then biased by under 0.01.
ENOUGH_BUYERS = 4
#: Xi counts as low at this many standard deviations below its mean.
LOW_XI = 1
#: The regression needs so many rows beyond its parameters and effects, for its errors to be about normal.
FEWEST_FREE_ROWS = 100
#: The step of a finite difference, as a part of a parameter's scale. Nesting parameters have the scale one.
STEP = 1e-4


@dataclass(frozen=True)
class LargeSales:
    """The regression `linear` on `sample`, which keeps the rows of the fit that are `chosen`.

    Random coefficients and synergies are held at the fit's values. `xi_slopes` has the derivatives of xi in them, by
    row of the table.
    """

    sample: Sample
    chosen: Mask
    linear: Regression
    errors: ErrorAssumption
    xi_slopes: dict[str, Floats]

    @classmethod
    def of(
        cls, estimator: Estimator, estimate: Estimate, forecast: SalesForecast, lump: float, scales: pd.Series
    ) -> "LargeSales":
        """`scales` are those of the parameters to hold. It raises an error that says why if there is no regression."""
        sample = estimator.sample
        design = sample.design
        chosen = _is_large(sample, forecast, lump)
        if chosen.sum() < FEWEST_FREE_ROWS:
            raise IdentificationError("Too few rows are expected to sell well.")
        in_table = np.zeros(len(sample.table), bool)
        in_table[design.used] = chosen
        large = sample.within(in_table)

        # Mean utility is linear in a nesting parameter, or nearly so, and minus its slope is that one's regressor.
        params = estimate.params
        utility = _Utility(estimator, lump)
        delta = utility.at(params)
        own = [name for name in estimator.family.names if name not in (*estimate.fixed, *scales.index)]
        columns = np.zeros((len(delta), len(own)))
        for k, name in enumerate(own):
            columns[:, k] = -utility.slope(params, name, STEP, delta)
        terms = ShareTerms(tuple(own), delta + columns @ params[own].to_numpy(), columns)
        held = {name: params[name] for name in (*estimate.fixed, *scales.index) if name in design.names}
        if own and not design.instrumented:
            raise IdentificationError("The share terms have no instruments.")
        linear = regression.prepare(large, terms, held).identified()

        xi_slopes = {}
        for name in scales.index.difference(pd.Index(estimate.fixed)):
            regressor = design.x[:, design.names.index(name)] if name in design.names else 0
            xi_slopes[name] = utility.slope(params, name, STEP * scales[name], delta) - regressor

        of_fit = estimator.analytic_errors(estimate.options)
        errors = ErrorAssumption("robust", tuple(Groups.of(way.codes[chosen]) for way in of_fit.clusters))
        found = cls(sample=large, chosen=chosen, linear=linear, errors=errors, xi_slopes=xi_slopes)
        found._require_precision()
        return found

    def _require_precision(self) -> None:
        linear = self.linear
        has_clusters = all(way.effective_count >= reliability.FEWEST for way in self.errors.clusters)
        if self.free_rows < FEWEST_FREE_ROWS or not has_clusters:
            raise IdentificationError("Too few rows or clusters are expected to sell well.")
        rank = self.sample.absorber.rank
        _, stage = first_stage(linear.moments, linear.endogenous, linear.instrumented, self.errors, rank, self.xi)
        if stage is not None and reliability.weakness(stage):
            raise IdentificationError("The instruments are weak on the rows that are expected to sell well.")

    @property
    def free_rows(self) -> int:
        return self.sample.design.nobs - len(self.linear.names) - self.sample.absorber.rank

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self.linear.moments.two_stage_least_squares(), self.linear.names)

    @cached_property
    def xi(self) -> Floats:
        """The residuals, times the root of any weights."""
        return self.linear.moments.residuals(self.params.to_numpy())

    def lever(self, name: str) -> Floats:
        """By chosen row, how a parameter moves with the row's left side."""
        return self.linear.moments.basis @ self._bread[self.linear.names.index(name)]

    @cached_property
    def _bread(self) -> Floats:
        slopes = self.linear.moments.slopes
        return influence(slopes, np.eye(len(slopes)))

    def influence(self, name: str) -> Floats:
        """By row of the fit, its part in a parameter's error."""
        by_row = np.zeros(len(self.chosen))
        by_row[self.chosen] = self.lever(name) * self.xi
        return by_row

    def measured(self, name: str) -> Measured:
        error = sales.error_of_total(self.lever(name) * self.xi, self.errors)
        return Measured(float(self.params[name]), error)

    def response(self, name: str, to: Collection[str]) -> Floats:
        """The derivatives of a parameter in some of those that are held."""
        used = self.sample.design.used
        return np.array([self.lever(name) @ self.sample.absorber.scale(self.xi_slopes[held][used]) for held in to])

    def bias_from_variance(self, name: str, own_weight: Floats, lump: float) -> Measured:
        """What a moving variance of xi adds to count moments on these rows: 2SLS of xi^2 / (2 w).

        `own_weight` is w by row of the table. Sampling error adds about w^2 lump / N to xi^2, which is taken off.
        `CountResiduals.bias_from_variance` has the reason.
        """
        sample = self.sample
        used = sample.design.used
        count = (sample.observed.recorded * sample.table.consumers)[used]
        from_sampling = 0 if are_exact(sample.table, sample.observed.recorded) else lump / (count + lump / 2)
        root_weights = sample.absorber.scale(np.ones(len(count)))
        variance = (self.xi / root_weights) ** 2 - own_weight[used] ** 2 * from_sampling
        net = root_weights * sample.absorber.remove((variance / (2 * own_weight[used]))[:, None])[:, 0]
        basis = self.linear.moments.basis
        lever = self.lever(name)
        error = sales.error_of_total(lever * (net - basis @ (basis.T @ net)), self.errors)
        return Measured(float(lever @ net), error)

    def slopes_by_product(self, name: str) -> tuple[Floats, Floats]:
        """A price term's coefficient for each product that can tell its own, and the standard errors of those."""
        sample = self.sample
        moments = self.linear.moments
        place = self.linear.names.index(name)
        lever = self.lever(name)
        column = lever / (lever @ lever)  # an exogenous column, net of the other regressors
        if self.linear.endogenous[place]:
            column = column + moments.x[:, place] - moments.basis @ moments.slopes[:, place]
        products = Groups.of(sample.table.products.codes[sample.design.used])
        clusters = min([*self.errors.clusters, sample.rows_by_market], key=lambda way: way.count)
        if clusters.count <= products.count:  # they may be the products themselves
            clusters = sample.rows_by_market
        difference, error, is_told = sales.slopes_by_product(column, lever, self.xi, products, clusters)
        return (self.params[name] + difference)[is_told], error[is_told]


def _is_large(sample: Sample, forecast: SalesForecast, lump: float) -> Mask:
    """By row of the regression. A log-normal factor with mean one has the variance ln(1 + dispersion) in logs."""
    if are_exact(sample.table, sample.observed.recorded):
        if not forecast.count.all():
            raise IdentificationError("The shares are not counts, so it is not known which zeros are bad luck.")
        return np.ones(len(forecast.count), bool)
    variance = np.log1p(forecast.dispersion)
    when_low = forecast.mean * np.exp(-variance / 2 - LOW_XI * np.sqrt(variance))
    return when_low >= ENOUGH_BUYERS * lump


class _Utility:
    """Mean utility by row of the table, with half a lump added to the row's own sales."""

    def __init__(self, estimator: Estimator, lump: float) -> None:
        table = estimator.sample.table
        recorded = estimator.sample.observed.recorded
        submarkets = table.submarkets.groups
        is_exact = are_exact(table, recorded) and recorded.all()
        adjusted = recorded if is_exact else recorded + 1 / (table.consumers * submarkets.sizes[submarkets.codes])
        added_sales = 0 if is_exact else lump / 2
        self._family = estimator.family.over(adjusted)
        self._own_shift = np.log((recorded + added_sales / table.consumers) / adjusted)

    def at(self, params: pd.Series) -> Floats:
        return self._family.mean_utility(params) + self._family.own_weight(params) * self._own_shift

    def slope(self, params: pd.Series, name: str, step: float, delta: Floats) -> Floats:
        """The derivative in one parameter, given `delta` at `params`."""
        moved = params.copy()
        moved[name] += step
        return (self.at(moved) - delta) / step
