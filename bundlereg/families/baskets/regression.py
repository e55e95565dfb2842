"""PONL's regression: Iaria and Wang (2022), equation 18.

A single unit of product j lies in nest j alone, so in each market

    ln(s_j / s_0) = x_j beta + (1 - lambda_j) ln((s_j / s_0) / pi_j) + xi_j,
    the synergies Gamma solve equation 16,
    the nest ratios pi solve equation 17.

Here x_j beta includes the paper's intercept and price term. `left_side` is the left side of the first line, and
`within_regressor` is the regressor of 1 - lambda_j, for which it solves the other two lines. With random coefficients
the first line gains a term h_j * variance for each, as in equation 49 and `regressors_with_tastes`.

This file only makes the columns. `share_terms.TermsPath` gathers them over all markets, with their derivatives, and
`numerics/nonlinear/c2sls.py` runs the regression.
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
    """ln((s_j / s_0) / pi_j) for each single unit, and the solution of equations 16 and 17 that gives pi.

    `start` is a guess of ln pi, by nest.
    """
    nesting = lambdas[chunk.lambda_of_nest]
    split = chunk.inversion.solve(chunk.log_ratio, nesting, start)
    return _log_within(chunk, split), split


def regressors_with_tastes(
    chunk: "BasketChunk", lambdas: Floats, variances: Floats, start: NestSplit | None = None
) -> tuple[Floats, NestSplit]:
    """The regressors in the first line of equation 49, to second order, and the inversion behind them.

    The array has a row for each single unit. Its first column is the regressor of 1 - lambda, at the shares of the
    *mean consumer*, who has the mean coefficients. The other columns are each variance's h.
    """
    nesting = lambdas[chunk.lambda_of_nest]
    solution = mixture.second_order(chunk.inversion, chunk.log_ratio, chunk.attributes, nesting, variances, start)
    regressors = np.column_stack([_log_within(chunk, solution.split), solution.h[chunk.single]])
    return regressors, solution.split


def _log_within(chunk: "BasketChunk", split: NestSplit) -> Floats:
    """ln(s_j / s_0) - ln pi_j, the log share of a single unit within its nest."""
    log_ratio = split.log_ratio[chunk.single]
    log_nest_ratio = split.log_nest_sum[chunk.single_nest]  # the right side of equation 17, so ln pi at a solution
    return log_ratio - log_nest_ratio


@dataclass(frozen=True)
class BasketChunk:
    """The observed baskets of some submarkets, which are inverted together."""

    inversion: BasketInversion
    #: By basket: its number among all baskets, its ln(s_b / s_0), and in columns its attributes that have random
    #: coefficients.
    numbers: Ints
    log_ratio: Floats
    attributes: Floats
    #: By nest: which of the lambdas it has.
    lambda_of_nest: Ints
    #: By single unit: its basket and its nest in the chunk, and its row in the table.
    single: Ints
    single_nest: Ints
    single_row: Ints


def in_chunks(baskets: Baskets, log_ratio: Floats, attributes: Floats, lambda_of_row: Ints) -> list[BasketChunk]:
    """All the observed baskets. `log_ratio` and `attributes` are by basket."""
    chunks = []
    for numbers in baskets.chunks():
        taken, _ = baskets.take(numbers)
        single = np.flatnonzero(taken.units == 1)
        single_entry = taken.first_entry[single]
        chunk = BasketChunk(
            inversion=BasketInversion(taken),
            numbers=numbers,
            log_ratio=log_ratio[numbers],
            attributes=attributes[numbers],
            lambda_of_nest=lambda_of_row[taken.nest_row],
            single=single,
            single_nest=taken.nests.codes[single_entry],
            single_row=taken.row[single_entry],
        )
        chunks.append(chunk)
    return chunks
