"""Nest ratios and basket utilities from basket shares: Iaria and Wang (2022), equations 16 and 17.

Write r_b = s_b / s_0 for a basket's observed ratio, pi_j = s^j / s_0 for a nest's, and

    a_bj = s_b|j * pi_j = (omega_bj exp(delta_b))^(1 / lambda_j) * pi_j^(1 - 1 / lambda_j)

for the part of r_b that is bought through nest j. Given lambda, the unknown delta and pi solve

    r_b  = sum over j of a_bj    (equation 16),
    pi_j = sum over b of a_bj    (equation 17).

The paper writes both in the synergy Gamma_b. To get from its form to this one, put in

    delta_b = Gamma_b + sum over the basket's units k of (lambda_k ln r_k + (1 - lambda_k) ln pi_k),

which absorbs its products over units. Then exponentiate equation 16. Raise equation 17 to the power 1 / lambda_j, and
multiply it by pi_j^(1 - 1 / lambda_j). We take delta_b as the unknown because, with Gamma_b held fixed, an error in pi
would enter once for each unit of the basket.

Given pi, equation 16 fixes each delta_b on its own (Lemma 1). Newton's method then solves equation 17 for ln pi in each
submarket. A basket of one product has a_bj = r_b whatever pi is, so only the *mixed* baskets, which have several
products, need any work. `_divide_baskets` solves equation 16, `_evaluate` sums the right side of equation 17, and
`NestSplit.utilities` reads off delta. An *entry* is a pair (b, j) of a basket and one of its nests.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, log_sum_by, sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.baskets import chebyshev
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.baskets.padding import padded, unpadded
from bundlereg.errors import ConvergenceError
from bundlereg.iteration import newton

#: The work grows as the square root of lambda. Utility maximisation ends at one, so no estimate beyond this is of use.
LARGEST_LAMBDA = 100.0
#: The inversion itself goes further, to leave room for finite differences at that limit.
LARGEST_INVERTED_LAMBDA = 2 * LARGEST_LAMBDA
#: The relative tolerance on equation 17: about a hundred times the precision of a double.
NEST_TOLERANCE = 2e-14
#: The tolerance on equation 16, in logs. One more Newton step follows, which squares the error.
BASKET_TOLERANCE = 1e-9
#: An ample cap on the steps for equation 16.
MOST_BASKET_STEPS = 200
#: A Newton step need be no more exact than the residual is small. Its relative error is kept within these limits.
FINEST_STEP_ERROR = 1e-8
ROUGHEST_STEP_ERROR = 1e-2
#: The relative error of the derivatives in lambda. Standard errors use them, so it is close to rounding.
SLOPE_ERROR = 1e-12


class BasketInversion:
    """The inversion for the baskets of some submarkets. It holds what does not depend on the shares or on lambda."""

    def __init__(self, baskets: Baskets) -> None:
        self.baskets = baskets
        self.is_mixed = baskets.sizes > 1
        self.mixed, mixed_entries = baskets.take(self.is_mixed)
        #: The nest of each entry of the mixed baskets.
        self.mixed_nest = baskets.nests.codes[mixed_entries]
        unmixed_nest = baskets.nests.codes[baskets.first_entry[~self.is_mixed]]
        self._mixed_then_unmixed_nest = np.append(self.mixed_nest, unmixed_nest)

    def solve(self, log_ratio: Floats, nesting: Floats, start: Floats | None = None) -> "NestSplit":
        """Solve equations 16 and 17. `log_ratio` is by basket. `nesting` (lambda) and `start` (ln pi) are by nest."""
        if nesting.max(initial=0) > LARGEST_INVERTED_LAMBDA:
            raise ConvergenceError(f"Basket utilities are not computed for a lambda far above {LARGEST_LAMBDA:g}.")
        baskets = self.baskets
        if start is None:
            # The paper's start (Appendix C.1, step 0.1) is pi_j = sum over b of omega_bj r_b, exact at lambda = 1.
            start = log_sum_by(baskets.nests.codes, baskets.log_weight + log_ratio[baskets.basket], len(nesting))
        evaluate = partial(self._evaluate, log_ratio, nesting)
        solution, last = newton.solve(evaluate, padded(start, baskets.nest_submarkets))
        if np.isnan(solution).any():
            raise ConvergenceError(
                "No basket utilities reproduce the shares at these lambdas. Try values nearer to one."
            )
        return last.split

    def _evaluate(self, log_ratio: Floats, nesting: Floats, trial: Floats) -> "NestEquations":
        """Both equations at a `trial` ln pi, which is by submarket and nest."""
        log_nest_ratio = unpadded(trial, self.baskets.nest_submarkets)
        mixed_log_ratio = log_ratio[self.is_mixed][self.mixed.basket]
        log_part = self._divide_baskets(mixed_log_ratio, nesting[self.mixed_nest], log_nest_ratio[self.mixed_nest])
        mixed_log_a = log_part + mixed_log_ratio
        # The right side of equation 17.
        log_a = np.append(mixed_log_a, log_ratio[~self.is_mixed])
        log_nest_sum = log_sum_by(self._mixed_then_unmixed_nest, log_a, len(nesting))
        split = NestSplit(
            inversion=self,
            log_ratio=log_ratio,
            nesting=nesting,
            log_nest_ratio=log_nest_ratio,
            log_nest_sum=log_nest_sum,
            log_part=log_part,
            log_a=mixed_log_a,
        )
        return NestEquations(split)

    def _divide_baskets(self, log_ratio: Floats, nesting: Floats, log_nest_ratio: Floats) -> Floats:
        """Solve equation 16 for ln(a_bj / r_b), each entry's part of its basket. All arrays are by mixed entry.

        By the definition of a_bj, that log is linear in delta_b:

            ln(a_bj / r_b) = (ln omega_bj - ln pi_j) / lambda_j + ln pi_j - ln r_b  +  delta_b / lambda_j.

        Equation 16 says that a basket's parts add up to one. The log of their sum is the `residual`. It is convex and
        rising in delta_b, so Newton's method reaches its zero from any start.
        """
        mixed = self.mixed
        basket = mixed.basket
        slope = 1 / nesting
        intercept = (mixed.log_weight - log_nest_ratio) * slope + log_nest_ratio - log_ratio
        # If a basket's lambdas are equal, delta_b moves all its parts in proportion, and rescaling them is exact.
        rescaling_is_exact = (nesting == nesting[mixed.first_entry][basket]).all()

        delta = -mixed.total(intercept) / mixed.total(slope)  # at this start the logs of the parts add up to zero
        for _ in range(MOST_BASKET_STEPS):
            log_part = intercept + slope * delta[basket]
            residual = log_sum_by(basket, log_part, len(mixed))
            log_part -= residual[basket]  # rescaled to add up to one
            if rescaling_is_exact:
                return log_part
            residual_slope = mixed.total(np.exp(log_part) * slope)
            step = -residual / residual_slope
            if np.abs(residual).max() < BASKET_TOLERANCE:
                break
            delta += step
        # Undo the rescaling, and take the last Newton step instead.
        return log_part + (residual[basket] + slope * step[basket])


@dataclass(frozen=True)
class NestSplit:
    """How the baskets' shares divide among their nests at some pi. Equation 16 holds, and at a solution 17 does too."""

    inversion: BasketInversion
    #: By basket: ln r_b.
    log_ratio: Floats
    #: By nest: lambda_j, ln pi_j, and the log of the sum over b of a_bj.
    nesting: Floats
    log_nest_ratio: Floats
    log_nest_sum: Floats
    #: By entry of the mixed baskets: ln(a_bj / r_b), and ln a_bj.
    log_part: Floats
    log_a: Floats

    def utilities(self) -> Floats:
        """Each basket's mean utility. The definition of a_bj gives, for each of its nests,

            delta_b = lambda_j ln(a_bj / pi_j) + ln pi_j - ln omega_bj.

        These agree but for rounding. Their mean is weighted by a_bj / r_b, because a tiny part is the least exact.
        """
        baskets = self.inversion.baskets
        nest = baskets.nests.codes
        log_part = np.zeros(len(nest))
        log_part[self.inversion.is_mixed[baskets.basket]] = self.log_part
        log_nest_ratio = self.log_nest_ratio[nest]
        log_within = log_part + self.log_ratio[baskets.basket] - log_nest_ratio
        delta_by_entry = self.nesting[nest] * log_within + log_nest_ratio - baskets.log_weight
        return baskets.total(np.exp(log_part) * delta_by_entry)

    def nest_ratio_slopes(self, lambda_of_nest: Ints, lambda_count: int) -> Floats:
        """d ln pi / d lambda at a solution, by nest and parameter. Nest j has the parameter `lambda_of_nest[j]`.

        At given delta and pi, d ln a_bj / d lambda_j = -ln(a_bj / pi_j) / lambda_j. Then delta_b moves to keep
        equation 16, and ln pi moves to undo what both do to equation 17.
        """
        from scipy import sparse

        mixed = self.inversion.mixed
        nest = self.inversion.mixed_nest
        nest_count = len(self.nesting)
        nesting = self.nesting[nest]
        parameter = lambda_of_nest[nest]
        part = np.exp(self.log_part)
        within = self._within()

        log_a_slope = -(self.log_a - self.log_nest_ratio[nest]) / nesting
        delta_slope = -part * log_a_slope / mixed.total(part / nesting)[mixed.basket]
        delta_slopes = mixed.sparse(delta_slope, parameter, lambda_count)

        direct = sparse.coo_array((within * log_a_slope, (nest, parameter)), (nest_count, lambda_count))
        through_delta = mixed.sparse(within / nesting, nest, nest_count).T @ delta_slopes
        return self.offsetting_change((direct + through_delta).toarray(), SLOPE_ERROR)

    def offsetting_change(self, residuals: Floats, relative_error: float) -> Floats:
        """The change in ln pi that removes each column of `residuals` from equation 17 in logs, to first order.

        Minus that equation's Jacobian, with row j multiplied by lambda_j, is I - B for the sparse B of `_coupling`.
        Its eigenvalues lie between the lambdas and one, which is all that Chebyshev's iteration needs to know.
        """
        return chebyshev.solve(
            self._coupling(),
            self.nesting[:, None] * residuals,
            lowest=min(float(self.nesting.min()), 1),
            highest=max(float(self.nesting.max()), 1),
            relative_error=relative_error,
        )

    def _coupling(self) -> Any:
        """The sparse matrix of nests by nests

            B_jk = sum over mixed b of s_b|j * (d delta_b / d ln pi_k) + [j = k] (1 - lambda_j) u_j,

        where u_j is the share within nest j of its baskets of one product, and delta_b moves to keep equation 16.
        """
        from scipy import sparse

        mixed = self.inversion.mixed
        nest = self.inversion.mixed_nest
        nest_count = len(self.nesting)
        nesting = self.nesting[nest]
        part = np.exp(self.log_part)
        within = self._within()
        delta_slope = part * (1 / nesting - 1) / mixed.total(part / nesting)[mixed.basket]
        through_delta = mixed.sparse(within, nest, nest_count).T @ mixed.sparse(delta_slope, nest, nest_count)
        unmixed_within = np.maximum(1 - sum_by(nest, within, nest_count), 0)
        return (through_delta + sparse.diags_array((1 - self.nesting) * unmixed_within)).tocsr()

    def _within(self) -> Floats:
        """s_b|j, by entry of the mixed baskets."""
        return np.exp(self.log_a - self.log_nest_sum[self.inversion.mixed_nest])


@dataclass(frozen=True)
class NestEquations:
    """Equation 17 in logs at a trial pi, in the form that `newton.solve` reads. Each submarket is one system."""

    split: NestSplit

    @cached_property
    def residual(self) -> Floats:
        """By nest."""
        return self.split.log_nest_sum - self.split.log_nest_ratio

    @property
    def error(self) -> Floats:
        return np.sqrt(self._submarkets.sum(self.residual**2))

    @property
    def is_solved(self) -> Mask:
        # Rounding in the residual grows with the size of ln pi, and with 1 / lambda.
        magnitude = 1 + np.abs(self.split.log_nest_ratio).max()
        tolerance = NEST_TOLERANCE * magnitude / min(self.split.nesting.min(), 1)
        holds = np.abs(self.residual) <= tolerance
        return ~self._submarkets.any(~holds)

    @cached_property
    def step(self) -> Floats:
        relative_error = np.clip(np.abs(self.residual).max(), FINEST_STEP_ERROR, ROUGHEST_STEP_ERROR)
        step = self.split.offsetting_change(self.residual[:, None], relative_error)[:, 0]
        return padded(step, self._submarkets)

    @property
    def is_last_step(self) -> Mask:
        """Never, because the caller needs the split at the solution itself."""
        return np.zeros(self._submarkets.count, bool)

    @property
    def _submarkets(self) -> Groups:
        return self.split.inversion.baskets.nest_submarkets
