"""A family at true parameters, and the prices and shares that it produces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, typical
from bundlereg.data import arguments
from bundlereg.data.columns import Columns, as_frame, as_list
from bundlereg.data.roles import with_found_roles
from bundlereg.data.table import Roles, Table
from bundlereg.economy import soundness
from bundlereg.economy.economy import Economy
from bundlereg.errors import ConvergenceError, DataError, FormulaError, listing
from bundlereg.estimators.interface import Estimator
from bundlereg.formula.language import dialects
from bundlereg.notes import Notes, silenced
from bundlereg.require import parameter_values, require_choice, require_seed
from bundlereg.supply.costs import baseline
from bundlereg.supply.equilibrium import Supply, equilibrium
from bundlereg.unused import warn_unused

#: Maps a formula, a frame and a model's arguments to that model's parts.
Build = Callable[..., Estimator]

#: The arguments of a cost equation.
OF_SUPPLY = ("supply", "cost_floor", "cost_unit")
#: The arguments of `simulate` that the model never sees: its own `sample`, and those that only estimation uses.
NOT_PASSED_ON = ("sample", *OF_SUPPLY, "micro")


@dataclass(frozen=True)
class Draft:
    """A model at the true parameters, built on stand-in shares and prices that only give its design and its markets."""

    frame: pd.DataFrame
    share: str
    economy: Economy
    cost: Floats | None
    sampled: bool

    def solve(self) -> tuple[Floats, Floats]:
        """The goods' prices and sales."""
        economy = self.economy
        family = self.economy.family
        system = economy.system
        markets = np.arange(economy.table.markets.groups.count)
        family.require_well_defined(economy.params, system, markets)
        goods = system.goods
        base = baseline(system)
        prices = goods.working_price
        sales = base.quantities
        if self.cost is not None:
            soundness.require_price(economy)
            if any(terms.remembers_data for terms in family.price_columns):
                raise FormulaError(
                    "A price term centres or scales by the prices, which are yet to be found. Use constants."
                )
            soundness.require_downward_slope(economy, base)
            economy.table.require("firm")
            economy.table.columns.complete(economy.table.roles.firm, "firm")
            nothing = np.zeros(len(prices))
            costs = goods.total(self.cost)
            supply = Supply(economy.table.firms.codes[goods.row], costs, nothing, nothing, nothing > 0, prices)
            found = equilibrium(system, supply, markets)
            prices = found.prices
            sales = found.quantities
            if not found.converged.all():
                again = equilibrium(
                    system, replace(supply, start=costs + 1 / base.sensitivity), markets[~found.converged]
                )
                prices = np.fmin(prices, again.prices)
                sales = np.fmin(sales, again.quantities)
        if (lost := goods.markets.any(np.isnan(sales))).any():
            raise ConvergenceError(
                f"No equilibrium was found in {economy.table.which_markets(lost)}. There may be none: with log price, "
                "demand must be elastic, and with a random coefficient on price, every consumer must dislike it."
            )
        return prices, sales

    def generator(self, seed: Any) -> np.random.Generator:
        """The seed's own stream, unless a column was made from it: who buys would then depend on that column."""
        frame = self.frame
        seed = require_seed(seed)
        numbers = frame.select_dtypes(np.floating)
        uniform = np.random.default_rng(seed).random(len(frame))
        with np.errstate(all="ignore"):
            reused = len(frame) >= 100 and any(
                abs(np.corrcoef(values, uniform)[0, 1]) > 0.5 for values in numbers.to_numpy(float).T
            )
        return np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0] if reused else seed)

    def frame_with(self, share: Floats, prices: Floats) -> pd.DataFrame:
        price = {} if self.cost is None else {self.economy.table.roles.price: prices[self.economy.system.goods.of_row]}
        return self.frame.assign(**price, **{self.share: share})


def simulate(
    build: Build, formula: str, data: Any, params: Any, xi: Any, cost: Any, seed: int, given: dict[str, Any]
) -> pd.DataFrame:
    """See `Model.simulate`."""
    plan = draft(build, formula, data, params, xi, cost, given)
    (prices, sales) = plan.solve()
    system = plan.economy.system
    share = system.purchases(prices, sales, np.arange(system.goods.markets.count))[0]
    if plan.sampled:
        share = plan.economy.family.draw_shares(system, prices, share, plan.generator(seed))
    return plan.frame_with(share, prices)


def draft(build: Build, formula: str, data: Any, params: Any, xi: Any, cost: Any, given: dict[str, Any]) -> Draft:
    frame = as_frame(data)
    given = with_found_roles(formula, frame, given)
    price = given.get("price", "price")
    sample = given.get("sample", True)
    require_choice("sample", sample, bool)
    reason = "`simulate` takes marginal costs from `cost=` alone"
    warn_unused(Notes(), reason, **{name: given.get(name) is not None for name in OF_SUPPLY})
    given = {name: value for name, value in given.items() if name not in NOT_PASSED_ON}
    sampled = sample and given.get("size") is not None
    share, regressors, effects = dialects.without_instruments(formula, price, Columns(frame).names)
    absorb = [*as_list(given.get("absorb")), *(":".join(f"`{name}`" for name in effect) for effect in effects)]
    roles = Roles(tuple(as_list(given.get("market", "market"))), "product", "firm", "price", None, given.get("group"))
    table = Table(Columns(frame.drop(columns="product", errors="ignore")), roles)
    every = np.ones(len(frame), bool)
    stand_in = frame.assign(**{share: 0.5 / table.submarkets.groups.sizes.max()})
    if cost is not None:
        cost = arguments.numbers(cost, table, "cost", every)
        stand_in[price] = np.maximum(cost, 0) + (typical(np.abs(cost)) or 1) / 2
    with silenced("shares-not-counts"):  # these shares only stand in
        parts = build(
            regressors, stand_in, **(given | {"missing": "raise", "zeros": "raise", "weights": None, "absorb": absorb})
        )
    values = parameter_values("params", params, parts.names)
    if lacking := [name for name in parts.names if name not in values]:
        raise DataError(f"`params` gives no value for {listing(lacking, 20)}. Give every parameter one.")
    truth = pd.Series(values)[parts.names]
    delta = parts.sample.design.explained(truth) + arguments.numbers(xi, table, "xi", every)
    return Draft(frame, share, Economy(parts.sample, parts.family, truth, delta), cost, sampled)
