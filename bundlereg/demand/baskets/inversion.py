"""Basket utilities from basket shares, in the product-overlap nested logit.

With r = s / s_0, the unknowns are each basket's delta and each nest's pi, and

    r_b = sum over j of a_bj,    pi_j = sum over b of a_bj,    a_bj = (w_bj exp(delta_b))^(1/l_j) pi_j^(1 - 1/l_j).

Given pi, the first equation gives delta_b, so Newton's method runs on ln pi. The paper's own update holds the synergies
fixed, which multiplies an error in pi by the size of the basket. A basket of one product has a = r, so only the mixed
ones are iterated on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints, log_sum_by
from bundlereg.data.groups import Groups
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.errors import ConvergenceError

_TOLERANCE = 2e-14
_MOST_STEPS = 200
#: The work grows with the root of lambda. Utility maximisation ends at one, so no estimate beyond this is of use.
LARGEST_LAMBDA = 100.0


@dataclass(frozen=True)
class Split:
    """The mixed baskets at a trial ln pi. By entry: `part` is a_bj / r_b. By nest: `log_sum` is ln of the sum of
    a_bj.
    """

    log_odds: Floats
    log_part: Floats
    log_sum: Floats


class Inverse:
    """The inversion for one chunk of submarkets."""

    def __init__(self, baskets: Baskets) -> None:
        self.baskets = baskets
        self._is_mixed = baskets.sizes > 1
        self._mixed, entries = baskets.take(self._is_mixed)
        self._nest = baskets.nests.codes[entries]
        # Baskets of one product count towards their nest in full, after the mixed entries.
        self._every_nest = np.append(self._nest, baskets.nests.codes[baskets.first[~self._is_mixed]])

    def solve(self, log_ratio: Floats, nesting: Floats, start: Floats | None = None) -> Split:
        """`log_ratio` is by basket; `nesting` and `start` are by nest."""
        if nesting.max(initial=0) > 2 * LARGEST_LAMBDA:  # the room is for finite differences at that limit
            raise ConvergenceError(f"Basket utilities are not computed for a lambda far above {LARGEST_LAMBDA:g}.")
        baskets = self.baskets
        submarkets = self.baskets.nest_submarkets
        if start is None:
            start = log_sum_by(baskets.nests.codes, baskets.log_weight + log_ratio[baskets.basket], len(nesting))
        point = start
        step = np.zeros(len(start))
        best = np.full(submarkets.count, np.inf)
        length = np.ones(submarkets.count)
        for _ in range(_MOST_STEPS):
            split = self._split(point + length[submarkets.codes] * step, log_ratio, nesting)
            gap = split.log_sum - split.log_odds
            close = np.abs(gap) <= _TOLERANCE * (1 + np.abs(split.log_odds).max()) / min(nesting.min(), 1)
            if close.all():
                return split
            size = np.sqrt(submarkets.sum(gap**2))
            better = (size < best) | ~submarkets.any(~close)
            newton = self._solver(split, log_ratio, nesting)(gap[:, None], np.clip(np.abs(gap).max(), 1e-8, 1e-2))[:, 0]
            moves = better[submarkets.codes]
            point = np.where(moves, split.log_odds, point)
            step = np.where(moves, newton, step)
            best = np.where(better, size, best)
            length = np.where(better, 1, length / 2)
        raise ConvergenceError("No basket utilities reproduce the shares at these lambdas. Try values nearer to one.")

    def utilities(self, split: Split, log_ratio: Floats, nesting: Floats) -> Floats:
        """Each basket's delta, read off the entry that takes most of it."""
        baskets = self.baskets
        nest = self.baskets.nests.codes
        log_part = np.zeros(len(nest))
        log_part[self._is_mixed[baskets.basket]] = split.log_part
        each = nesting[nest] * (log_part + log_ratio[baskets.basket] - split.log_odds[nest]) + split.log_odds[nest]
        return baskets.total(np.exp(log_part) * (each - baskets.log_weight))

    def slopes(self, split: Split, log_ratio: Floats, nesting: Floats, parameter: Ints, count: int) -> Floats:
        """The derivative of each nest's ln pi in each of `count` lambdas. `parameter` says which a nest has."""
        from scipy import sparse

        mixed = self._mixed
        nest = self._nest
        part = np.exp(split.log_part)
        within = self._within(split, log_ratio)
        direct = -(split.log_part + log_ratio[self._is_mixed][mixed.basket] - split.log_odds[nest]) / nesting[nest]
        # Each basket's delta moves to keep its share, which takes some of the direct change back.
        taken_back = mixed.sparse(
            part * direct / mixed.total(part / nesting[nest])[mixed.basket], parameter[nest], count
        )
        own = sparse.coo_array((within * direct, (nest, parameter[nest])), (len(nesting), count))
        change = own - mixed.sparse(within / nesting[nest], nest, len(nesting)).T @ taken_back
        return self._solver(split, log_ratio, nesting)(change.toarray(), 1e-12)

    def _split(self, log_odds: Floats, log_ratio: Floats, nesting: Floats) -> Split:
        mixed = self._mixed
        basket = self._mixed.basket
        inverse = 1 / nesting[self._nest]
        target = log_ratio[self._is_mixed]
        base = (mixed.log_weight - log_odds[self._nest]) * inverse + log_odds[self._nest] - target[basket]
        # ln(sum of parts) is convex and rising in delta, so Newton's method descends to its root from any start.
        # Where a basket's lambdas are equal it is a straight line, and one step is exact.
        delta = -mixed.total(base) / np.maximum(mixed.total(inverse), 1e-300)
        for _ in range(_MOST_STEPS):
            log_part = base + inverse * delta[basket]
            excess = log_sum_by(basket, log_part, len(mixed))
            log_part -= excess[basket]
            if self._equal(nesting) or np.abs(excess).max(initial=0) < 1e-9:
                break
            delta -= excess / mixed.total(np.exp(log_part) * inverse)
        if not self._equal(nesting):
            log_part -= (inverse / mixed.total(np.exp(log_part) * inverse)[basket] - 1) * excess[basket]
        logs = np.append(log_part + target[basket], log_ratio[~self._is_mixed])
        return Split(log_odds, log_part, log_sum_by(self._every_nest, logs, len(log_odds)))

    def _equal(self, nesting: Floats) -> bool:
        return bool((nesting[self._nest] == nesting[self._nest[self._mixed.first]][self._mixed.basket]).all())

    def _within(self, split: Split, log_ratio: Floats) -> Floats:
        return np.exp(split.log_part + log_ratio[self._is_mixed][self._mixed.basket] - split.log_sum[self._nest])

    def _solver(self, split: Split, log_ratio: Floats, nesting: Floats) -> Callable[[Floats, float], Floats]:
        """Solves Newton's system to a relative error, by Chebyshev iteration.

        Scaled by lambda, its matrix is I - B with B sparse, and its eigenvalues lie between the lambdas and one.
        """
        from scipy import sparse

        mixed = self._mixed
        nest = self._nest
        count = len(nesting)
        part = np.exp(split.log_part)
        within = self._within(split, log_ratio)
        pull = part * (1 / nesting[nest] - 1) / mixed.total(part / nesting[nest])[mixed.basket]
        alone = np.maximum(1 - Groups(nest, count).sum(within), 0) * (1 - nesting)
        coupling = (
            mixed.sparse(within, nest, count).T @ mixed.sparse(pull, nest, count) + sparse.diags_array(alone)
        ).tocsr()
        low = min(float(nesting.min()), 1)
        high = max(float(nesting.max()), 1)
        centre = (high + low) / 2
        radius = max((high - low) / 2, 1e-30)
        rate = max((np.sqrt(high) - np.sqrt(low)) / (np.sqrt(high) + np.sqrt(low)), 1e-30)

        def solve(right: Floats, error: float) -> Floats:
            residual = nesting[:, None] * right
            solution = np.zeros(right.shape)
            move = residual / centre
            ratio = radius / centre
            for _ in range(1 + int(np.log(error * low / 2) / np.log(rate))):
                solution += move
                residual += coupling @ move - move
                following = 1 / (2 * centre / radius - ratio)
                move *= following * ratio
                move += 2 * following / radius * residual
                ratio = following
            return solution + move

        return solve
