"""PONL's regression in the form that the estimators ask for: over all rows, with derivatives, and within limits.

The regression itself is in `regression.py`. Its *coefficients* are 1 - lambda for each lambda, and then the variances.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.demand.baskets import mixture
from bundlereg.demand.baskets.inversion import LARGEST_LAMBDA, NestSplit
from bundlereg.errors import ConvergenceError, IdentificationError, InvalidModelError, listing
from bundlereg.families.baskets.regression import BasketChunk, regressors_with_tastes, within_regressor
from bundlereg.families.countable import CountForm
from bundlereg.families.implicit import ImplicitTerms
from bundlereg.numerics.nonlinear.c2sls import ROUNDING, Terms
from bundlereg.numerics.nonlinear.counts import Inverted

#: The inversion slows down without bound as lambda nears zero, so a value below this counts as zero.
SMALLEST_LAMBDA = 0.01
#: The step of central differences, in units of a coefficient's scale. It is about the cube root of the terms' error.
DIFFERENCE_STEP = 1e-4
#: Stands in for the mean square of a random attribute that is zero throughout, so that its scale is finite.
SMALLEST_MEAN_SQUARE = 1e-300


def require_in_range(lambdas: Floats, names: Sequence[str]) -> None:
    """Refuse lambdas at which demand is not computed."""
    is_low = ~(lambdas >= SMALLEST_LAMBDA - ROUNDING)  # NaN counts as low
    is_high = lambdas > LARGEST_LAMBDA + ROUNDING

    def listed(chosen: Mask) -> str:
        return listing([f"{name} = {value:.3g}" for name, value, flag in zip(names, lambdas, chosen) if flag])

    if is_low.any():
        raise InvalidModelError(f"Demand needs each lambda to be at least {SMALLEST_LAMBDA}, but {listed(is_low)}.")
    if is_high.any():
        raise InvalidModelError(
            f"Demand is computed for a lambda up to {LARGEST_LAMBDA:g}, but {listed(is_high)}. Utility maximisation "
            "needs it to be at most 1: fit with `constrained=True`, or set it there with `fixed=`."
        )


class BasketTerms(ImplicitTerms):
    """`names` are those of the lambdas and then the variances. `left` and `lambda_of_row` are by row of the table.

    `x` has the random attributes of all the baskets, which the `chunks` divide among them. `advice` says what to do
    about some lambdas whose instruments are weak.
    """

    def __init__(
        self,
        names: Sequence[str],
        left: Floats,
        lambda_of_row: Ints,
        x: Floats,
        chunks: list[BasketChunk],
        advice: Callable[[Sequence[str]], str],
    ) -> None:
        self._advice = advice
        self.names = names
        self.left = left
        self.lambda_of_row = lambda_of_row
        self.chunks = chunks
        self.basket_count, self.variance_count = x.shape
        self.lambda_count = len(names) - self.variance_count

        is_lambda = np.arange(len(names)) < self.lambda_count
        self.neutral = np.where(is_lambda, 1.0, 0.0)
        self.sign = np.where(is_lambda, -1.0, 1.0)
        self.ceiling = np.where(is_lambda, 1 - SMALLEST_LAMBDA, np.inf)
        self.runaway_limit = np.where(is_lambda, 1 - LARGEST_LAMBDA, -np.inf)
        # A variance moves utility in proportion to the square of its attribute.
        mean_square = np.maximum(np.mean(x**2, axis=0), SMALLEST_MEAN_SQUARE)
        self.scale = np.append(np.ones(self.lambda_count), 1 / mean_square)

    def path(self) -> "TermsPath":
        return TermsPath(self)

    def logit_log_within(self) -> Floats:
        """By row: the regressor of 1 - lambda where all lambdas are one and all variances zero."""
        return self.path()(np.zeros(len(self.names))).values[:, 0]

    def utilities(self, lambdas: Floats, variances: Floats, tastes: Floats, probabilities: Floats) -> Floats:
        """Each basket's delta. It reproduces the shares exactly, for consumer types with the given `tastes`.

        A negative variance has no such types, so then delta is that of the second-order expansion.
        """
        delta = np.empty(self.basket_count)
        for chunk in self.chunks:
            if not variances.any():
                _, split = within_regressor(chunk, lambdas)
                delta[chunk.numbers] = split.utilities()
            elif (variances >= 0).all():
                nesting = lambdas[chunk.lambda_of_nest]
                delta[chunk.numbers] = mixture.exact_utilities(
                    chunk.inversion, chunk.log_ratio, chunk.attributes, nesting, tastes, probabilities
                )
            else:
                _, split = regressors_with_tastes(chunk, lambdas, variances)
                delta[chunk.numbers] = split.utilities()
        return delta

    def require_estimable(self, start: Floats, free: Mask, used: Mask) -> None:
        lambda_names = self.names[: self.lambda_count]
        require_in_range(start[: self.lambda_count], lambda_names)
        in_regression = self.lambda_of_row[used]
        unseen = [name for k, name in enumerate(lambda_names) if free[k] and k not in in_regression]
        if unseen:
            raise IdentificationError(
                f"No product of {listing(unseen)} was ever bought alone. Pool it with others, or use `fixed=`."
            )

    def explain_beyond_ceiling(self, beyond: Mask) -> str:
        names = np.array(self.names)[beyond]
        return (
            f"The estimate of {listing(names)} falls to zero or below, where the model "
            f"has no shares, and `constrained=True` would stop it at {SMALLEST_LAMBDA}. Its instruments may be weak. "
            f"{self._advice(names.tolist())}"
        )

    def explain_runaway(self, ran_away: Mask) -> str:
        names = np.array(self.names)[ran_away]
        return (
            f"{listing(names)} ran away, and the search was stopped at {LARGEST_LAMBDA:g}, so these are no estimates. "
            "The instruments hardly move the shares within nests, as when few trips buy several units. "
            f"{self._advice(names.tolist())}"
        )

    def count_form(self, share: Floats) -> CountForm:
        """The model without random coefficients, for count moments. `share` is that of each row's single unit."""
        sold = share > 0
        has_lambda = np.eye(self.lambda_count)[self.lambda_of_row]  # by row and lambda
        # 1 / s^j = s_j|j / s_j.
        inverse_nest_share = np.zeros(len(share))
        inverse_nest_share[sold] = np.exp(self.logit_log_within()[sold]) / share[sold]
        finite_left = np.where(sold, self.left, 0)
        return CountForm(
            invert=partial(_single_unit_utilities, self.path(), finite_left, has_lambda),
            neutral=self.neutral,
            inverse_shares=has_lambda * inverse_nest_share[:, None],
            to_nests=-np.eye(self.lambda_count),
        )


def _single_unit_utilities(path: "TermsPath", left: Floats, has_lambda: Floats, lambdas: Floats) -> Inverted:
    """Iaria and Wang (2022), equation 10, solved for delta_j = ln(s_j / s_0) - (1 - lambda_j) ln s_j|j.

    A product's own log share has the weight lambda_j in it.
    """
    if lambdas.min() < SMALLEST_LAMBDA - ROUNDING or lambdas.max() > LARGEST_LAMBDA:
        raise ConvergenceError(f"Demand needs each lambda to be from {SMALLEST_LAMBDA} to {LARGEST_LAMBDA:g}.")
    coefficients = 1 - lambdas
    terms = path(coefficients)
    regressors = terms.dense()
    return Inverted(
        delta=left - regressors @ coefficients,
        slopes=regressors + terms.fit_slopes(coefficients),
        own=has_lambda @ lambdas,
        own_slopes=has_lambda,
    )


@dataclass(frozen=True)
class NestRatioTangent:
    """A chunk's ln pi at some `lambdas`, with its derivatives there by nest and lambda."""

    lambdas: Floats
    log_nest_ratio: Floats
    slopes: Floats

    def predict(self, lambdas: Floats) -> Floats:
        return self.log_nest_ratio + self.slopes @ (lambdas - self.lambdas)


class TermsPath:
    """The regressors and their derivatives along one search. Each inversion starts from what the last one predicts."""

    def __init__(self, terms: BasketTerms) -> None:
        self.terms = terms
        self._tangents: dict[int, NestRatioTangent] = {}

    def __call__(self, coefficients: Floats) -> Terms:
        terms = self.terms
        row_count = len(terms.lambda_of_row)
        # A row has one regressor for its own lambda, and one for each variance. All are zero if it sold no single unit.
        values = np.zeros((row_count, 1 + terms.variance_count))
        slopes = np.zeros((*values.shape, len(coefficients)))
        for number, chunk in enumerate(terms.chunks):
            if terms.variance_count:
                chunk_values, chunk_slopes = self._with_tastes(chunk, coefficients)
            else:
                chunk_values, chunk_slopes = self._without_tastes(number, chunk, 1 - coefficients)
            values[chunk.single_row] = chunk_values
            slopes[chunk.single_row] = chunk_slopes
        variance_columns = np.tile(np.arange(terms.lambda_count, len(coefficients)), (row_count, 1))
        column = np.column_stack([terms.lambda_of_row, variance_columns])
        return Terms(values=values, column=column, slopes=slopes)

    def _without_tastes(self, number: int, chunk: BasketChunk, lambdas: Floats) -> tuple[Floats, Floats]:
        """The regressor holds -ln pi and its coefficient holds -lambda, so its derivative is d ln pi / d lambda."""
        tangent = self._tangents.get(number)
        start = None if tangent is None else tangent.predict(lambdas)
        log_within, split = within_regressor(chunk, lambdas, start)
        slopes = split.nest_ratio_slopes(chunk.lambda_of_nest, len(lambdas))
        self._tangents[number] = NestRatioTangent(lambdas, split.log_nest_ratio, slopes)
        return log_within[:, None], slopes[chunk.single_nest, None, :]

    def _with_tastes(self, chunk: BasketChunk, coefficients: Floats) -> tuple[Floats, Floats]:
        """The derivatives are central differences, as Iaria and Wang (2022), Appendix B.1, suggest for those of psi."""
        lambda_count = self.terms.lambda_count

        def regressors(point: Floats, start: NestSplit | None) -> tuple[Floats, NestSplit]:
            return regressors_with_tastes(chunk, 1 - point[:lambda_count], point[lambda_count:], start)

        values, split = regressors(coefficients, None)
        slopes = np.empty((*values.shape, len(coefficients)))
        for k, direction in enumerate(np.eye(len(coefficients))):
            step = DIFFERENCE_STEP * self.terms.scale[k]
            above, _ = regressors(coefficients + step * direction, split)
            below, _ = regressors(coefficients - step * direction, split)
            slopes[:, :, k] = (above - below) / (2 * step)
        return values, slopes
