"""Approximate optimal instruments: the derivatives of the errors where those errors are zero (Chamberlain 1987)."""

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
from bundlereg.families.lineup import Lineup
from bundlereg.families.response import LocalDemand, WholeSearch
from bundlereg.families.search import TINY
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.instruments import Named
from bundlereg.numerics.nonlinear.blocks import Point
from bundlereg.sample import Sample
from bundlereg.supply.costs import baseline
from bundlereg.supply.equilibrium import Supply, equilibrium


def for_demand(estimator: Estimator, estimate: Estimate) -> dict[str, Named]:
    """The expected price is its fit on all instruments."""
    sample = estimator.sample
    (xi, lineup) = _without_xi(estimator, estimate)
    price = (
        _expected(sample, sample.table.price)
        if sample.design.endogenous.any() or not sample.design.regressors.involves_price.any()
        else sample.table.price
    )
    near, point = _at(estimator, estimate, lineup, price)
    columns = dict(zip(near.free, point.slopes.T / np.var(xi[sample.design.used])))
    return {"demand": _named(columns) | _named(_other_endogenous(sample))}


def with_supply(estimator: Estimator, estimate: Estimate, supply: CostEquation, left: Floats) -> dict[str, Named]:
    """The expected price is the equilibrium at xi = omega = 0. `left` is the cost equation's left side."""
    sample = estimator.sample
    family = estimator.family
    (xi, lineup) = _without_xi(estimator, estimate)
    omega = _residuals(supply.sample, left, estimate.params.reindex(supply.names, fill_value=0.0))
    explained = left - omega
    for name, expected in _other_endogenous(supply.sample).items():
        observed = supply.sample.design.x[:, supply.sample.design.names.index(name)]
        explained += estimate.params.get(f"supply[{name}]", 0.0) * np.nan_to_num(expected - observed)
    cost = np.exp(explained) if supply.logs else explained
    nothing = np.zeros(len(left))
    unknown = ~np.isfinite(cost)
    firms = Supply(
        sample.table.firms.codes, np.where(unknown, lineup.price / 2, cost), nothing, nothing, unknown, lineup.price
    )
    found = equilibrium(family.demand(estimate.params, lineup), firms, None)
    if not found.converged.all():
        raise ConvergenceError(
            f"Optimal instruments need the equilibrium without unobservables, and none was found in "
            f"{sample.table.which_markets(~found.converged)}. Build them from a fit without `supply=`."
        )
    near, point = _at(estimator, estimate, lineup, found.prices)
    weight = np.linalg.inv(np.cov(xi[sample.design.used], omega[sample.design.used], ddof=0))
    slopes = np.stack([point.slopes, supply.left_side(near)[1]], axis=2) @ weight
    instruments = {}
    for k, (side, own, other) in enumerate([("demand", sample, supply.sample), ("supply", supply.sample, sample)]):
        made = other.design
        outside = ~made.endogenous & ~made.regressors.involves_price
        shifters = {
            name: x
            for name, x, kept in zip(made.names, made.x.T, outside)
            if kept and name not in (*own.design.names, "Intercept")
        }
        instruments[side] = _named(dict(zip(near.free, slopes[:, :, k].T))) | _named(_other_endogenous(own)) | shifters
    return instruments


def _without_xi(estimator: Estimator, estimate: Estimate) -> tuple[Floats, Lineup]:
    """xi, and the markets without it at the observed prices. Every other endogenous term is at its expectation."""
    sample = estimator.sample
    params = estimate.params
    design = sample.design
    table = sample.table
    coefficients = params.reindex(design.names, fill_value=0.0)
    delta = estimate.mean_utility(estimator.family)
    xi = _residuals(sample, delta, coefficients)
    if not (expected := _other_endogenous(sample)):
        return xi, Lineup.observed(design.regressors, params, delta - xi)
    # Such a column may also enter with price, or carry a random coefficient.
    x = design.x
    if variables := {name: values for name, values in expected.items() if name in table.columns}:
        table = Table(Columns(table.columns.frame.assign(**variables)), table.roles)
        x = design.regressors.replay(table.columns)
    x = np.column_stack([expected.get(name, column) for name, column in zip(design.names, x.T)])
    delta = delta - xi + np.nan_to_num(x - design.x) @ coefficients.to_numpy()
    return xi, Lineup.of(design.regressors, params, table, table.price, delta, np.arange(len(table)))


def _residuals(sample: Sample, left: Floats, coefficients: pd.Series) -> Floats:
    """By row of the table; zero outside the regression."""
    found = np.zeros(len(left))
    used = sample.design.used
    found[used] = sample.absorber.remove((left - sample.design.x @ coefficients.to_numpy())[used, None])[:, 0]
    return found


def _expected(sample: Sample, values: Floats) -> Floats:
    """The fit on all instruments and the absorbed effects. Rows outside the regression keep their values."""
    design = sample.design
    absorber = sample.absorber
    data = np.column_stack([design.x[:, ~design.endogenous], design.z, values])[design.used]
    data = absorber.remove(np.asfortranarray(data))
    size = np.maximum(np.linalg.norm(data[:, :-1], axis=0), 1e-6)
    found = values.copy()
    fit = np.linalg.lstsq(absorber.scale(data[:, :-1]) / size, absorber.scale(data[:, -1]), rcond=1e-10)[0]
    found[design.used] -= data[:, -1] - data[:, :-1] @ (fit / size)
    return found


def _at(estimator: Estimator, estimate: Estimate, lineup: Lineup, price: Floats) -> tuple[LocalDemand, Point]:
    """Demand at the expected prices and the shares that they give, with the derivatives of xi in what is not linear."""
    sample = estimator.sample
    family = estimator.family
    params = estimate.params
    design = estimator.sample.design
    table = lineup.table
    rows = np.arange(len(price))
    markets = np.arange(sample.table.markets.groups.count)
    if family.depends_on_price:
        table = Table(Columns(table.columns.frame.assign(**{table.roles.price: price})), table.roles)
        price = np.where(np.isnan(price), lineup.price, price)
        lineup = Lineup.of(design.regressors, params, table, price, lineup.utility(price, rows >= 0)[0], rows)
    system = family.demand(params, lineup)
    family.require_well_defined(params, system, markets)
    share = system.purchases(lineup.price, baseline(system).quantities, markets)[0]
    share = np.where(np.isfinite(share), share, family.share)
    other = family.over_lineup(share, lineup) if isinstance(family, SimulatedFamily) else family.over(share)
    moving = design.regressors.price_names
    search = WholeSearch(other, regression.search_of(sample, other, estimate.options.fixed), moving, table, params)
    free = [name for name in search.start.index if name not in estimate.options.fixed]
    # A standard deviation of zero has no derivative, but any small one gives the same instrument.
    least = TINY * search.scale
    values = search.start.mask(search.start.index.isin(search.even) & (search.start.abs() < least), least)
    point = search.point(values, free)
    return LocalDemand.of(search, values, free, point), point


def _other_endogenous(sample: Sample) -> Named:
    """The expectations of the endogenous regressors that do not involve price."""
    made = sample.design
    chosen = made.endogenous & ~made.regressors.involves_price
    return {name: _expected(sample, x) for name, x, flag in zip(made.names, made.x.T, chosen) if flag}


def _named(columns: Named) -> Named:
    return {f"optimal[{name.replace('[', ' ').replace(']', '')}]": values for name, values in columns.items()}
