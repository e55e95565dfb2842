"""PONL's share terms and utilities at given parameters, chunk by chunk."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.baskets.inversion import LARGEST_LAMBDA, Inverse, Split
from bundlereg.demand.baskets.mixture import Mixture
from bundlereg.errors import ConvergenceError, IdentificationError, InvalidModelError, listing
from bundlereg.families.countable import CountForm
from bundlereg.families.implicit import ImplicitTerms
from bundlereg.numerics.nonlinear.c2sls import Terms
from bundlereg.numerics.nonlinear.counts import Inverted

#: The inversion slows down without bound as lambda nears zero, so a value below this counts as zero.
SMALLEST_LAMBDA = 0.01
_STEP = 1e-4


def require_in_range(nesting: Floats, names: Sequence[str]) -> None:
    if low := [f"{name} = {value:.3g}" for name, value in zip(names, nesting) if not value >= SMALLEST_LAMBDA - 1e-9]:
        raise InvalidModelError(f"Demand needs each lambda to be at least {SMALLEST_LAMBDA}, but {listing(low)}.")
    if high := [f"{name} = {value:.3g}" for name, value in zip(names, nesting) if value > LARGEST_LAMBDA + 1e-9]:
        raise InvalidModelError(
            f"Demand is computed for a lambda up to {LARGEST_LAMBDA:g}, but {listing(high)}. Utility maximisation "
            "needs it to be at most 1: fit with `constrained=True`, or set it there with `fixed=`."
        )


@dataclass(frozen=True)
class Piece:
    """Some submarkets' baskets, with their `numbers` among all, and the `single` ones of one unit with their nests."""

    numbers: Ints
    mixture: Mixture
    single: Ints
    single_nest: Ints


class BasketTerms(ImplicitTerms):
    """Maps the coefficients (1 - lambda, then the variances) to the regressors of equations 18 and 49, by row.

    `parameter` is each row's lambda, one of `count`; `x` are the baskets' random attributes.
    """

    def __init__(
        self, names: Sequence[str], left: Floats, baskets: Baskets, log_ratio: Floats, x: Floats, parameter: Ints
    ) -> None:
        self.names = names
        self.left = left
        self.parameter = parameter
        self.x = x
        self.pieces = []
        self.count = len(names) - x.shape[1]
        is_lambda = np.arange(len(names)) < self.count
        self.neutral = 1.0 * is_lambda
        self.sign = np.where(is_lambda, -1, 1)
        self.ceiling = np.where(is_lambda, 1 - SMALLEST_LAMBDA, np.inf)
        self.horizon = np.where(is_lambda, 1 - LARGEST_LAMBDA, -np.inf)
        self.scale = np.append(np.ones(self.count), 1 / np.maximum(np.mean(x**2, axis=0), 1e-300))
        for numbers, part, _ in baskets.chunks():
            single = np.flatnonzero(part.total(part.count) == 1)
            mixture = Mixture(Inverse(part), log_ratio[numbers], x[numbers])
            self.pieces.append(Piece(numbers, mixture, single, part.nests.codes[part.starts[single]]))

    def require_estimable(self, start: Floats, free: Mask, used: Mask) -> None:
        lambdas = self.names[: self.count]
        require_in_range(start[: self.count], lambdas)
        if unseen := [name for k, name in enumerate(lambdas) if free[k] and k not in self.parameter[used]]:
            raise IdentificationError(
                f"No product of {listing(unseen)} was ever bought alone. Pool it with others, or use `fixed=`."
            )

    def explain_escape(self, escaped: Mask) -> str:
        return (
            f"The estimate of {listing(np.array(self.names)[escaped])} falls to zero or below, where the model "
            f"has no shares. Its instruments may be weak. Fit with `constrained=True`, or set it, as in "
            f"`fixed={{{self.names[int(escaped.argmax())]!r}: 0.9}}`."
        )

    def explain_runaway(self, ran_away: Mask) -> str:
        names = np.array(self.names)[ran_away]
        return (
            f"{listing(names)} ran away, and the search was stopped at {LARGEST_LAMBDA:g}, so these are no estimates. "
            "The instruments hardly move the shares within nests, as when few trips buy several units. Use stronger "
            f"instruments, or set it, as in `fixed={{{str(names[0])!r}: 0.9}}`."
        )

    def count_form(self, share: Floats) -> CountForm:
        """Without random coefficients. `share` is that of each row's single unit."""
        sold = share > 0
        member = np.eye(self.count)[self.parameter]
        inverse = np.where(sold, np.exp(self.path()(np.zeros(self.count)).values[:, 0]) / np.where(sold, share, 1), 0)
        invert = partial(self._inverted, self.path(), np.where(sold, self.left, 0), member)
        return CountForm(invert, self.neutral, member * inverse[:, None], -np.eye(self.count))

    def _inverted(self, path: "Path", left: Floats, member: Floats, nesting: Floats) -> Inverted:
        if nesting.min() < SMALLEST_LAMBDA - 1e-9 or nesting.max() > LARGEST_LAMBDA:
            raise ConvergenceError(f"Demand needs each lambda to be from {SMALLEST_LAMBDA} to {LARGEST_LAMBDA:g}.")
        terms = path(1 - nesting)
        dense = terms.dense()
        return Inverted(left - dense @ (1 - nesting), dense + terms.drift(1 - nesting), member @ nesting, member)

    def path(self) -> "Path":
        return Path(self)

    def utilities(self, nesting: Floats, variance: Floats, tastes: Floats, chances: Floats) -> Floats:
        """Each basket's delta. With a positive variance it is exact, for consumers with the given `tastes`."""
        delta = np.empty(len(self.x))
        for piece in self.pieces:
            mixture = piece.mixture
            inverse = piece.mixture.inverse
            own = nesting[self.parameter[inverse.baskets.nest_row]]
            if (variance >= 0).all() and variance.any():
                delta[piece.numbers] = mixture.exact(own, tastes, chances)
                continue
            log_ratio = mixture.second_order(own, variance)[0] if variance.any() else mixture.log_ratio
            delta[piece.numbers] = inverse.utilities(inverse.solve(log_ratio, own), log_ratio, own)
        return delta


class Path:
    """The terms along a sequence of nearby coefficients. Each inversion starts from the last one's prediction."""

    def __init__(self, terms: BasketTerms) -> None:
        self.terms = terms
        self._last: dict[int, tuple[Floats, Floats, Floats]] = {}

    def __call__(self, own: Floats) -> Terms:
        terms = self.terms
        random = self.terms.x.shape[1]
        values = np.zeros((len(terms.parameter), 1 + random))
        slopes = np.zeros((*values.shape, len(own)))
        for number, piece in enumerate(terms.pieces):
            rows = piece.mixture.inverse.baskets.nest_row[piece.single_nest]
            values[rows], slopes[rows] = self._mixed(piece, own) if random else self._plain(number, piece, own)
        column = np.column_stack([terms.parameter, *(np.full(len(values), terms.count + k) for k in range(random))])
        return Terms(values, column, slopes)

    def _plain(self, number: int, piece: Piece, own: Floats) -> tuple[Floats, Floats]:
        inverse = piece.mixture.inverse
        log_ratio = piece.mixture.log_ratio
        parameter = self.terms.parameter[inverse.baskets.nest_row]
        start = None
        if number in self._last:
            before, log_odds, slopes = self._last[number]
            start = log_odds - slopes @ (own - before)
        split = inverse.solve(log_ratio, 1 - own[parameter], start)
        slopes = inverse.slopes(split, log_ratio, 1 - own[parameter], parameter, len(own))
        self._last[number] = own, split.log_odds, slopes
        return self._within(piece, log_ratio, split)[:, None], slopes[piece.single_nest, None, :]

    def _mixed(self, piece: Piece, own: Floats) -> tuple[Floats, Floats]:
        """With random coefficients the derivatives are central differences, as Appendix B.1 suggests."""
        parameter = self.terms.parameter[piece.mixture.inverse.baskets.nest_row]

        def at(point: Floats, near: tuple[Floats, Split] | None = None) -> tuple[Floats, tuple[Floats, Split]]:
            log_ratio, split, h = piece.mixture.second_order(1 - point[parameter], point[self.terms.count :], near)
            return np.column_stack([self._within(piece, log_ratio, split), h[piece.single]]), (log_ratio, split)

        values, centre = at(own)
        steps = np.diag(_STEP * self.terms.scale)
        return values, np.stack(
            [(at(own + step, centre)[0] - at(own - step, centre)[0]) / (2 * step.sum()) for step in steps], axis=2
        )

    @staticmethod
    def _within(piece: Piece, log_ratio: Floats, split: Split) -> Floats:
        """ln(r_j / pi_j): the log share of a single unit within its nest."""
        return log_ratio[piece.single] - split.log_sum[piece.single_nest]
