"""Shares and their derivatives where nests overlap.

Write r_j = s_j / s_0 for product j, and r_g for the sum of r_j over nest g. Since ln(s_j / s_g) = ln r_j - ln r_g,
equation 21 of Fosgerau, de Palma and Monardo (2018) says that mean utility is

    delta_j = mu0_j ln r_j + sum over j's nests g of mu_g ln r_g,    mu0_j = 1 - sum of those mu_g.

Given every nest's ln r_g, this gives each ln r_j. So Newton's method needs only one unknown for each nest. It finds
the ln r_g at which each nest's products add up to its r_g. The shares are then s_j = r_j / (1 + sum of r). That is the
paper's equation 4, in which the inverse generator H has no formula, and r_j is H_j / H_0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, log_sum_by, solve_each, sum_by
from bundlereg.demand import inverse
from bundlereg.demand.interface import Demand, Jacobian, Response
from bundlereg.demand.log_ratios import shares_from_ratios
from bundlereg.demand.low_rank import LowRankJacobian, number_across_markets
from bundlereg.demand.nested.many_nests import MANY_NESTS, MOST_OVERLAPPING, FactorisedJacobian, NewtonFactors
from bundlereg.demand.nested.nests import FIRST_NEST, WHOLE_MARKET
from bundlereg.demand.utility import MeanUtility
from bundlereg.iteration import newton
from bundlereg.parallel import unlocked_property

#: The largest residual of a solution, relative to what magnifies its rounding error. It is little more than that error.
_TOLERANCE = 1e-14
#: A Newton step this short, relative to mu0, leaves an error of about its square, and needs no further evaluation.
_LAST_STEP = 1e-8
#: Exponentials of numbers up to this size are far from overflow and underflow, and can be added up as they are.
_SAFE_EXPONENT = 100.0


@dataclass(frozen=True)
class StackedNests:
    """The nests of a batch of markets.

    `nest[c, t, j]` is the nest in slot c of product j in market t, and `mu[t, g]` is the parameter of nest g.
    `nests.py` explains slots. `mask` is true for the products on sale, and false for a smaller market's padding.
    `log_ratio` is ln r_j, by market and product. `log_nest_ratio` is ln r_g, by market and nest.
    """

    mask: Mask
    nest: Ints
    mu: Floats

    def take(self, markets: Ints) -> "StackedNests":
        return StackedNests(mask=self.mask[markets], nest=self.nest[:, markets], mu=self.mu[markets])

    @cached_property
    def flat_nest(self) -> Ints:
        return number_across_markets(self.nest, self.mu.shape[1])

    @cached_property
    def own_weight(self) -> Floats:
        """mu0, by market and product."""
        return 1 - self.by_slot(self.mu).sum(axis=0)

    @cached_property
    def least_own_weight(self) -> Floats:
        """By market, the least size of any product's mu0."""
        return np.abs(self.own_weight).min(axis=1)

    @cached_property
    def are_regular(self) -> bool:
        """Whether they meet the paper's Proposition 3: no mu is negative, and every mu0 is positive."""
        return bool((self.mu >= 0).all() and (self.own_weight > 0).all())

    def by_slot(self, by_nest: Floats) -> Floats:
        """From values by market and nest, the value of the nest in each slot of each product."""
        return by_nest.ravel()[self.flat_nest]

    def totals(self, values: Floats) -> Floats:
        """By market and nest, the sum of its products' `values`. An empty nest gets one, which has a logarithm."""
        totals = sum_by(self.flat_nest, values, self.mu.size).reshape(self.mu.shape)
        totals[totals == 0] = 1
        return totals

    def log_ratio(self, delta: Floats, log_nest_ratio: Floats) -> Floats:
        """The equation at the top of this file, solved for ln r_j."""
        nest_terms = self.by_slot(self.mu * log_nest_ratio).sum(axis=0)
        return (delta - nest_terms) / self.own_weight

    def log_nest_ratio(self, log_ratio: Floats) -> Floats:
        """The logarithm of each nest's sum of r_j."""
        if np.abs(log_ratio).max() < _SAFE_EXPONENT:
            return np.log(self.totals(np.exp(log_ratio)))
        return log_sum_by(self.flat_nest, log_ratio, self.mu.size).reshape(self.mu.shape)

    def newton_matrix(self, within: Floats, mu: Floats) -> Floats:
        """I + P diag(mu), where P_gh adds up (s_j / s_g) / mu0_j over the products that are in both g and h.

        It is minus the Jacobian of `_NestResidual`: a rise in ln r_h lowers ln r_j by mu_h / mu0_j for each j in h, and
        j has the weight s_j / s_g in the total of g. `within` is that weight, by slot, market and product.
        """
        markets, nests = mu.shape
        terms = within * self.mask / self.own_weight
        overlap = sum_by(self._nest_pairs, terms[:, None], markets * nests * nests).reshape(markets, nests, nests)
        matrix = overlap * mu[:, None, :]
        diagonal_of(matrix)[:] += 1
        return matrix

    @cached_property
    def are_sparse(self) -> bool:
        """Whether the nests are so many, and overlap so little, that `newton_factors` is the faster."""
        markets, nests = self.mu.shape
        return nests >= MANY_NESTS and len(np.unique(self._nest_pairs)) <= MOST_OVERLAPPING * markets * nests**2

    def newton_factors(self, within: Floats, mu: Floats) -> NewtonFactors:
        """`newton_matrix` as sparse factors."""
        return NewtonFactors(self.nest, within * self.mask / self.own_weight, mu)

    @cached_property
    def _nest_pairs(self) -> Ints:
        """By two slots, market and product: the entry of their two nests in a flattened (market, nest, nest) array."""
        return self.flat_nest[:, None] * self.mu.shape[1] + self.nest[None]


@dataclass(frozen=True)
class EntropyDemand(Demand):
    """One batch of markets. `guess` approximates ln r_j."""

    utility: MeanUtility
    nests: StackedNests
    guess: Floats

    def take(self, markets: Ints) -> "EntropyDemand":
        return EntropyDemand(utility=self.utility[markets], nests=self.nests.take(markets), guess=self.guess[markets])

    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        """Solve for the shares. Surplus is -ln s_0, by the paper's equations 5 and 7, over the value of money."""
        mask = self.nests.mask
        nests = self._without_whole_market
        with np.errstate(all="ignore"):  # a market that fails is NaN
            delta, price_slope = self.utility(prices, mask)
            if start is None:
                start = nests.log_nest_ratio(self.guess)
            log_nest_ratio = _solve(nests, delta, start)
            log_ratio = nests.log_ratio(delta, log_nest_ratio)
            share, log_inside_odds, inclusive_value = shares_from_ratios(log_ratio, mask)
            jacobian = self._jacobian(share, log_inside_odds, price_slope)
            return Response(
                quantities=share,
                jacobian=jacobian,
                sensitivity=-price_slope,
                surplus=inclusive_value / self.utility.value_of_money(mask),
                start=log_nest_ratio,
                direct=share / self.nests.own_weight * price_slope,
                is_regular=self.nests.are_regular,
            )

    def is_concave(self) -> Mask:
        """By market: whether the consumer's problem has a maximum, and not a saddle, at the guessed shares."""
        nests = self.nests
        within = np.exp(self.guess - nests.by_slot(nests.log_nest_ratio(self.guess)))
        # This matrix has the eigenvalues of diag(1 / mu0) d delta / d ln r, apart from some that are one.
        return inverse.is_concave(nests.newton_matrix(within, nests.mu))

    @cached_property
    def _without_whole_market(self) -> StackedNests:
        """The nests without the first slot, which only the derivatives need."""
        return replace(self.nests, nest=self.nests.nest[1:])

    def _jacobian(self, share: Floats, log_inside_odds: Floats, price_slope: Floats) -> Jacobian:
        """The derivatives of shares, which the paper gives in equation 8.

        That equation inverts a matrix over the products and the outside good. Here s_0 = 1 - sum of s_j is substituted
        first, which leaves the plain inverse of d delta / ds over the products. With U_jg = 1 if j is in nest g,

            d delta / ds = diag(mu0_j / s_j) + U diag(mu_g / s_g) U' + 1 1' / s_0.

        The last term is that of one more nest, which holds every product and has mu = (1 - s_0) / s_0. With that nest
        in U, Woodbury's identity gives

            ds / d delta = D - D U K U' D,    D = diag(s_j / mu0_j),    K = (diag(s_g / mu_g) + U' D U)^-1.

        Since U' D U = diag(s_g) P, with the P of `newton_matrix`, K can be written so that a mu_g may be zero:

            K = diag(mu) (I + P diag(mu))^-1 diag(1 / s_g).

        `LowRankJacobian.of_shares` takes D as `scale` and K as `core`, and multiplies by d delta / d price.
        """
        nests = self.nests
        mu = nests.mu.copy()
        mu[:, WHOLE_MARKET] = np.exp(log_inside_odds)
        nest_share = nests.totals(share)
        within = share / nests.by_slot(nest_share)
        scale = share / nests.own_weight
        if nests.are_sparse:
            factors = nests.newton_factors(within, mu)
            return FactorisedJacobian(
                scale=scale, nest=nests.nest, mu=mu, factors=factors, nest_share=nest_share, price_slope=price_slope
            )
        matrix = nests.newton_matrix(within, mu)
        identity = np.broadcast_to(np.eye(mu.shape[1]), matrix.shape)
        inverse_matrix = solve_each(matrix, identity)
        core = mu[:, :, None] * inverse_matrix / nest_share[:, None, :]
        return LowRankJacobian.of_shares(scale, nests.nest, core, price_slope)


def _solve(nests: StackedNests, delta: Floats, start: Floats) -> Floats:
    """Each nest's ln r_g at these mean utilities."""

    def restrict(markets: Ints) -> Callable[[Floats], _NestResidual]:
        return partial(_NestResidual, nests.take(markets), delta[markets])

    log_nest_ratio, _ = newton.solve(partial(_NestResidual, nests, delta), start, restrict=restrict)
    return log_nest_ratio


class _NestResidual:
    """ln(sum of r_j over nest g) - ln r_g at a `trial` ln r_g, as `newton.solve` reads it."""

    def __init__(self, nests: StackedNests, delta: Floats, trial: Floats) -> None:
        self.nests = nests
        self.log_ratio = nests.log_ratio(delta, trial)
        self.log_total = nests.log_nest_ratio(self.log_ratio)
        # A nest whose mu is zero drops out of mean utility, so its ln r_g need not be solved for.
        has_mu = nests.mu != 0
        self.residual = np.where(has_mu, self.log_total - trial, 0)
        # Rounding error in the residual grows with the size of the logarithms, and with 1 / mu0.
        magnitude = (1 + np.abs(trial * has_mu).max(axis=1)) / nests.least_own_weight
        self.is_solved = np.abs(self.residual).max(axis=1) <= _TOLERANCE * magnitude

    @cached_property
    def error(self) -> Floats:
        return np.sqrt(np.vecdot(self.residual, self.residual))

    @unlocked_property
    def step(self) -> Floats:
        within = np.exp(self.log_ratio - self.nests.by_slot(self.log_total))
        # The nests before `FIRST_NEST` are not the model's own, and have no unknown.
        step = np.zeros(self.residual.shape)
        if self.nests.are_sparse:
            step[:, FIRST_NEST:] = self.nests.newton_factors(within, self.nests.mu).solve(self.residual)[:, FIRST_NEST:]
        else:
            matrix = self.nests.newton_matrix(within, self.nests.mu)
            step[:, FIRST_NEST:] = solve_each(matrix[:, FIRST_NEST:, FIRST_NEST:], self.residual[:, FIRST_NEST:])
        return step

    @property
    def is_last_step(self) -> Mask:
        step_length = np.sqrt(np.vecdot(self.step, self.step))
        return step_length + self.error < _LAST_STEP * self.nests.least_own_weight
