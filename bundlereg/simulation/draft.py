"""A family at true parameters, and the prices and shares that it produces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, typical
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
from bundlereg.supply.costs import Baseline, baseline
from bundlereg.supply.equilibrium import Supply, equilibrium
from bundlereg.unused import warn_unused

#: Maps a formula, a frame and a model's arguments to that model's parts.
Build = Callable[..., Estimator]

#: The arguments of a cost equation.
OF_SUPPLY = ("supply", "cost_floor", "cost_unit")
#: The arguments of `simulate` that the model never sees: its own `sample`, and those that only estimation uses.
NOT_PASSED_ON = ("sample", *OF_SUPPLY, "micro", "subset")
#: A column was made from a seed if its correlation with that seed's uniform draws is above this.
_FROM_THE_SEED = 0.5
#: With so many rows, that correlation is five standard deviations from what chance gives. Smaller data are not tested.
_FEWEST_ROWS_TO_TEST = 100


@dataclass(frozen=True)
class Draft:
    """A model at the true parameters, whose shares and prices are yet to be found.

    A model cannot be built without shares, so the `economy` has placeholders for them, and for prices if `cost` is
    given. `share` names the column to write in the user's `frame`. If `sampled`, the shares are those of a sample of
    consumers.
    """

    frame: pd.DataFrame
    share: str
    economy: Economy
    cost: Floats | None
    sampled: bool

    def solve(self) -> tuple[Floats, Floats]:
        """The goods' prices and sales: at the given prices, or in Bertrand equilibrium if there are costs."""
        economy = self.economy
        goods = economy.system.goods
        markets = np.arange(economy.table.markets.groups.count)
        economy.family.require_well_defined(economy.params, economy.system, markets)
        base = baseline(economy.system)
        prices = goods.working_price
        sales = base.quantities
        if self.cost is not None:
            prices, sales = self._bertrand(goods.total(self.cost), base, markets)
        is_unsolved = goods.markets.any(np.isnan(sales))
        if is_unsolved.any():
            raise ConvergenceError(
                f"No equilibrium was found in {economy.table.which_markets(is_unsolved)}. There may be none: with log "
                "price, demand must be elastic, and with a random coefficient on price, every consumer must dislike it."
            )
        return prices, sales

    def _bertrand(self, costs: Floats, base: Baseline, markets: Ints) -> tuple[Floats, Floats]:
        """Equilibrium prices and sales by good, or NaN in a market where none is found."""
        economy = self.economy
        system = economy.system
        soundness.require_price(economy)
        if any(terms.remembers_data for terms in economy.family.price_columns):
            raise FormulaError(
                "A price term centres or scales by the prices, which are yet to be found. Use constants."
            )
        soundness.require_downward_slope(economy, base)
        economy.table.require("firm")
        economy.table.columns.complete(economy.table.roles.firm, "firm")
        supply = Supply(
            firm=economy.table.firms.codes[system.goods.row],
            cost=costs,
            tax=np.zeros(len(costs)),
            rate=np.zeros(len(costs)),
            held=np.zeros(len(costs), bool),
            start=system.goods.working_price,
        )
        first = equilibrium(system, supply, markets)
        if first.converged.all():
            return first.prices, first.quantities
        # Try the other markets again from the logit margin of a small firm, one over the sensitivity to price.
        second = equilibrium(system, replace(supply, start=costs + 1 / base.sensitivity), markets[~first.converged])
        # Each search has NaN where it solved nothing, and `fmin` takes the other's value there.
        return np.fmin(first.prices, second.prices), np.fmin(first.quantities, second.quantities)

    def generator(self, seed: Any) -> np.random.Generator:
        """The random numbers that decide who buys.

        They are the seed's own, unless the user made a column from the same seed. Purchases would then be correlated
        with that column, so a child of the seed is used instead.
        """
        seed = require_seed(seed)
        if self._has_column_from(seed):
            return np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
        return np.random.default_rng(seed)

    def _has_column_from(self, seed: int) -> bool:
        if len(self.frame) < _FEWEST_ROWS_TO_TEST:
            return False
        uniform = np.random.default_rng(seed).random(len(self.frame))
        columns = self.frame.select_dtypes(np.floating).to_numpy(float).T
        with np.errstate(all="ignore"):  # a constant column has no correlation
            return any(abs(np.corrcoef(column, uniform)[0, 1]) > _FROM_THE_SEED for column in columns)

    def frame_with(self, share: Floats, prices: Floats) -> pd.DataFrame:
        price = {} if self.cost is None else {self.economy.table.roles.price: prices[self.economy.system.goods.of_row]}
        return self.frame.assign(**price, **{self.share: share})


def simulate(
    build: Build, formula: str, data: Any, params: Any, xi: Any, cost: Any, seed: int, given: dict[str, Any]
) -> pd.DataFrame:
    """See `Model.simulate`."""
    plan = draft(build, formula, data, params, xi, cost, given)
    prices, sales = plan.solve()
    system = plan.economy.system
    share = system.purchases(prices, sales, np.arange(system.goods.markets.count))[0]
    if plan.sampled:
        share = plan.economy.family.draw_shares(system, prices, share, plan.generator(seed))
    return plan.frame_with(share, prices)


def draft(build: Build, formula: str, data: Any, params: Any, xi: Any, cost: Any, given: dict[str, Any]) -> Draft:
    """Build the model on placeholder shares, and set its parameters and mean utilities to the true ones."""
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

    # This table only finds the markets, and reads `cost` and `xi`.
    roles = Roles(
        market=tuple(as_list(given.get("market", "market"))),
        product=given.get("product", "product"),
        firm=given.get("firm", "firm"),
        price="price",
        size=None,
        group=given.get("group"),
    )
    table = Table(Columns(frame), roles)
    all_rows = np.ones(len(frame), bool)
    # The placeholder shares are equal, and leave at least half of each market to the outside good.
    stand_in = frame.assign(**{share: 0.5 / table.submarkets.groups.sizes.max()})
    if cost is not None:
        cost = arguments.numbers(cost, table, "cost", all_rows)
        # The search for prices starts from a margin of half the typical cost.
        stand_in[price] = np.maximum(cost, 0) + (typical(np.abs(cost)) or 1) / 2
    given |= {"missing": "raise", "zeros": "raise", "weights": None, "absorb": absorb}
    with silenced("shares-not-counts"):  # these shares only stand in
        estimator = build(regressors, stand_in, **given)

    values = parameter_values("params", params, estimator.names)
    lacking = [name for name in estimator.names if name not in values]
    if lacking:
        raise DataError(f"`params` gives no value for {listing(lacking, 20)}. Give every parameter one.")
    truth = pd.Series(values)[estimator.names]
    delta = estimator.sample.design.explained(truth) + arguments.numbers(xi, table, "xi", all_rows)
    economy = Economy(estimator.sample, estimator.family, truth, delta)
    return Draft(frame=frame, share=share, economy=economy, cost=cost, sampled=sampled)
