"""What every family answers. Estimators, policies and results know nothing else about a model.

A family is a demand model together with a table of products and their shares. It works in two directions:

    mean_utility:  shares, parameters -> delta    (to estimate)
    demand:        delta, parameters -> shares    (to answer questions)

Where delta is linear in the family's own parameters, the family states it as `ShareTerms`, and a regression estimates
them. Where it is not, the family may offer a `Search` over them. No family has parameters in both.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, named
from bundlereg.data import shares
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import counted, percent
from bundlereg.families.checks import Fitted
from bundlereg.families.drawn import BundleLaw
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.search import Search
from bundlereg.formula.price import PriceColumns
from bundlereg.notes import Check, Finding, NotMade, Remedy
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed

#: A constrained fit keeps the weight on a product's own log share at least this far above zero.
SMALLEST_OWN_WEIGHT = 1e-3
#: The remedy for parameters that do not agree with utility maximisation.
CONSTRAIN = Remedy("fit", constrained=True)
#: The level of consumer surplus gets a warning if consumers who hardly mind price account for more than this part of
#: it. Their part depends on where the integration nodes happen to fall.
LARGEST_INDIFFERENT_PART = 0.002

System = TypeVar("System", bound=DemandSystem)


@dataclass(frozen=True)
class ShareTerms:
    """Mean utility as a linear function of the parameters with these `names`:

        delta = left - columns @ parameters.

    In the nested logit, `left` is ln(s_j / s_0), and the one column is the log of the share within the nest.
    `columns` is by row and parameter. `memberships` is `Family.memberships`, where that is known.
    """

    names: tuple[str, ...]
    left: Floats
    columns: Floats
    memberships: Floats | None = None

    @classmethod
    def none(cls, left: Floats) -> "ShareTerms":
        """A left side with no terms."""
        return cls((), left, np.zeros((len(left), 0)))


class Family(ABC, Generic[System]):
    """A demand model, together with a table of products and their shares."""

    #: Its own parameters, which follow the regressors' coefficients.
    names: tuple[str, ...] = ()
    #: The columns outside the formula that shape demand, such as nests.
    structure_columns: tuple[str, ...] = ()
    #: Whether the left side is a share of spending, and not of consumers.
    shares_are_money = False
    #: Whether count moments can estimate it.
    takes_counts = False

    def __init__(self, observed: Observed) -> None:
        self.observed = observed
        self.table = observed.table
        self.share = observed.share
        #: False in a copy made by `over`, which has other shares, such as those that a fit expects where nothing sold.
        self.has_observed_shares = True

    @abstractmethod
    def mean_utility(self, params: pd.Series) -> Floats:
        """The delta at which demand equals the observed shares."""

    @abstractmethod
    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> System:
        """The demand system of the estimation data, or of a changed table."""

    @abstractmethod
    def require_well_defined(self, params: pd.Series, system: System, markets: Ints) -> None:
        """Raise `InvalidModelError` if the parameters give no demand system in these markets."""

    @abstractmethod
    def review(self, params: pd.Series) -> Finding | None:
        """What is wrong if its parameters lie outside the region where demand agrees with utility maximisation."""

    def checks(self) -> list[Check[Fitted]]:
        """Its own checks of a fit, which run whatever the estimator."""
        return []

    def smaller(self, works: Callable[["Family"], bool], fixed: Collection[str]) -> Finding | None:
        """A smaller model that `works` and still has the `fixed` parameters, as a phrase and as a remedy."""
        return None

    def what_identifies(self, names: Collection[str]) -> str:
        """What those of its parameters that are among `names` need of the data, if it has more to say than usual."""
        return ""

    def observed_demand(self, params: pd.Series, delta: Floats) -> System:
        """The demand system of the estimation data, at these mean utilities."""
        return self.demand(params, Lineup.observed(self.observed.regressors, params, delta))

    @cached_property
    def share_terms(self) -> ShareTerms:
        """The part of mean utility that is linear in the family's parameters. By default there is none."""
        return ShareTerms.none(np.zeros(len(self.table)))

    @property
    def memberships(self) -> Floats:
        """The coefficient of a product's own log share in each share term, with a line for each distinct pattern."""
        return np.zeros((1, 0))

    def constraints(self) -> Constraints:
        """The region of the share terms' parameters in which demand agrees with utility maximisation."""
        return Constraints(np.zeros((0, len(self.share_terms.names))), np.zeros(0))

    def free_constraints(self, fixed: dict[str, float]) -> Constraints | None:
        """The `constraints` on its free parameters, if it has any. It refuses `fixed` values that break them."""
        if not self.names:
            return None
        is_fixed = np.array([name in fixed for name in self.names])
        constraints = self.constraints().given(is_fixed, np.array([fixed.get(name, 0.0) for name in self.names]))
        return None if is_fixed.all() else constraints

    def in_words(self, chosen: Mask) -> list[str]:
        """The `chosen` ones among the `constraints`, as text."""
        return self.constraints().in_words(chosen, self.names)

    @property
    def relating_columns(self) -> tuple[str, ...]:
        """The `structure_columns` that do more than enter a product's own utility or closeness, as nests do."""
        return self.structure_columns

    def closeness_responses(self, observed: System, moved: System) -> Floats | float:
        """In one market, by j and k: the change in ln q_j as k alone takes its `moved` position, at equal utility."""
        return 0.0

    @property
    def size_column(self) -> str | None:
        """The column that says how large each market is."""
        return self.table.roles.size

    @property
    def money_unit(self) -> str:
        """What money totals refer to."""
        if self.shares_are_money:
            return "for the whole budget"
        return "per potential consumer" if self.table.size is None else "for all consumers"

    def neutral(self, name: str) -> float:
        """The value of one of its parameters at which that parameter has no effect on demand."""
        return 0.0

    def over(self, share: Floats) -> Self:
        """A copy of the family that has other shares."""
        other = copy.copy(self)
        # Whatever was cached may have been computed from the old shares.
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        other.share = share
        other.has_observed_shares = False
        return other

    def bundle_law(self) -> BundleLaw | None:
        """The law of its bundles' sales, if the data hold counts of those."""
        return None

    def given_counts(self, share: Floats, bundle_sales: Floats | None) -> Self:
        """`over` shares that were estimated from counts, and any sales from the `bundle_law`."""
        return self.over(share)

    def price_shocks(self) -> Callable[[np.random.Generator], Floats] | None:
        """A draw of the shocks behind the errors of its bundles' prices, if those prices are estimates."""
        return None

    def at_drawn_prices(self, shocks: Floats) -> Self:
        """A copy of the family that has the same shares, at the prices which one draw of `price_shocks` gives."""
        return self

    def fingerprint(self) -> Floats:
        """A few numbers that change if its integration nodes do."""
        return np.zeros(0)

    def outside_share(self) -> Floats:
        """By submarket, how much the shares could grow in all."""
        return 1 - self.table.submarkets.groups.sum(self.share)

    @property
    def observes_outside_share(self) -> bool:
        """Whether the data show how many consumers buy nothing."""
        return True

    def data_facts(self) -> dict[str, str]:
        """What a description of the data says of any table beside the products'."""
        return {}

    def rivals(self) -> tuple[Groups, Floats]:
        """The groups of rows whose shares have a limit to their sum, and by group how far the sum is below it."""
        return self.table.submarkets.groups, self.outside_share()

    def own_weight(self, params: pd.Series) -> Floats:
        """By row, the weight of its own log share in its mean utility, with its nests' totals held."""
        return np.ones(len(self.table))

    def search(self, regress: Callable[[Floats], dict[str, float]]) -> Search:
        """The non-linear parameters. `regress` gives the regressors' coefficients for a guess of mean utility."""
        return Search(len(self.table))

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        """For `nest_sums()`: each column's sums over a product's neighbours, once for each kind of neighbour."""
        return {}

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        """For `cost_sums()`: an instrument for each own parameter, by its name, from other products' cost shifters.

        A further column under a shifter's name takes that shifter's place among the instruments.
        """
        sums_by_kind = self.neighbour_sums(shifts.moved[:, None])
        return {name: sums[:, 0] for name, sums in zip(self.names, sums_by_kind.values())}

    @cached_property
    def price_columns(self) -> list[PriceColumns]:
        """Every set of columns through which price enters utility."""
        return [self.observed.regressors.price_columns(self.table)]

    @property
    def depends_on_price(self) -> bool:
        return any(terms.names for terms in self.price_columns)

    def review_price(self, params: pd.Series, system: Callable[[], System]) -> Finding | NotMade | None:
        """What is wrong if utility does not fall with price."""
        terms = self.price_columns[0]
        if not terms.names or not terms.smooth:
            return NotMade("Mean utility has no derivative in price.")
        price_slope = terms.slopes_if_defined(self.table.price) @ named(params, terms.names)
        rising = (price_slope >= 0).sum()
        if not rising:
            return None
        rows = counted(len(price_slope), "row")
        return Finding(
            f"Mean utility does not fall with price in {rising:,} of {rows}. Where demand slopes "
            "upward, costs and counterfactuals are not defined. Check the instruments for price."
        )

    def review_surplus(self, params: pd.Series, system: System) -> Finding | None:
        """Why the level of consumer surplus has no meaning, if it has none."""
        return None

    def review_response(self, system: System, table: Table, prices: Floats, markets: Ints) -> Finding | None:
        """Why demand in some markets of a new `table`, at new `prices`, rests on very little data, if it does."""
        return None

    def draw_shares(self, system: System, prices: Floats, share: Floats, generator: np.random.Generator) -> Floats:
        """The shares of a sample of `size` consumers, whose expected shares at `prices` are `share`."""
        return shares.sample_choices(self.table.submarkets.groups, share, self.table.size, generator)

    def change_checks(self) -> list[Check[Any]]:
        """Its own checks of a counterfactual, which get the facts of `diagnostics/counterfactual.py`."""
        return []


class ClosedFamily(Family[System]):
    """A family whose inverse demand is linear in its parameters: ln(s_j / s_0) = delta + share terms @ theta."""

    def __init__(self, observed: Observed) -> None:
        super().__init__(observed)
        # This refuses shares that leave nothing to the outside good.
        shares.outside_share(self.table, self.table.submarkets.groups.sum(self.share))

    @cached_property
    def log_ratio(self) -> Floats:
        """By row, ln(s_j / s_0)."""
        with np.errstate(divide="ignore"):
            return np.log(self.share) - np.log(self.outside_share())[self.table.submarkets.codes]

    @abstractmethod
    def share_columns(self) -> Floats:
        """The share terms, by row and parameter of the family."""

    @cached_property
    def share_terms(self) -> ShareTerms:
        return ShareTerms(
            names=self.names, left=self.log_ratio, columns=self.share_columns(), memberships=self.memberships
        )

    def mean_utility(self, params: pd.Series) -> Floats:
        """By row, the delta at which the model gives the observed shares: ln(s_j / s_0) - share terms @ theta.

        For nests, this is ln S_j - ln S_0 in equation 18 of Fosgerau, de Palma and Monardo (2018).
        """
        return self.log_ratio - self.share_terms.columns @ named(params, self.names)

    def guess(self, lineup: Lineup) -> Floats:
        """Where to start solving for a lineup's ln(s_j / s_0): at the observed value, or for an entrant at the mean."""
        is_entrant = lineup.origin < 0
        return np.where(is_entrant, self.log_ratio.mean(), self.log_ratio[lineup.origin])


def indifferent_to_price(slopes: Floats, weights: Floats, nearness: float) -> Finding | None:
    """A finding if the level of consumer surplus rests on consumers who hardly mind price.

    A consumer's surplus is her inclusive value over the size of her price slope, so it has no bound as that slope nears
    zero. She counts as indifferent if her slope has the wrong sign, or is less than `nearness` times the mean slope.
    """
    relative_slope = slopes / np.average(slopes, weights=weights)
    is_indifferent = relative_slope < nearness
    # Their surplus, as a part of what all consumers would have at the mean slope and the same inclusive value.
    with np.errstate(divide="ignore"):
        indifferent_part = np.sum(weights[is_indifferent] / np.abs(relative_slope[is_indifferent])) / weights.sum()
    if indifferent_part > LARGEST_INDIFFERENT_PART:
        fraction = weights[is_indifferent].sum() / weights.sum()
        return Finding(
            "The level of consumer surplus has no meaning: it divides by each consumer's price slope, which is near "
            f"zero or positive for {percent(fraction)} of them, so it depends on the "
            "integration nodes. Changes in surplus can still be used, but not as percentages. For a level, keep the "
            "slopes away from zero, with no random price coefficient or a log-normal one."
        )
    return None
