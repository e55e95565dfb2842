"""The product-overlap nested logit of Iaria and Wang (2022)."""

from typing import Any

from bundlereg.choices import Allocation, Missing, Zeros
from bundlereg.data.columns import as_list
from bundlereg.data.receipts import BasketData
from bundlereg.data.zeros import never_alone
from bundlereg.errors import DataError
from bundlereg.estimators.c2sls import C2SLS
from bundlereg.estimators.counts.estimator import Counts
from bundlereg.estimators.gmm import joined
from bundlereg.families.baskets.family import BasketFamily
from bundlereg.models.base import Model
from bundlereg.models.signature import checked_and_recorded, documented, require_passed_on
from bundlereg.require import require_choice
from bundlereg.results.special.baskets import BasketResults
from bundlereg.sample import Inputs
from bundlereg.simulation import baskets, draft
from bundlereg.unused import warn_unused


@documented(Model)
class PONL(Model[BasketResults]):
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
    """

    _results = BasketResults
    _why_not_joint = "it sees whole baskets, so a survey adds nothing"

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        bundles: Any,
        nesting: str | list[str] | None = None,
        group: str | None = None,
        allocation: Allocation = "units",
        random: str | list[str] | None = None,
        market: str | list[str] = "market",
        product: str = "product",
        firm: str = "firm",
        price: str = "price",
        size: str | None = None,
        absorb: str | list[str] | None = None,
        missing: Missing = "drop",
        zeros: Zeros = "raise",
        weights: str | None = None,
        subset: Any = None,
        supply: str | None = None,
        cost_floor: float | None = None,
        cost_unit: float | None = None,
    ) -> None:
        require_choice("allocation", allocation, Allocation)
        if isinstance(group, list | tuple):
            raise DataError("`group` names one column. To cross several, combine them into one first.")
        if group is not None and size is None:
            raise DataError("`group=` needs each group's number of trips, to weight it. Name that column with `size=`.")
        if zeros == "laplace":
            raise DataError(
                "PONL needs no `zeros=`: it allows a product never bought alone. For sparse data, use 'counts'."
            )
        if supply is not None and (group is not None or random is not None):
            raise DataError(
                "`supply=` needs one row for each cost, and an exact inverse demand. Leave out `group=` and `random=`."
            )
        self.nesting = as_list(nesting)
        self.group = group
        self.allocation = allocation
        self.random = random
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read(None if zeros == "counts" else never_alone, group, counts=True)
        reason = "a product that was never bought alone leaves the regression anyway, and stays in its baskets"
        warn_unused(observed.notes, reason, zeros=zeros == "drop")
        family = BasketFamily(observed, bundles, self.nesting, allocation, random)
        sample = observed.sample(family)
        demand = Counts(sample, family) if observed.counts else C2SLS(sample, family)
        self._adopt(joined(demand, supply, cost_floor, cost_unit, micro=None))

    @classmethod
    def simulate(  # type: ignore[override]  # two tables, where the other models have one
        cls, formula: str, data: Any, *, params: Any, xi: Any = 0.0, cost: Any = None, seed: int = 0, **arguments: Any
    ) -> BasketData:
        """The pair `(data, bundles)` with the shares, and given `cost` the Bertrand prices, that this model produces.

        As `Model.simulate`. `bundles` lists the baskets on offer, with their net synergy in an optional `synergy`
        column. A basket of one product that has a price is a pack: given `cost`, firms set that price too.
        """
        require_passed_on(cls.simulate, arguments, also=draft.NOT_PASSED_ON)
        return baskets.simulate(cls._parts, formula, data, params, xi, cost, seed, arguments)
