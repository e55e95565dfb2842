"""Numbers as text: one by one, or with one number of decimals for a column or a table."""

from typing import TypeVar

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.numerics.linear.diagnostics import ChiSquareTest

#: A figure that needs more decimals has an exponent instead, so that it does not lengthen all the others.
MOST_DECIMALS = 6
#: Sums of money are written in full up to a trillion.
LARGEST_IN_FULL = 1e12
#: The significant figures of a number, by convention.
FIGURES = 4
#: Those of a standard error. An estimate needs no digit beyond the last of these.
FIGURES_OF_ERROR = 2
#: A lone number below this has an exponent, as in Python's `g` format.
SMALLEST_IN_FULL = 1e-4
#: The decimals of a coefficient in statsmodels.
COEFFICIENT_DECIMALS = 4
#: A figure that is this small beside its own scale is the rounding error of a zero.
ROUNDING_ERROR = 1e-9
#: Smaller p-values are reported as below this one, as in journals.
LEAST_P = 0.001

Texts = TypeVar("Texts", pd.Series, pd.DataFrame)


def number(value: float, digits: int = 5) -> str:
    """A number to `digits` significant figures, but in full up to a trillion. Blank if missing."""
    if not np.isfinite(value) or value == 0:
        return with_decimals(value, 0)
    if not SMALLEST_IN_FULL <= abs(value) < LARGEST_IN_FULL:
        return f"{value:.{digits - 2}e}"
    return with_decimals(value, max(0, int(_decimals_for(np.array(value), digits))))


def with_decimals(value: float, decimals: int, sign: str = "-") -> str:
    """Blank if missing. A `sign` of `"+"` marks positive numbers too."""
    return "" if np.isnan(value) else f"{value:{sign}z,.{decimals}f}"


def rounded(
    table: pd.DataFrame,
    errors: pd.DataFrame | pd.Series | None = None,
    *,
    fewest: int = 0,
    figures: int = FIGURES,
    sign: str = "-",
    digits: int | None = None,
) -> pd.DataFrame:
    """A table as text with one number of decimals: the `fewest`, or more if some cell needs them.

    A cell needs its significant `figures`, but none beyond the second of its standard error in `errors`, which are by
    row or by cell. Only a zero is shown as zero, unless the user asked for so many `digits`.
    """
    if digits is not None:
        return table.map(with_decimals, decimals=digits, sign=sign).astype(object)
    values = table.to_numpy(float)
    scales = np.full((len(table), 1), np.nan) if errors is None else pd.DataFrame(errors).to_numpy(float)
    # An estimate on a constraint can miss zero in its last bits. One that merely has a vast error is left alone.
    noise = np.minimum(ROUNDING_ERROR * scales, 10.0**-MOST_DECIMALS)
    values = np.where(np.abs(values) < noise, 0, values)
    needed = np.fmin(_decimals_for(values, figures), _decimals_for(scales, FIGURES_OF_ERROR))
    needed = np.maximum(needed, _decimals_for(values, 1))
    has_exponent = (needed > MOST_DECIMALS) | (np.abs(values) >= LARGEST_IN_FULL)
    decimals = int(np.nanmax(needed[~has_exponent], initial=fewest))
    cells = [
        f"{value:{sign}.{FIGURES - 1}e}" if exponent else with_decimals(value, decimals, sign)
        for value, exponent in zip(values.flat, has_exponent.flat)
    ]
    return pd.DataFrame(np.array(cells, object).reshape(values.shape), table.index, table.columns)


def coefficients(table: pd.DataFrame, errors: pd.DataFrame | pd.Series, digits: int | None = None) -> pd.DataFrame:
    """Estimates, and their errors or intervals, as text."""
    return rounded(table, errors, fewest=COEFFICIENT_DECIMALS, digits=digits)


def percentages(table: pd.DataFrame, sign: str = "-", digits: int | None = None) -> pd.DataFrame:
    """Changes in percent as text. Two decimals will do, unless they would hide a change."""
    return rounded(table.mask(table.abs() < 100 * ROUNDING_ERROR, 0), fewest=2, figures=1, sign=sign, digits=digits)


def intervals(lower: Texts, upper: Texts) -> Texts:
    """Ends that are text already, in square brackets."""
    bracketed = "[" + lower + ", " + upper + "]"
    return bracketed.where(lower != "", "")


def p_value(value: float) -> str:
    return f"< {LEAST_P}" if value < LEAST_P else with_decimals(value, 3)


def outcome_of(test: ChiSquareTest) -> str:
    """A test in one line: its statistic, degrees of freedom and p-value."""
    if np.isnan(test.statistic) or np.isnan(test.pvalue):
        return f"not available, on {test.df} df"
    relation = "p" if test.pvalue < LEAST_P else "p ="
    return f"{test.statistic:,.2f} on {test.df} df, {relation} {p_value(test.pvalue)}"


def _decimals_for(values: Floats, figures: int) -> Floats:
    """The decimals that show so many significant figures. Missing for a zero, which needs none."""
    sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan)
    return figures - 1 - np.floor(np.log10(sizes))
