"""Approximate optimal instruments.

For moments E[xi | z] = 0 with homoskedastic errors, the optimal instrument of a parameter theta is (Chamberlain 1987)

    E[d xi / d theta | z] / Var(xi).

With a cost equation it is E[(d xi / d theta, d omega / d theta) | z] Cov(xi, omega)^-1, whose first entry goes with xi
and whose second with omega. The expectation is approximated by the derivative at errors of zero:

1. Take xi out of mean utility, and put each endogenous regressor other than price at its fit on the instruments.
2. Find the expected prices: the fit of price on the instruments or, with a cost equation, the equilibrium at
   xi = omega = 0.
3. Compute the shares at those prices.
4. Differentiate xi, and omega, at those prices and shares.

An exogenous regressor is its own optimal instrument, and an endogenous one has its fit on the instruments.
"""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.columns import Columns
from bundlereg.data.table import Table
from bundlereg.errors import ConvergenceError
from bundlereg.estimators import regression
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.joint.supply import CostEquation
from bundlereg.families.interface import Family
from bundlereg.families.lineup import Lineup
from bundlereg.families.response import LocalDemand, WholeSearch
from bundlereg.families.search import TINY
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.instruments import Named
from bundlereg.sample import Sample
from bundlereg.supply.costs import baseline
from bundlereg.supply.equilibrium import Supply, equilibrium

#: Instruments are scaled to length one for a fit on them. One that absorbing left shorter than this is only rounding
#: error, and must not be scaled up.
_SHORTEST_COLUMN = 1e-6
#: In that fit, a combination of the instruments counts as zero below this fraction of the largest. The margin over
#: rounding error is ample.
_REDUNDANT = 1e-10
#: Where a product's cost is unknown, this fraction of its price stands in for it. The fraction is arbitrary.
_STAND_IN_COST = 0.5


def for_demand(estimator: Estimator, estimate: Estimate) -> dict[str, Named]:
    """The optimal excluded instruments of demand alone."""
    sample = estimator.sample
    design = sample.design
    xi, lineup = _without_xi(estimator, estimate)
    price_is_exogenous = design.regressors.involves_price.any() and not design.endogenous.any()
    price = sample.table.price if price_is_exogenous else _fit_on_instruments(sample, sample.table.price)
    demand, xi_slopes = _expected_demand(estimator, estimate, lineup, price)
    instruments = xi_slopes / np.var(xi[design.used])
    return {"demand": _excluded_instruments(sample, demand.free, instruments)}


def with_supply(estimator: Estimator, estimate: Estimate, supply: CostEquation, left: Floats) -> dict[str, Named]:
    """The optimal excluded instruments of demand and of costs. `left` is the cost equation's left side."""
    sample = estimator.sample
    xi, lineup = _without_xi(estimator, estimate)
    omega = _residuals(supply.sample, left, estimate.params.reindex(supply.names, fill_value=0.0))
    cost = _expected_cost(estimate, supply, left - omega)
    price = _equilibrium_prices(estimator, estimate, lineup, cost)
    demand, xi_slopes = _expected_demand(estimator, estimate, lineup, price)
    _, omega_slopes = supply.left_side(demand)

    used = sample.design.used
    inverse_covariance = np.linalg.inv(np.cov(xi[used], omega[used], ddof=0))
    # Rows by parameters by the two equations.
    instruments = np.stack([xi_slopes, omega_slopes], axis=2) @ inverse_covariance
    of_demand = _excluded_instruments(sample, demand.free, instruments[:, :, 0])
    of_supply = _excluded_instruments(supply.sample, demand.free, instruments[:, :, 1])
    return {
        "demand": of_demand | _shifters(source=supply.sample, target=sample),
        "supply": of_supply | _shifters(source=sample, target=supply.sample),
    }


def _without_xi(estimator: Estimator, estimate: Estimate) -> tuple[Floats, Lineup]:
    """Step 1: xi, and the products without it, at the observed prices."""
    sample = estimator.sample
    design = sample.design
    params = estimate.params
    coefficients = params.reindex(design.names, fill_value=0.0)
    delta = estimate.mean_utility(estimator.family)
    xi = _residuals(sample, delta, coefficients)
    expected = _expected_endogenous(sample)
    if not expected:
        return xi, Lineup.observed(design.regressors, params, delta - xi)

    # A regressor that is a column of the table may also enter with price, or carry a random coefficient. So it is
    # replaced in the table, and all regressors are built again.
    table = sample.table
    rebuilt_x = design.x
    in_table = {name: values for name, values in expected.items() if name in table.columns}
    if in_table:
        table = _with_columns(table, in_table)
        rebuilt_x = design.regressors.replay(table.columns)
    expected_x = np.column_stack([expected.get(name, column) for name, column in zip(design.names, rebuilt_x.T)])
    expected_delta = delta - xi + np.nan_to_num(expected_x - design.x) @ coefficients.to_numpy()
    return xi, Lineup.of(design.regressors, params, table, table.price, expected_delta, np.arange(len(table)))


def _expected_cost(estimate: Estimate, supply: CostEquation, left_without_omega: Floats) -> Floats:
    """Marginal cost at omega = 0, with the cost equation's endogenous regressors at their fits on the instruments."""
    design = supply.sample.design
    left = left_without_omega
    for name, expected in _expected_endogenous(supply.sample).items():
        observed = design.x[:, design.names.index(name)]
        coefficient = estimate.params.get(f"supply[{name}]", 0.0)
        left = left + coefficient * np.nan_to_num(expected - observed)
    return np.exp(left) if supply.logs else left


def _equilibrium_prices(estimator: Estimator, estimate: Estimate, lineup: Lineup, cost: Floats) -> Floats:
    """Step 2 with a cost equation. A product whose cost is unknown keeps its price."""
    table = estimator.sample.table
    is_unknown = ~np.isfinite(cost)
    no_tax = np.zeros(len(cost))
    firms = Supply(
        firm=table.firms.codes,
        cost=np.where(is_unknown, _STAND_IN_COST * lineup.price, cost),
        tax=no_tax,
        rate=no_tax,
        held=is_unknown,
        start=lineup.price,
    )
    solution = equilibrium(estimator.family.demand(estimate.params, lineup), firms, markets=None)
    if not solution.converged.all():
        raise ConvergenceError(
            f"Optimal instruments need the equilibrium without unobservables, and none was found in "
            f"{table.which_markets(~solution.converged)}. Build them from a fit without `supply=`."
        )
    return solution.prices


def _expected_demand(
    estimator: Estimator, estimate: Estimate, lineup: Lineup, price: Floats
) -> tuple[LocalDemand, Floats]:
    """Steps 3 and 4: demand at the expected prices, and the derivatives of xi there, as rows by parameters.

    The parameters are the free ones of price and substitution, which are `free` in the demand that is returned.
    """
    sample = estimator.sample
    fixed = estimate.options.fixed
    if estimator.family.depends_on_price:
        lineup = _at_prices(sample, estimate.params, lineup, price)
    family = _at_predicted_shares(estimator, estimate.params, lineup)
    nonlinear_search = regression.search_of(sample, family, fixed)
    price_names = sample.design.regressors.price_names
    search = WholeSearch(family, nonlinear_search, price_names, lineup.table, estimate.params)
    free = search.free(fixed)
    # At a standard deviation of zero the derivative vanishes, but any small one gives the same instrument up to scale.
    smallest = TINY * search.scale
    is_tiny_deviation = search.start.index.isin(search.even) & (search.start.abs() < smallest)
    values = search.start.mask(is_tiny_deviation, smallest)
    point = search.point(values, free)
    return LocalDemand.of(search, values, free, point), point.slopes


def _at_prices(sample: Sample, params: pd.Series, lineup: Lineup, price: Floats) -> Lineup:
    """The same products, with these prices in their table and in their utilities."""
    table = _with_columns(lineup.table, {lineup.table.roles.price: price})
    known_price = np.where(np.isnan(price), lineup.price, price)
    delta, _ = lineup.utility(known_price, np.ones(len(price), bool))
    return Lineup.of(sample.design.regressors, params, table, known_price, delta, np.arange(len(price)))


def _at_predicted_shares(estimator: Estimator, params: pd.Series, lineup: Lineup) -> Family:
    """The family, as if the shares that it predicts for these products had been observed."""
    family = estimator.family
    markets = np.arange(estimator.sample.table.markets.groups.count)
    system = family.demand(params, lineup)
    family.require_well_defined(params, system, markets)
    predicted, _ = system.purchases(lineup.price, baseline(system).quantities, markets)
    share = np.where(np.isfinite(predicted), predicted, family.share)
    if isinstance(family, SimulatedFamily):
        return family.over_lineup(share, lineup)
    return family.over(share)


def _residuals(sample: Sample, left: Floats, coefficients: pd.Series) -> Floats:
    """The left side less the regressors' and the absorbed effects' part. Rows outside the regression get zero."""
    used = sample.design.used
    unexplained = left - sample.design.x @ coefficients.to_numpy()
    residuals = np.zeros(len(left))
    residuals[used] = sample.absorber.remove(unexplained[used, None])[:, 0]
    return residuals


def _fit_on_instruments(sample: Sample, values: Floats) -> Floats:
    """A column's fit on all instruments and the absorbed effects. Rows outside the regression keep their values."""
    design = sample.design
    absorber = sample.absorber
    exogenous = design.x[:, ~design.endogenous]
    data = np.asfortranarray(np.column_stack([exogenous, design.z, values])[design.used])
    absorber.remove(data)
    z = data[:, :-1]
    target = data[:, -1]
    lengths = np.maximum(np.linalg.norm(z, axis=0), _SHORTEST_COLUMN)
    coefficients = np.linalg.lstsq(absorber.scale(z) / lengths, absorber.scale(target), rcond=_REDUNDANT)[0] / lengths
    residuals = target - z @ coefficients
    fitted = values.copy()
    fitted[design.used] -= residuals
    return fitted


def _expected_endogenous(sample: Sample) -> Named:
    """The fits on the instruments of the endogenous regressors that do not involve price."""
    design = sample.design
    chosen = design.endogenous & ~design.regressors.involves_price
    return {design.names[k]: _fit_on_instruments(sample, design.x[:, k]) for k in np.flatnonzero(chosen).tolist()}


def _excluded_instruments(sample: Sample, names: list[str], instruments: Floats) -> Named:
    """One equation's `instruments` for the parameters `names`, and those for its other endogenous regressors."""
    columns = dict(zip(names, instruments.T)) | _expected_endogenous(sample)
    return {_label(name): values for name, values in columns.items()}


def is_optimal(instrument: str) -> bool:
    return instrument.startswith("optimal[")


def _label(parameter: str) -> str:
    """The name of a parameter's instrument: `optimal[sigma x]` for `sigma[x]`."""
    without_brackets = parameter.replace("[", " ").replace("]", "")
    return f"optimal[{without_brackets}]"


def _shifters(source: Sample, target: Sample) -> Named:
    """The exogenous regressors of one equation that the other lacks, and can use as instruments."""
    design = source.design
    is_exogenous = ~design.endogenous & ~design.regressors.involves_price
    known = {*target.design.names, "Intercept"}
    return {name: design.x[:, k] for k, name in enumerate(design.names) if is_exogenous[k] and name not in known}


def _with_columns(table: Table, columns: Named) -> Table:
    return Table(Columns(table.columns.frame.assign(**columns)), table.roles)
