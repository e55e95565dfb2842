"""Bertrand margins in the mixed logit, and their exact derivatives in the parameters at given shares.

A joint fit with a cost equation needs these. Any other demand takes finite differences, which is slower.

Consumer i buys product j with the probability P_ij, and her utility u_ij has the slope a_ij in its price. The firm that
sells j expects from her the profit E_ij = sum over its products k of m_k P_ik, where m are the margins. The first-order
condition for the price of j is

    F_j = sum over i of weight_i P_ij (1 + a_ij (m_j - E_ij)) = 0.

This is linear in the margins: F = s + A m, with

    A_jk = [j = k] sum over i of weight_i P_ij a_ij - [same firm] sum over i of weight_i P_ij a_ij P_ik.

A parameter moves utilities by du and price slopes by da. Then dP_ij = P_ij (du_ij - dubar_i), where dubar_i is the sum
over k of P_ik du_ik. Shares do not move, since delta is inverted from them. So at constant margins

    dF_j = sum over i of weight_i P_ij [   (m_j - E_ij) da_ij                                  (price slope)
                                         + a_ij (m_j - E_ij) du_ij                             (own utility)
                                         - a_ij sum over the firm's k of m_k P_ik du_ik        (firm's utilities)
                                         + a_ij (2 E_ij - m_j) dubar_i ],                      (average utility)

and the margins move by dm = -A^-1 dF. Arrays have the axes (market, product, consumer), and derivatives have the axes
(market, product, parameter).
"""

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.demand.bundles.menus import Choice
from bundlereg.demand.bundles.system import BundleSystem
from bundlereg.demand.tastes import TasteDerivatives


def with_slopes(
    system: BundleSystem, firm: Ints, delta_slopes: Floats, price_slope_slopes: Floats, place_in_theta: Ints
) -> tuple[Floats, Floats]:
    """The margins by row, and their derivatives by row and parameter.

    Each parameter moves mean utility by its column of `delta_slopes`, and the slope of mean utility in price by its
    column of `price_slope_slopes`. It also moves tastes if it has a `place_in_theta`, which is -1 otherwise.
    """
    margins = np.full(len(firm), np.nan)
    margin_slopes = np.full(delta_slopes.shape, np.nan)
    firm_in_market = system.goods.markets.renumber(firm)[0]

    for batch in system.batches():
        with np.errstate(all="ignore"):  # a market that fails is NaN
            demand = system.stack(batch)
            utility = demand.random_utility(batch.gather(system.goods.working_price, 1.0))
            conditions = MarginConditions(
                demand.choose(utility), utility.price_slopes(), firm_in_market[batch.rows], batch.mask
            )
            change = conditions.change_through_means(batch.gather(delta_slopes), batch.gather(price_slope_slopes))

            # The last of the utility's terms is mean utility, and the others are the random characteristics.
            x = utility.columns[:, :, :-1]
            x_slopes = np.zeros(x.shape)
            x_slopes[:, :, demand.characteristics.priced] = utility.column_slopes[:, :, :-1]
            taste_changes = demand.tastes.derivatives(demand.theta, place_in_theta)
            change += conditions.change_through_tastes(x, x_slopes, taste_changes)

            batch.scatter(margins, conditions.margins)
            batch.scatter(margin_slopes, -conditions.solve(change))
    return margins, margin_slopes


class MarginConditions:
    """The conditions F = 0 of a batch of markets, solved for the `margins`. `firm` numbers each market's firms."""

    def __init__(self, choice: Choice, price_slope: Floats, firm: Ints, mask: Mask) -> None:
        self._firm = firm
        self._probability = choice.units
        buyers = self._probability * choice.weights[:, None, :]  # weight_i P_ij
        sloped_buyers = buyers * price_slope  # weight_i P_ij a_ij

        # A = diag(own) - cross. Each row is divided by its `own`, so that products with tiny shares do no harm.
        same_firm = firm[:, :, None] == firm[:, None, :]
        self._own = np.where(mask, sloped_buyers.sum(axis=2), 1)[:, :, None]
        self._cross = (sloped_buyers @ self._probability.mT) * same_firm
        self._scaled_matrix = -self._cross / self._own
        diagonal_of(self._scaled_matrix)[:] += 1
        self.margins = -self.solve(choice.shares[:, :, None])[:, :, 0]

        # By market, firm and product: the margin if the firm sells the product, and zero otherwise.
        sells = firm[:, None, :] == np.arange(firm.max() + 1)[:, None]
        self._firm_margins = sells * self.margins[:, None, :]
        market = np.arange(len(firm))[:, None]
        expected_profit = (self._firm_margins @ self._probability)[market, firm]  # E_ij
        net_margin = self.margins[:, :, None] - expected_profit

        # The weights on the four lines of dF. Two of them overwrite arrays that are no longer needed.
        self._on_price_slope = np.multiply(buyers, net_margin, out=buyers)
        self._on_own_utility = sloped_buyers * net_margin
        self._on_firm_utilities = sloped_buyers
        self._on_average_utility = np.subtract(expected_profit, net_margin, out=expected_profit)
        self._on_average_utility *= sloped_buyers

    def solve(self, right: Floats) -> Floats:
        """A^-1 right."""
        return solve_each(self._scaled_matrix, right / self._own)

    def change_through_means(self, delta_change: Floats, price_slope_change: Floats) -> Floats:
        """dF where du_ij and da_ij are the same for all consumers."""
        price_slope = self._on_price_slope.sum(axis=2, keepdims=True) * price_slope_change
        own_utility = self._on_own_utility.sum(axis=2, keepdims=True) * delta_change
        firm_utilities = self._cross @ (self.margins[:, :, None] * delta_change)
        average_change = delta_change.mT @ self._probability
        average_utility = self._on_average_utility @ average_change.mT
        return price_slope + own_utility - firm_utilities + average_utility

    def change_through_tastes(self, x: Floats, x_slopes: Floats, taste_changes: TasteDerivatives) -> Floats:
        """dF where a consumer's coefficient on a characteristic moves by v_i: du_ij = x_j v_i, da_ij = x_slopes_j v_i.

        The four lines are worked out for each entry of `taste_changes`, and then added up by parameter.
        """
        column = taste_changes.column
        v = taste_changes.values

        price_slope = x_slopes[:, :, column] * (self._on_price_slope @ v.mT)
        own_utility = x[:, :, column] * (self._on_own_utility @ v.mT)

        firm_utilities = np.empty(own_utility.shape)
        for entry, characteristic in enumerate(column):
            # By market, firm and consumer: the sum over the firm's k of m_k P_ik du_ik.
            profit_change = (self._firm_margins * x[:, None, :, characteristic]) @ self._probability
            profit_change *= v[:, entry, None, :]
            by_product_and_firm = self._on_firm_utilities @ profit_change.mT
            at_own_firm = np.take_along_axis(by_product_and_firm, self._firm[:, :, None], axis=2)
            firm_utilities[:, :, entry] = at_own_firm[:, :, 0]

        expected_x = x.mT @ self._probability
        average_change = expected_x[:, column] * v
        average_utility = self._on_average_utility @ average_change.mT

        return taste_changes.by_parameter(price_slope + own_utility - firm_utilities + average_utility)
