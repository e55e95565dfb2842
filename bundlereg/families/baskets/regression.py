"""PONL's regression: Iaria and Wang (2022), equation 18.

A single unit of product j lies in nest j alone, so in each market

    ln(s_j / s_0) = x_j beta + (1 - lambda_j) ln((s_j / s_0) / pi_j) + xi_j,
    the synergies Gamma solve equation 16,
    the nest ratios pi solve equation 17.

Here x_j beta includes the paper's intercept and price term. `left_side` is the left side of the first line, and
`within_regressor` is the regressor of 1 - lambda_j, for which it solves the other two lines. With random coefficients
the first line gains a term h_j * variance for each, as in equation 49 and `regressors_with_tastes`.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.baskets import mixture
from bundlereg.demand.baskets.entries import Baskets
from bundlereg.demand.baskets.inversion import BasketInversion, NestSplit


def left_side(share: Floats, outside_share: Floats) -> Floats:
    """ln(s / s_0). It is minus infinity for a product never bought alone, whose row the regression leaves out."""
    with np.errstate(divide="ignore"):
        return np.log(share / outside_share)


def within_regressor(chunk: "BasketChunk", lambdas: Floats, start: Floats | None = None) -> tuple[Floats, NestSplit]:
    """ln((s_j / s_0) / pi_j) for each single unit, and the solution of equations 16 and 17 from the `start` ln pi."""
    split = chunk.inversion.solve(chunk.log_ratio, lambdas[chunk.lambda_of_nest], start)
    return _log_within(chunk, split), split


def regressors_with_tastes(
    chunk: "BasketChunk", lambdas: Floats, variances: Floats, start: NestSplit | None = None
) -> tuple[Floats, NestSplit]:
    """The regressors in the first line of equation 49, to second order, and the inversion behind them.

    Each single unit has a line: the regressor of 1 - lambda at the mean consumer's shares, and then each variance's h.
    """
    nesting = lambdas[chunk.lambda_of_nest]
    solution = mixture.second_order(chunk.inversion, chunk.log_ratio, chunk.x, nesting, variances, start)
    regressors = np.column_stack([_log_within(chunk, solution.split), solution.h[chunk.single]])
    return regressors, solution.split


def _log_within(chunk: "BasketChunk", split: NestSplit) -> Floats:
    """ln(s_j / s_0) - ln pi_j, the log share of a single unit within its nest. pi_j is as equation 17 sums it."""
    return split.log_ratio[chunk.single] - split.log_nest_sum[chunk.single_nest]


@dataclass(frozen=True)
class BasketChunk:
    """The observed baskets of some submarkets, which are inverted together."""

    inversion: BasketInversion
    #: By basket: its number among all baskets, its ln(s_b / s_0), and in columns its random attributes.
    numbers: Ints
    log_ratio: Floats
    x: Floats
    #: By nest: which of the lambdas it has.
    lambda_of_nest: Ints
    #: By single unit: its basket and its nest in the chunk, and its row in the table.
    single: Ints
    single_nest: Ints
    single_row: Ints


def in_chunks(baskets: Baskets, log_ratio: Floats, x: Floats, lambda_of_row: Ints) -> list[BasketChunk]:
    """All the observed baskets. `log_ratio` and `x` are by basket."""
    chunks = []
    for numbers in baskets.chunks():
        taken, _ = baskets.take(numbers)
        single = np.flatnonzero(taken.units == 1)
        single_entry = taken.first_entry[single]
        chunk = BasketChunk(
            inversion=BasketInversion(taken),
            numbers=numbers,
            log_ratio=log_ratio[numbers],
            x=x[numbers],
            lambda_of_nest=lambda_of_row[taken.nest_row],
            single=single,
            single_nest=taken.nests.codes[single_entry],
            single_row=taken.row[single_entry],
        )
        chunks.append(chunk)
    return chunks
