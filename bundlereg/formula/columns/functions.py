"""The functions and constants that formulas know, beside formulaic's transforms."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import FormulaError

_DAY = pd.Timedelta(days=1)


def kind_of(values: Any) -> str:
    """numpy's letter for the type of a number or a column, and `"O"` for anything else."""
    if isinstance(values, bool | int | float):
        return {bool: "b", int: "i"}.get(type(values), "f")
    return getattr(getattr(values, "dtype", None), "kind", "O")


def is_dummies(values: Any) -> bool:
    """Whether the values come from `C()`."""
    about = getattr(values, "__formulaic_metadata__", None)
    return about is not None and about.kind.value == "categorical"


def in_days(values: Any) -> Any:
    """Dates as days since 1970 by their own clock, and durations as days, as in R. Anything else is left as it is."""
    if is_dummies(values):
        raise FormulaError(
            "`C(x)` and `factor(x)` make dummies, which cannot be used as a number. Write `x` for its values, or "
            "`C(x):z` for a slope at each level."
        )
    if np.ndim(values) > 1 or kind_of(values) not in "MmO" or isinstance(values, str | dict):
        return values
    column = pd.Series(values if np.ndim(values) else [values])
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    match pd.api.types.infer_dtype(column, skipna=True):
        case "timedelta" | "timedelta64":
            elapsed = pd.to_timedelta(column)
        case "date" | "datetime" | "datetime64":
            elapsed = pd.to_datetime(column).dt.tz_localize(None) - np.datetime64(0, "s")
        case "period":
            elapsed = pd.Series(pd.PeriodIndex(column).start_time, column.index) - np.datetime64(0, "s")
        case _:
            return values
    return elapsed / _DAY if np.ndim(values) else elapsed.iloc[0] / _DAY


def as_numeric(values: Any) -> Any:
    days = in_days(values)
    try:
        return np.asarray(days, dtype=float)
    except ValueError as error:
        raise FormulaError(
            f"`as.numeric` met text that is no number ({error}). Write `C(x)` for dummies, or `as.numeric(x == 'a')` "
            "for one of them. Convert dates with `pd.to_datetime` first."
        ) from None


def as_integer(values: Any) -> Any:
    whole = np.trunc(as_numeric(values))
    return whole.astype(int) if (np.abs(whole) < 2**62).all() else whole


def log(values: Any, base: Any = None) -> Any:
    logs = np.log(_real(values))
    return logs if base is None else logs / np.log(_real(base))


def _real(values: Any) -> Any:
    """Numbers that neither overflow nor, as numpy has it for true and false, drop to half precision."""
    values = in_days(values)
    return values * 1.0 if kind_of(values) in "biu" else values


def _round(values: Any, digits: int | None = None, *, ndigits: int | None = None) -> Any:
    places = ndigits if digits is None else digits
    return np.round(values, places or 0) if np.ndim(values) else round(values, places)


#: These hide a function of the caller's that has the same name.
FUNCTIONS: dict[str, Any] = {
    "log": log,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "exp10": lambda values: 10.0 ** _real(values),
    "round": _round,
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "pmin": lambda *columns: functools.reduce(np.minimum, columns),
    "pmax": lambda *columns: functools.reduce(np.maximum, columns),
    "as_numeric": as_numeric,
    "as_integer": as_integer,
}

#: These give way to the caller's own.
SPARE_FUNCTIONS: dict[str, Any] = {
    "c": lambda *values: list(values),
    "ln": np.log,
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "is_na": pd.isna,
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "sign", "expm1", "sin", "cos", "tan", "tanh")},
}
SPARE_CONSTANTS: dict[str, Any] = {"T": True, "F": False, "pi": np.pi, "Inf": np.inf}


#: These make instruments, and are evaluated in `instruments.py`.
BUILDERS = ("blp", "nest_sums", "differentiation", "hausman", "cost_sums")
