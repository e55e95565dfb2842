"""Nested logit, and logit as its case of rho = 0. Shares, derivatives and margins all have closed forms.

Arrays have the axes (market, product), or (market, nest) for `rho` and what belongs to a nest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, max_by, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.interface import Demand, Internalised, Ownership, Response
from bundlereg.demand.log_ratios import SMALLEST_LOG_SHARE
from bundlereg.demand.low_rank import HasLowRank, LowRankJacobian, number_across_markets
from bundlereg.demand.utility import MeanUtility

#: Stands for the largest utility of a nest with nothing on sale. Minus infinity would give NaN when it is subtracted.
_LOWEST_UTILITY = -1e300


@dataclass(frozen=True)
class PartitionDemand(Demand):
    """`nest[t, j]` is the nest of product j in market t, and `rho[t, g]` is the parameter of nest g."""

    utility: MeanUtility
    mask: Mask
    nest: Ints
    rho: Floats

    def take(self, markets: Ints) -> "PartitionDemand":
        return PartitionDemand(
            utility=self.utility[markets], mask=self.mask[markets], nest=self.nest[markets], rho=self.rho[markets]
        )

    @cached_property
    def flat_nest(self) -> Ints:
        return number_across_markets(self.nest, self.rho.shape[1])

    @cached_property
    def own_weight(self) -> Floats:
        """1 - rho, for each product's nest."""
        return 1 - self.rho.ravel()[self.flat_nest]

    @cached_property
    def _value_of_money(self) -> Floats:
        return self.utility.value_of_money(self.mask)

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        """Nested logit shares (Berry 1994), for product j in nest g:

            s_j = s_j|g * s_g,    s_j|g = exp(delta_j / (1 - rho_g)) / D_g,
            s_g = D_g^(1 - rho_g) / (1 + sum over h of D_h^(1 - rho_h)),

        where D_g sums the numerator of s_j|g over the nest. The inclusive value is the log of s_g's denominator.
        This is equation 4 of Fosgerau, de Palma and Monardo (2018), with rho_g as the mu of their equation 21.
        """
        with np.errstate(all="ignore"):  # a market that fails is NaN
            delta, price_slope = self.utility(prices, self.mask)
            scaled_delta = np.where(self.mask, delta / self.own_weight, -np.inf)
            within, log_nest_sum = _softmax_by(self.flat_nest, scaled_delta, self.rho.size)  # s_j|g and ln D_g
            nest_value = (1 - self.rho) * log_nest_sum.reshape(self.rho.shape)  # the log of s_g's numerator
            inclusive_value = np.logaddexp.reduce(nest_value, axis=1, initial=0)  # 0: the outside good
            nest_share = np.exp(nest_value - inclusive_value[:, None])
            share = within * nest_share.ravel()[self.flat_nest]
            # A priced-out product keeps a tiny share, and so a first-order condition.
            share = np.maximum(share, np.exp(SMALLEST_LOG_SHARE)) * self.mask
            jacobian = PartitionJacobian(
                demand=self, share=share, within=within, nest_share=nest_share, price_slope=price_slope
            )
            return Response(
                quantities=share,
                jacobian=jacobian,
                sensitivity=-price_slope,
                surplus=inclusive_value / self._value_of_money,
                direct=price_slope * share / self.own_weight,
            )


def _softmax_by(nest: Ints, utility: Floats, nest_count: int) -> tuple[Floats, Floats]:
    """Each product's exp(utility) over its nest's total, and the log of each nest's total, safe from overflow."""
    largest = max_by(nest, utility, nest_count, _LOWEST_UTILITY)
    numerator = np.exp(utility - largest[nest])
    total = sum_by(nest, numerator, nest_count)
    denominator = np.where(total == 0, 1, total)
    return numerator / denominator[nest], largest + np.log(total)


@dataclass(frozen=True)
class PartitionJacobian(HasLowRank):
    """The derivatives of nested logit shares. For product j in nest g,

        ds_j / d delta_k = s_j ([k = j] / (1 - rho_g) - [k in g] s_k|g rho_g / (1 - rho_g) - s_k).

    Multiplying by the price slope of k gives ds_j / dp_k.
    """

    demand: PartitionDemand
    share: Floats
    within: Floats
    nest_share: Floats
    price_slope: Floats

    @cached_property
    def low_rank(self) -> LowRankJacobian:
        """The same derivatives in the form of `LowRankJacobian.of_shares`, whose `scale` and `core` are

        scale_j = s_j / (1 - rho_g),    core_gh = (1 - rho_g) (1 - rho_h + [g = h] rho_g / s_g).
        """
        demand = self.demand
        rho = demand.rho
        # Shares are added up again, because those of priced-out products were raised to their floor.
        nest_total = sum_by(demand.flat_nest, self.share, rho.size).reshape(rho.shape)
        nest_total[nest_total == 0] = 1
        core = (1 - rho)[:, :, None] * (1 - rho)[:, None, :]
        diagonal_of(core)[:] += rho * (1 - rho) / nest_total
        return LowRankJacobian.of_shares(
            scale=self.share / demand.own_weight, nest=demand.nest[None], core=core, price_slope=self.price_slope
        )

    def diagonal(self) -> Floats:
        own_weight = self.demand.own_weight
        rho = 1 - own_weight
        return self.price_slope * self.share * ((1 - rho * self.within) / own_weight - self.share)

    def times(self, changes: Floats) -> Floats:
        return self.low_rank.times(changes)

    def dense(self) -> Floats:
        return self.low_rank.dense()

    def internalised(self, ownership: Ownership) -> Internalised:
        if ownership.counts_rivals:
            return self.low_rank.internalised(ownership)
        return FirmSums(self, ownership.layout(FirmsInNests, self.demand.flat_nest))


class FirmsInNests:
    """The *cells* of a batch. A cell is the products that one firm sells in one nest of one market."""

    def __init__(self, ownership: Ownership, flat_nest: Ints) -> None:
        firm = ownership.firm.ravel()
        cells = Groups.of(flat_nest.ravel(), firm)
        #: By market and product: its cell.
        self.cell = cells.codes.reshape(flat_nest.shape)
        #: By cell: its nest, numbered across all the markets.
        self.flat_nest = flat_nest.ravel()[cells.first]
        market = cells.first // flat_nest.shape[1]
        #: The cells, grouped by market and firm.
        self.firms = Groups.of(market, firm[cells.first])


class FirmSums:
    """The matrix A of the first-order conditions, where each firm cares for its own profit only.

    At margins m, the derivatives of `PartitionJacobian` give, for product j of firm f in nest g,

        (A m)_j = price_slope_j s_j ((m_j - rho_g M_fg) / (1 - rho_g) - profit_f).

    The *cell margin* M_fg adds up s_k|g m_k over the firm's products in the nest, and profit_f adds up s_g M_fg.
    """

    def __init__(self, jacobian: PartitionJacobian, cells: FirmsInNests) -> None:
        self.jacobian = jacobian
        self.cells = cells
        # These two are by cell.
        self.rho = jacobian.demand.rho.ravel()[cells.flat_nest]
        self.nest_share = jacobian.nest_share.ravel()[cells.flat_nest]

    def times(self, margins: Floats) -> Floats:
        jacobian = self.jacobian
        cell_margin = self._cell_sum(margins)
        profit = self._firm_sum(cell_margin)
        cross_term = self.rho / (1 - self.rho) * cell_margin + profit
        own_term = margins / jacobian.demand.own_weight
        return jacobian.price_slope * jacobian.share * (own_term - cross_term[self.cells.cell])

    def solve(self, right: Floats, free: Mask) -> Floats:
        """Solve A m = right. With b_j = right_j / (price_slope_j s_j), the equation above says

            m_j = (1 - rho_g) b_j + rho_g M_fg + (1 - rho_g) profit_f.

        Multiply by s_j|g and add up over the cell's free products, for which s_j|g b_j sums to B and s_j|g to W:

            M_fg = (1 - rho_g) / (1 - rho_g W) * (B + W profit_f).

        Multiply that by s_g and add up over the firm's cells, and profit_f is the only unknown left.
        """
        jacobian = self.jacobian
        rho = self.rho
        scaled_right = np.where(free, right / (jacobian.price_slope * jacobian.share), 0)
        free_within = self._cell_sum(free)
        multiplier = (1 - rho) / (1 - rho * free_within)
        # The cell margin is intercept + slope * profit.
        intercept = multiplier * self._cell_sum(scaled_right)
        slope = multiplier * free_within
        profit = self._firm_sum(intercept) / (1 - self._firm_sum(slope))
        cell_margin = intercept + slope * profit
        common_to_cell = rho * cell_margin + (1 - rho) * profit
        margins = jacobian.demand.own_weight * scaled_right + common_to_cell[self.cells.cell]
        return np.where(free, margins, 0)

    def _cell_sum(self, by_product: Floats | Mask) -> Floats:
        """By cell, the sum over its products, weighted by their shares within the nest."""
        return sum_by(self.cells.cell, self.jacobian.within * by_product, len(self.rho))

    def _firm_sum(self, by_cell: Floats) -> Floats:
        """By cell, the sum over all cells of its firm, weighted by their nests' shares."""
        firms = self.cells.firms
        return firms.sum(self.nest_share * by_cell)[firms.codes]
