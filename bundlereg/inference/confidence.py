"""Confidence intervals from standard errors or from draws, and the check of their level."""

import math
from numbers import Real

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, IdentificationWarning, plain
from bundlereg.notes import Notes
from bundlereg.numerics.sampling.spread import percentiles

#: Intervals are at 95% unless a call says otherwise.
ALPHA = 0.05
#: An interval that misses more often than it covers is hardly ever meant: the level was probably given for `alpha`.
_LARGEST_USUAL_ALPHA = 0.5


def require_level(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise DataError(f"`alpha` must lie between 0 and 1, as 0.05 does for a 95% interval, not {plain(alpha)!r}.")
    if alpha > _LARGEST_USUAL_ALPHA:
        Notes().warn(
            "large-alpha",
            f"`alpha={alpha:g}` asks for a {100 * (1 - alpha):g}% interval. For the opposite, pass {1 - alpha:g}.",
        )


def critical_value(alpha: float, df: int | None = None) -> float:
    """The 1 - alpha / 2 quantile of the t distribution or, without `df`, of the normal."""
    from scipy import special

    if df is None:
        return float(special.ndtri(1 - alpha / 2))
    return float(special.stdtrit(df, 1 - alpha / 2))


def p_values(statistics: pd.Series, df: int | None) -> pd.Series:
    """Two-sided, under the t distribution or, without `df`, the normal."""
    from scipy import special

    below = -statistics.abs().to_numpy()
    return pd.Series(2 * (special.ndtr(below) if df is None else special.stdtr(df, below)), statistics.index)


def fewest_draws(alpha: float) -> int:
    """With fewer draws, even the least and the greatest make a percentile interval of a level below 1 - alpha."""
    return math.ceil(round(2 / alpha, 6)) - 1


def normal_intervals(centre: pd.Series, errors: pd.Series, alpha: float, df: int | None = None) -> pd.DataFrame:
    """The centre less and plus the critical value times the standard `errors`, in columns 0 and 1."""
    half_width = critical_value(alpha, df) * errors
    return pd.DataFrame({0: centre - half_width, 1: centre + half_width})


def percentile_frame(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A percentile interval for each column of `draws`, from the draws in which it is known, in columns 0 and 1."""
    # Draws that are too few for a 95% interval had their warning when they were made.
    if fewest_draws(ALPHA) <= len(draws) < fewest_draws(alpha):
        Notes().warn(
            "few-draws",
            f"A {100 * (1 - alpha):g}% percentile interval needs {fewest_draws(alpha):,} draws, and there are "
            f"{len(draws):,}, so it is too short. Ask for more with `reps=`.",
            IdentificationWarning,
        )
    ends = np.full((draws.shape[1], 2), np.nan)
    for k, (_, column) in enumerate(draws.items()):
        known = column.dropna()
        if len(known):
            ends[k] = percentiles(known, alpha)
    return pd.DataFrame(ends, index=draws.columns, columns=[0, 1])
