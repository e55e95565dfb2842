"""Logit, nested logit and the generalized nested entropy model."""

from typing import Any

from bundlereg.choices import Missing, Zeros
from bundlereg.estimators.counts.estimator import Counts
from bundlereg.estimators.gmm import joined
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.linear import Linear
from bundlereg.families.nested.family import NestedFamily, Nesting
from bundlereg.families.nested.spending import SpendingFamily
from bundlereg.models.base import Model
from bundlereg.models.signature import checked_and_recorded, documented
from bundlereg.results.results import Results
from bundlereg.sample import Inputs, Observed


@documented(Model)
class Logit(Model[Results]):
    """Multinomial logit (Berry 1994): ln(s_j / s_0) = x b + xi.

    >>> import bundlereg as br
    >>> cars = br.datasets.load("automobiles")
    >>> res = br.Logit("share ~ price + hpwt + space | blp(hpwt, space)", cars, market="year").fit()
    >>> res.nobs
    2217
    """

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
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
        budget: str | float | None = None,
        supply: str | None = None,
        cost_floor: float | None = None,
        cost_unit: float | None = None,
        micro: Any = None,
    ) -> None:
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read(counts=True)
        demand = _estimator(observed, Nesting.none(), budget)
        self._adopt(joined(demand, supply, cost_floor, cost_unit, micro))


@documented(Model)
class GNE(Logit):
    """The generalized nested entropy model of Fosgerau, de Palma and Monardo (2018), also known as IPDL.

    Nests may overlap in any way, and products may be complements. By equation 21 of the paper,
    ln(s_j / s_0) = x b + sum of mu_g ln(s_j / s_g) over the nests g that hold j, plus xi.

    Args:
        nests: A term or a list of terms. `"segment"` is a partition with one parameter; `"each(segment)"` has one for
            each level; `"member(is_kids)"` is one nest from a true/false column; `"ordered(sugar, width=3)"` is
            sliding windows round the ordering. A column of `member` may hold fractions of products, and
            `"member(a, b, outside=1)"` is two nests with one parameter, of which the first holds the outside good.
    """

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        nests: str | list[str],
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
        budget: str | float | None = None,
        supply: str | None = None,
        cost_floor: float | None = None,
        cost_unit: float | None = None,
        micro: Any = None,
    ) -> None:
        self.nests = nests
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read(counts=True)
        demand = _estimator(observed, Nesting.overlapping(nests, observed.table), budget)
        self._adopt(joined(demand, supply, cost_floor, cost_unit, micro))


@documented(Model)
class NestedLogit(GNE):
    """Nested logit of any depth (Berry 1994; Verboven 1996).

    Args:
        nests: A column, or a list from the outermost level to the innermost. Each `rho[column]` is cumulative, as in
            mergersim and PyBLP, so utility maximisation needs 0 <= outer <= inner < 1.
    """

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        nests: str | list[str],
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
        budget: str | float | None = None,
        supply: str | None = None,
        cost_floor: float | None = None,
        cost_unit: float | None = None,
        micro: Any = None,
    ) -> None:
        self.nests = nests
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read(counts=True)
        demand = _estimator(observed, Nesting.tree(nests, observed.table), budget)
        self._adopt(joined(demand, supply, cost_floor, cost_unit, micro))


def _estimator(observed: Observed, nesting: Nesting, budget: Any) -> Estimator:
    family = NestedFamily(observed, nesting) if budget is None else SpendingFamily(observed, nesting, budget)
    sample = observed.sample(family)
    return Counts(sample, family) if observed.counts else Linear(sample, family)
