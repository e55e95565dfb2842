"""The demand of one batch of markets at any prices: shares, their derivatives in prices, and consumer surplus.

Prices give each consumer's utilities, by Wang (2021), equation 1. The batch's menu turns those into choices, by the
share formula of `shares.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.bundles import mixed
from bundlereg.demand.bundles.menus import Choice, Menu
from bundlereg.demand.bundles.mixed import RandomUtility
from bundlereg.demand.interface import Demand, Response
from bundlereg.demand.tastes import Characteristics, Tastes
from bundlereg.demand.utility import MeanUtility, common_value


@dataclass(frozen=True)
class BundleDemand(Demand):
    """`utility` gives mean utility at any prices, and `characteristics` the x that have random coefficients.

    Arrays are by market and good. `theta` are the parameters of the `tastes`, and the `menu` has the synergies.
    Where categories differ in their market size, one choice of a good is `portion` units of it.
    `value_of_money` explains `reference_portion`.
    """

    utility: MeanUtility
    characteristics: Characteristics
    tastes: Tastes
    theta: Floats
    menu: Menu
    portion: Floats | None = None
    reference_portion: Floats | None = None

    def take(self, markets: Ints) -> "BundleDemand":
        return BundleDemand(
            utility=self.utility[markets],
            characteristics=self.characteristics[markets],
            tastes=self.tastes.take(markets),
            theta=self.theta,
            menu=self.menu.take(markets),
            portion=None if self.portion is None else self.portion[markets],
            reference_portion=None if self.reference_portion is None else self.reference_portion[markets],
        )

    def random_utility(self, prices: Floats) -> RandomUtility:
        """Equation 1 at these prices: u_ij = delta_j + x_j @ (consumer i's deviations from the mean coefficients).

        The result holds the two factors of [x_j, delta_j] @ [deviations_i, 1], and its `levels` multiplies them.
        The paper's eta_ij, her own view of a product's quality, exists only if x has a dummy for the product.
        """
        delta, delta_slope = self.utility(prices, self.menu.mask)
        x, x_slopes = self.characteristics(prices, self.menu.mask)
        return RandomUtility(
            columns=mixed.append_column(x, delta),
            coefficients=self._coefficients,
            column_slopes=mixed.append_column(x_slopes, delta_slope),
            price_coefficients=self._price_coefficients,
            is_linear=self.utility.slope is not None and self.characteristics.slopes is not None,
        )

    def choose(self, utility: RandomUtility) -> Choice:
        """What each consumer chooses at these utilities."""
        odds = self.menu.odds(utility.levels(), self.tastes.extra_synergy(self._deviations))
        no_shift = np.zeros(self.menu.mask.shape)
        return self.menu.choose(odds, no_shift, self.tastes.weights)

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        with np.errstate(all="ignore"):  # a market that fails is NaN
            utility = self.random_utility(prices)
            if self.menu.is_logit and self.portion is None and self.reference_portion is None:
                return mixed.respond(utility, self.tastes.weights, self.menu.mask)
            return self._respond_from_choices(utility)

    def _respond_from_choices(self, utility: RandomUtility) -> Response:
        choice = self.choose(utility)
        price_slope = utility.price_slopes()
        quantities = choice.shares
        jacobian = choice.price_jacobian(price_slope)

        # The mean price slope among a good's buyers.
        slope_sum = ((choice.units * price_slope) @ choice.weights[:, :, None])[:, :, 0]
        sensitivity = np.where(self.menu.mask, -slope_sum / choice.shares, 1)

        if self.portion is not None:  # one choice of a good is so many units of it
            quantities = quantities * self.portion
            jacobian = jacobian.scaled(self.portion)

        # Surplus is the sum over i of weight_i ln D_i, over her value of money.
        value_of_money = self.value_of_money(price_slope) if utility.is_linear else np.nan
        surplus = (choice.weights * choice.inclusive_value / value_of_money).sum(axis=1)
        return Response(quantities=quantities, jacobian=jacobian, sensitivity=sensitivity, surplus=surplus)

    def value_of_money(self, price_slope: Floats) -> Floats:
        """By market and consumer, the utility of one unit of spending. It is NaN unless all goods give the same.

        One choice of good j costs portion_j p_j, so the value is alpha_ij / portion_j, where -alpha_ij is the
        `price_slope`. In the application of Wang (2021), portions differ and alpha_i does not, so no single value
        exists. Money is then valued as if spent on one category, whose portion is `reference_portion`. The choice of
        that category scales a market's surplus, and leaves its percentage changes, which his Table 8 reports.
        """
        portion = self.portion if self.reference_portion is None else self.reference_portion
        slope_in_spending = price_slope if portion is None else price_slope / portion[:, :, None]
        return -common_value(slope_in_spending, self.menu.mask)

    # Coefficients do not depend on prices, so a price search computes them once.

    @cached_property
    def _coefficients(self) -> Floats:
        return mixed.append_unit_coefficient(self.tastes.deviations(self.theta))

    @property
    def _deviations(self) -> Floats:
        return self._coefficients[:, :-1]

    @cached_property
    def _price_coefficients(self) -> Floats:
        mean_utility_term = -1
        return self._coefficients[:, [*self.characteristics.priced, mean_utility_term]]
