"""Random-coefficient logit, with and without bundles."""

from collections.abc import Mapping
from typing import Any

from bundlereg.choices import BundleKind, Integration, Listed, Missing, Zeros
from bundlereg.data.columns import as_list
from bundlereg.errors import DataError
from bundlereg.estimators.gmm import GMM, joined
from bundlereg.families.bundles.choice_set import ChoiceSet
from bundlereg.families.bundles.family import BundleFamily
from bundlereg.families.bundles.tastes import TasteArguments
from bundlereg.models.base import Fitted, Model
from bundlereg.models.signature import checked_and_recorded, documented
from bundlereg.results.special.bundles import BundleResults
from bundlereg.sample import Inputs


@documented(Model)
class BLP(Model[Fitted]):
    """Random-coefficient logit (Berry, Levinsohn and Pakes 1995).

    Args:
        random: The terms with normal coefficients, as in `"1 + price + C(brand)"`. There is a random constant only if
            `1` is written. A categorical term has one `sigma`, and a separate draw for each level.
        lognormal: Terms whose coefficient is b * exp(sigma * draw + pi * traits), where b is the formula's coefficient.
        correlated: Whether single-column terms are correlated. `sigma[a, b]` are then entries of a Cholesky factor.
        demographics: The traits that shift each term's coefficient, as in `{"price": "income + child"}`.
        agents: A frame of consumers: the market columns, an optional `weight`, the traits, and optional `nodes0`, ...
        integration: Without nodes: `"sobol"`, `"halton"` or `"hermite"`.
        draws: Nodes for each market, or for each agent; for `"hermite"`, in each dimension.
        seed: The seed of the Sobol or Halton points.
        rescale_weights: False uses the agents' weights as they are, even if they do not sum to one.
        nests: A column of nests, with one `rho`. Tastes are divided by 1 - rho too.
    """

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        nests: str | list[str] | None = None,
        random: str | list[str] | None = None,
        lognormal: str | list[str] | None = None,
        correlated: bool = False,
        demographics: Mapping[str, str] | None = None,
        agents: Any = None,
        integration: Integration = "sobol",
        draws: int | None = None,
        seed: int = 0,
        rescale_weights: bool = True,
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
        micro: Any = None,
    ) -> None:
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read()
        tastes = TasteArguments(
            random=random,
            lognormal=lognormal,
            correlated=correlated,
            demographics=demographics,
            agents=agents,
            integration=integration,
            draws=draws,
            seed=seed,
            rescale_weights=rescale_weights,
            is_surveyed=bool(micro),
        )
        levels = as_list(nests)
        if len(levels) > 1:
            raise DataError("With random coefficients, `nests` is one column. For several, use `NestedLogit` or `GNE`.")
        family = BundleFamily(observed, tastes, nests=levels[0] if levels else None)
        demand = GMM(observed.sample(family), family)
        self._adopt(joined(demand, supply, cost_floor, cost_unit, micro))


@documented(Model, BLP)
class BundleLogit(BLP[BundleResults]):
    """Consumers buy bundles, but only product-level shares are seen (Wang 2021). Products may be complements.

    The left side is units sold per consumer, so a market may sum past one.

    Args:
        bundles: `"across"`: at most one product from each level of `category`. `"distinct"`: up to `max_size` different
            products. `"units"`: up to `max_size` units of one product. `"baskets"`: any mix of up to `max_size` units.
            Or a list of tuples of product labels.
        category: The column of categories, for `"across"`.
        max_size: The most units in a bundle. By default 2, or for `"across"` the number of categories.
        synergy: A formula for the extra utility of a bundle, in `same(x)`, `both(x)`, `either(x)`, `total(x)`,
            `distance(x)` and `units()`. `C(bundle)` is a fixed effect for each bundle.
        random: As in `BLP`. The term `synergy` is a normal taste for bundles, which adds to every bundle's synergy.
        demographics: As in `BLP`. The key `"synergy"` shifts every bundle's synergy, as in `{"synergy": "children"}`.
        size: The number of potential consumers, or each category's potential sales in its own unit.
        exclude: A condition in the same functions. Bundles where it holds do not exist.
    """

    _results = BundleResults

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        bundles: BundleKind | Listed | None = None,
        category: str | None = None,
        max_size: int | None = None,
        synergy: str = "1",
        exclude: str | None = None,
        random: str | list[str] | None = None,
        lognormal: str | list[str] | None = None,
        correlated: bool = False,
        demographics: Mapping[str, str] | None = None,
        agents: Any = None,
        integration: Integration = "sobol",
        draws: int | None = None,
        seed: int = 0,
        rescale_weights: bool = True,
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
        micro: Any = None,
    ) -> None:
        self.synergy = synergy
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read(category=category)
        tastes = TasteArguments(
            random=random,
            lognormal=lognormal,
            correlated=correlated,
            demographics=demographics,
            agents=agents,
            integration=integration,
            draws=draws,
            seed=seed,
            rescale_weights=rescale_weights,
            is_surveyed=bool(micro),
        )
        choice_set = ChoiceSet.read(bundles, category, max_size, exclude, observed)
        family = BundleFamily(observed, tastes, choice_set, synergy)
        demand = GMM(observed.sample(family), family)
        self._adopt(joined(demand, supply, cost_floor, cost_unit, micro))
