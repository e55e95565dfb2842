"""The checks of arguments, memory and optional packages that any layer makes."""

import functools
import importlib
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, cast

import numpy as np
from pandas.api.types import is_scalar

from bundlereg.arrays import MEMORY_LIMIT
from bundlereg.choices import values_of
from bundlereg.errors import CallError, DataError, MissingExtraError, plain, unknown

Function = TypeVar("Function", bound=Callable[..., Any])

#: The most that these arguments may be. More would be a slip, which would fill the memory or run for weeks.
LIMITS = {"reps": 1_000_000, "starts": 10_000, "n_jobs": 1024, "digits": 100}


def require_choice(argument: str, value: Any, option: Any) -> None:
    """Refuse a value that the `option` does not take. That is a `Literal` of `bundlereg.choices`, or `bool`."""
    choices = values_of(option)
    if not isinstance(value, str | int | np.bool_ | np.integer | None) or value not in choices:
        raise DataError(f"`{argument}` must be one of {', '.join(map(repr, choices))}, not {plain(value)!r}.")


def require_keywords(title: str, named: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword that the function called `title` does not take, and suggest the nearest that it does."""
    for name in named:
        if name not in known:
            raise CallError(f"In {title}: {unknown('argument', name, known)}")


def checked_keywords(function: Function) -> Function:
    """A decorator that gives a misspelt keyword that message, in place of Python's."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*given: Any, **named: Any) -> Any:
        require_keywords(f"`{function.__name__}`", named, known)
        return function(*given, **named)

    return cast(Function, checked)


def require_count(argument: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number from `least` up. R passes whole numbers as floats, so those count."""
    try:
        is_count = not isinstance(value, bool | str) and bool(int(value) == value and value >= least)
    except (TypeError, ValueError, OverflowError):
        is_count = False
    if not is_count:
        raise DataError(f"`{argument}` must be a whole number, {least} or more, not {plain(value)!r}.")
    require_within_limit(argument, int(value))
    return int(value)


def require_within_limit(argument: str, value: int) -> None:
    if argument in LIMITS and value > LIMITS[argument]:
        raise DataError(f"`{argument}` is {value:,}, and the limit is {LIMITS[argument]:,}. Ask for fewer.")


def require_names(argument: str, value: Any, several: bool = True) -> None:
    """Refuse anything but one name or, if `several`, a flat list of them."""
    listed = several and isinstance(value, Iterable) and not isinstance(value, str | dict | set)
    if not all(is_scalar(name) for name in (value if listed else [value])):
        kind = "a name or a list of names" if several else "one value"
        raise DataError(
            f"`{argument}` takes {kind}, not this {type(value).__name__}. Put values in a column, and name it."
        )


def require_seed(value: Any) -> int:
    """A seed as a whole number. A generator gives one, and None a fresh one."""
    if value is None or isinstance(value, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(value).integers(2**63))
    if isinstance(value, np.random.RandomState):
        return int(value.randint(2**31))
    return require_count("seed", value, 0)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that needs an array of this many floats, if it would pass the memory limit."""
    size = numbers * np.dtype(float).itemsize
    if size > MEMORY_LIMIT:
        raise DataError(
            f"{what} would take {size / 2**30:,.1f} GB, and the limit for one array is "
            f"{MEMORY_LIMIT / 2**30:.0f} GB. {remedy}"
        )


def require_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        name = {"sklearn": "scikit-learn"}.get(package, package.replace("_", "-"))
        raise MissingExtraError(
            f"This needs {package}. Install it with `pip install {name}`, or with the extra bundlereg[{extra}]."
        ) from error


def parameter_values(argument: str, values: Any, names: Collection[str]) -> dict[str, float]:
    """Check an argument such as `start=` or `fixed=`, which maps some of the parameters' `names` to numbers."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise DataError(f"`{argument}` must map parameter names to values, such as `{{'price': -1.0}}`.")
    for name, value in values.items():
        if name not in names:
            raise DataError(f"In `{argument}`: {unknown('parameter', name, names)}")
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise DataError(f"`{argument}` gives {name} the value {plain(value)!r}, which is not a finite number.")
    return {name: float(value) for name, value in values.items()}
