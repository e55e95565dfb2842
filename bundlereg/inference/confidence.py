"""The level of an interval, and how many standard errors that makes it."""

from numbers import Real

import numpy as np
import pandas as pd

from bundlereg.errors import DataError, plain
from bundlereg.notes import Notes
from bundlereg.numerics.sampling.spread import percentiles


def require_level(alpha: float) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise DataError(f"`alpha` must lie between 0 and 1, as 0.05 does for a 95% interval, not {plain(alpha)!r}.")
    if alpha > 0.5:
        Notes().warn(
            "large-alpha",
            f"`alpha={alpha:g}` asks for a {100 * (1 - alpha):g}% interval. For the opposite, pass {1 - alpha:g}.",
        )


def critical_value(alpha: float, df: int | None = None) -> float:
    """Two-sided, under the t distribution or, without `df`, the normal."""
    from scipy import special

    return float(special.ndtri(1 - alpha / 2) if df is None else special.stdtrit(df, 1 - alpha / 2))


def normal_intervals(centre: pd.Series, errors: pd.Series, alpha: float) -> pd.DataFrame:
    """In columns 0 and 1."""
    half = critical_value(alpha) * errors
    return pd.DataFrame({0: centre - half, 1: centre + half})


def percentile_frame(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The `percentiles` in columns 0 and 1, each from the draws in which it is known."""
    ends = [percentiles(known, alpha) if len(known := column.dropna()) else [np.nan] * 2 for _, column in draws.items()]
    return pd.DataFrame(ends, draws.columns, [0, 1])
