"""The product-overlap nested logit of Iaria and Wang (2022)."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data import basket_table, shares
from bundlereg.data.columns import as_list
from bundlereg.data.groups import Groups
from bundlereg.data.table import Roles, Table
from bundlereg.demand import integration
from bundlereg.demand.interface import DemandSystem
from bundlereg.demand.overlap import Offer, OverlapSystem
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import (
    DataError,
    FormulaError,
    InvalidModelError,
    InvalidModelWarning,
    Notes,
    listing,
    plain,
    require_choice,
)
from bundlereg.formula import random as random_terms
from bundlereg.formula.price import PriceColumns
from bundlereg.models import assortment, basket_simulation, concentrated
from bundlereg.models.assortment import Assortment, Shelf
from bundlereg.models.base import Common, Model
from bundlereg.models.options import Options
from bundlereg.models.ponl_terms import ShareTerms
from bundlereg.models.tastes import characteristics
from bundlereg.results.basket_results import BasketResults
from bundlereg.results.economy import Economy, typical
from bundlereg.results.source import Estimate, Pricing, Resampler, Scene

#: Gauss-Hermite nodes for each random coefficient.
NODES = 9


class PONL(Model):
    """Demand for baskets, with a nest for each product that holds every basket with some of it.

    `data` has one row per market, group and product. The formula's left side is the share of trips that bought exactly
    one unit of the product and nothing else, and may be zero. `br.baskets` builds both tables from receipts.

    Args:
        bundles: The baskets of two or more units: the market and group columns, `bundle` (a tuple of product labels, or
            text such as `"2*coke + sprite"`), `share`, and optionally the price column. Without it, prices are linear.
        nesting: A column or a list, with one `lambda` for each level. By default there is one for all.
        group: A column of both tables: kinds of household that face the same prices, weighted by `size`.
        allocation: A basket belongs to its products' nests in proportion to their `"units"`, or equally to its
            `"products"`.
        random: Up to three columns whose basket totals have a normal coefficient: `"price"`, or `"1"` for the units.
        common: The arguments of `Model`.
    """

    _results = BasketResults

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        bundles: Any,
        nesting: str | list[str] | None = None,
        group: str | None = None,
        allocation: str = "units",
        random: str | list[str] | None = None,
        **common: Unpack[Common],
    ) -> None:
        require_choice("allocation", allocation, ["units", "products"])
        if isinstance(group, list | tuple):
            raise DataError("`group` names one column. To cross several, combine them into one first.")
        if group is not None and common.get("size") is None:
            raise DataError("`group=` needs each group's number of trips, to weight it. Name that column with `size=`.")
        self._bundles, self.nesting, self.group, self.allocation, self.random = (
            bundles,
            as_list(nesting),
            group,
            allocation,
            random,
        )
        #: Net synergies by basket that replace the inversion, to simulate.
        self._given_synergy: Floats | None = None
        self._solved: tuple[bytes, Floats] | None = None
        super().__init__(formula, data, **common)

    @classmethod
    def simulate(
        cls, formula: str, data: Any, *, params: Any, xi: Any = 0.0, cost: Any = None, seed: int = 0, **arguments: Any
    ) -> Any:
        """The pair `(data, bundles)` with the shares, and given `cost` the Bertrand prices, that this model produces.

        As `Model.simulate`. `bundles` lists the baskets on offer, with their net synergy in an optional `synergy`
        column. A basket of one product that has a price is a pack: given `cost`, firms set that price too.
        """
        return basket_simulation.simulate(cls, formula, data, params, xi, cost, seed, arguments)

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        return [self.design.price_columns(self.table), self._random.price_columns(self.table)]

    @property
    def structure_columns(self) -> tuple[str, ...]:
        return (*self.nesting, *self._random.recipe.inputs)

    def mean_utility(self, params: pd.Series) -> Floats:
        """A product never bought alone has no mean utility. Zero stands in, and cancels out of its baskets."""
        delta, alone = np.zeros(len(self.table)), self.assortment.alone
        delta[self.assortment.baskets.row[self.assortment.baskets.starts[:-1][alone]]] = self._basket_utilities(params)[
            alone
        ]
        return delta

    def dependent(self, delta: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.share / self._outside[self.table.audiences.codes])

    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem:
        table = scene.table
        origin = scene.origin if table is self.table else self.table.match(table)
        if (origin != scene.origin).any() and (self.share == 0).any():
            raise DataError(
                "`xi=False` has no meaning for a product never bought alone, whose xi is part of its baskets'."
            )
        if (new := ~table.markets.groups.any(origin >= 0)).any():
            raise DataError(
                f"PONL knows the baskets of its own markets only, and the new data has others: "
                f"{table.which_markets(new)}. Use the labels of the fitted markets, or `PONL.simulate` with a "
                f"list of baskets."
            )
        concentrated.require_positive(params[list(self._lambdas)].to_numpy(), self._lambdas)
        shelf = assortment.shelve(self.assortment, self.table, scene, origin, pricing)
        synergy = np.append(self._net_synergy(params), 0)[shelf.source]
        first = table.audiences.groups.first
        offer = self._offer(params, scene, shelf, synergy)
        return OverlapSystem(
            shelf.goods, offer, table.audiences.groups, Groups(table.markets.codes[first], table.markets.groups.count)
        )

    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None:
        if negative := [name for name in self._variances if params[name] < 0]:
            raise InvalidModelError(
                f"{listing(negative)} is negative, so there is no distribution of tastes to integrate over. Fit with "
                "`constrained=True`, or without `random=`."
            )

    def resampler(self, estimate: Estimate) -> Resampler:
        return concentrated.resampler(self, self._share_terms, estimate)

    def synergies(self, economy: Economy) -> tuple[Any, dict[str, Floats]]:
        """The counts of the larger baskets, their Gamma and its part that is not due to price (equation 24)."""
        baskets, larger = self.assortment.baskets, ~self.assortment.alone
        system = economy.system
        assert isinstance(system, OverlapSystem)
        undefined = np.where(baskets.total(self.share[baskets.row] == 0) > 0, np.nan, 0)
        columns = {
            "synergy": self._basket_utilities(economy.params)
            - baskets.total(baskets.count * economy.delta[baskets.row])
            + undefined,
            "synergy_net": system.offer.synergy + undefined,
            "discount": baskets.total(baskets.count * self.table.price[baskets.row])
            - system.offer.basket_prices(system.goods.price),
        }
        counts = baskets.sparse(baskets.count, baskets.row, len(self.table))[np.flatnonzero(larger)]
        return counts, {name: values[larger] for name, values in columns.items()}

    def _roles(self, roles: Roles) -> Roles:
        return replace(roles, group=self.group)

    def _treat_zeros(self, table: Table, share: Floats, zeros: str) -> tuple[Table, Floats]:
        if zeros == "laplace":
            raise DataError("PONL needs no `zeros=`: a product never bought alone just has no row in the regression.")
        shares.refuse_unpriced_zeros(table, share)
        if not share.any():
            raise DataError(
                "No product was ever bought alone, and the regression uses single units. Choose a larger unit."
            )
        if never := (share == 0).sum():
            self.notes.add(f"{never:,} of {len(share):,} rows were never bought alone, and are not in the regression.")
        return table, share

    def _eligible(self) -> Mask:
        return self.share > 0

    def _prepare(self) -> None:
        table = self.table
        self.assortment = Assortment.of(table, self.share, basket_table.read(self._bundles, table), self.allocation)
        del self._bundles
        if self.assortment.alone.all():
            self.notes.warn("`bundles` has no basket that was bought, so lambda is not identified and this is logit.")
        if table.roles.firm in table.columns and not table.columns[table.roles.firm].hasnans:
            assortment.require_same_in_groups(table, assortment.products_by_market(table), table.firms.codes, "firm")
        inside = sum_by(self.assortment.baskets.audience, self.assortment.share, table.audiences.groups.count)
        self._outside = shares.outside_share(table, inside)
        self._levels = table.columns.levels(self.nesting, "nesting").labels if self.nesting else None
        levels = (
            []
            if self._levels is None
            else [plain(level) if isinstance(level, tuple) else (level,) for level in self._levels]
        )
        self._lambdas = tuple(f"lambda[{':'.join(map(str, level))}]" for level in levels) or ("lambda",)
        self._random = random_terms.read(self.random, [], table, self._context, self.notes)
        self._variances = tuple(f"variance[{name}]" for name in self._random.recipe.names)
        if len(self._variances) > 3:
            raise FormulaError(f"`random` gives {len(self._variances)} columns, and PONL's limit is 3. Use fewer.")
        self.own_names = (*self._lambdas, *self._variances)

    def _parameter(self, table: Table) -> Ints:
        """Each row's lambda."""
        if self._levels is None:
            return np.zeros(len(table), np.intp)
        return table.columns.levels(self.nesting, "nesting").among(self._levels, "`nesting`")

    def _neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        """Footnote 65 of the paper: the baskets' totals, weighted by their allocation to the product's nest."""
        baskets, parameter = self.assortment.baskets, self._parameter(self.table)
        weight = np.exp(baskets.log_weight) * ~self.assortment.alone[baskets.basket]
        totals = (baskets.total(baskets.count * column[baskets.row])[baskets.basket] for column in values.T)
        sums = np.column_stack([sum_by(baskets.row, weight * total, len(values)) for total in totals])
        return {
            name.removeprefix("lambda[").removesuffix("]"): sums * (parameter == k)[:, None]
            for k, name in enumerate(self._lambdas)
        }

    @cached_property
    def _share_terms(self) -> ShareTerms:
        table, baskets = self.table, self.assortment.baskets
        x = np.zeros((len(baskets), 0))
        if self._variances:
            rows, nothing = np.arange(len(table)), np.zeros(len(table))
            price = np.where(np.isnan(table.price), typical(table.price), table.price)
            scene = Scene(
                table, price, nothing, MeanUtility(rows, nothing, nothing, None, nothing[:0]), rows, nothing > 0
            )
            x = self._without_synergy(pd.Series(1.0, self.own_names), scene)[1]
        log_ratio = np.log(self.assortment.share / self._outside[baskets.audience])
        return ShareTerms(baskets, log_ratio, x, self._parameter(table), len(self._lambdas))

    def _estimate(self, options: Options, notes: Notes) -> Estimate:
        return concentrated.estimate(self, self._share_terms, options, notes)

    def _review(self, params: pd.Series, notes: Notes) -> None:
        outside = [name for name in self._lambdas if params[name] > 1 + 1e-10] + [
            name for name in self._variances if params[name] < 0
        ]
        if outside:
            notes.warn(
                f"Utility maximisation needs each lambda to be at most 1 and each variance at least 0, which fails for "
                f"{listing(outside)}. They are reported as estimated; `constrained=True` imposes the conditions.",
                InvalidModelWarning,
            )

    def _tastes(self, params: pd.Series) -> tuple[Floats, Floats]:
        variance = np.maximum(params[list(self._variances)].to_numpy(), 0)
        points, chances = integration.nodes("hermite", int((variance > 0).sum()), NODES, 0)
        tastes = np.zeros((len(points), len(variance)))
        tastes[:, variance > 0] = points
        return tastes * np.sqrt(variance), chances

    def _basket_utilities(self, params: pd.Series) -> Floats:
        nesting, variance = (params[list(names)].to_numpy() for names in (self._lambdas, self._variances))
        concentrated.require_positive(nesting, self._lambdas)
        key, solved = np.append(nesting, variance).tobytes(), self._solved
        if solved is None or solved[0] != key:
            solved = self._solved = key, self._share_terms.utilities(nesting, variance, *self._tastes(params))
        return solved[1]

    def _net_synergy(self, params: pd.Series) -> Floats:
        if self._given_synergy is not None:
            return self._given_synergy
        return self._basket_utilities(params) - self._without_synergy(params, Economy(self, params).scene)[0]

    def _without_synergy(self, params: pd.Series, scene: Scene) -> tuple[Floats, ...]:
        """The baskets of the estimation data at their observed prices."""
        shelf = assortment.shelve(self.assortment, self.table, scene, scene.origin, None)
        return self._offer(params, scene, shelf, 0 * shelf.surcharge).evaluate(shelf.goods.working_price)

    def _offer(self, params: pd.Series, scene: Scene, shelf: Shelf, synergy: Floats) -> Offer:
        table, row = scene.table, shelf.baskets.row
        weight = np.ones(len(table)) if table.size is None else table.size / table.market_size[table.markets.codes]
        return Offer(
            shelf.baskets,
            shelf.good,
            shelf.pack,
            scene.utility[row],
            characteristics(self._random, self.table, scene)[row],
            params[list(self._lambdas)].to_numpy()[self._parameter(table)[row]],
            synergy,
            shelf.surcharge,
            weight[row[shelf.baskets.starts[:-1]]],
            *self._tastes(params),
        )
