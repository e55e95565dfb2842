"""The package's errors and warnings, and the helpers that word them."""

import datetime
import difflib
import functools
import os
import sys
from collections.abc import Iterable
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd


class BundleRegError(Exception):
    """The root of every error that the package raises on purpose."""

    def __init__(self, *message: Any, unseen: pd.DataFrame | None = None) -> None:
        super().__init__(*message)
        #: Where new data is refused for what the fit never saw: the rows at fault, or some columns that tell them.
        self.unseen = unseen


class FormulaError(BundleRegError, ValueError):
    """The formula, or a term in another argument, cannot be read or evaluated."""


class DataError(BundleRegError, ValueError):
    """The data or an argument does not meet the model's needs."""


class CallError(DataError, TypeError):
    """A call has an unknown keyword, lacks an argument, or gives too many by position."""


class OutOfMemoryError(DataError):
    """The machine has too little memory for a call."""


class IdentificationError(BundleRegError):
    """The data and instruments do not determine a parameter."""


class ConvergenceError(BundleRegError):
    """A numerical method failed, and there is nothing to report."""


class RanAwayError(ConvergenceError):
    """A parameter has no finite estimate on a resample."""


class InvalidModelError(BundleRegError):
    """The parameters do not describe a demand system that can answer the question."""


class MissingExtraError(BundleRegError, ImportError):
    """An optional dependency is not installed."""


class BundleRegWarning(UserWarning):
    """The root of every warning. Each also appears as a note under the summary.

    `code` is its stable name, such as `"weak-instruments"`. `remedy` has the `call` and the `arguments` that it
    advises, or is None if its advice is no single call.
    """

    def __init__(self, *message: Any) -> None:
        super().__init__(*message)
        note = message[0] if message else None
        self.code: str | None = getattr(note, "code", None)
        self.remedy: Any = getattr(note, "remedy", None)


class DataWarning(BundleRegWarning):
    """Rows or columns were left out, or the formula may not say what was meant."""


class IdentificationWarning(BundleRegWarning):
    """The instruments are weak or absent."""


class ConvergenceWarning(BundleRegWarning):
    """An estimator, a market or a bootstrap draw did not converge."""


class InvalidModelWarning(BundleRegWarning):
    """An estimate, or a cost that follows from it, is at odds with economic theory."""


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def users_frame() -> tuple[FrameType, int]:
    """The innermost stack frame outside this package, and its `stacklevel` as seen from the caller."""
    package = (os.path.dirname(__file__) + os.sep, functools.__file__)  # a cached property passes through functools
    frame = sys._getframe(1)  # noqa: SLF001
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    return frame, level


def plain(label: Any) -> Any:
    """A label or an argument as the user would write it: a number without numpy's wrapping, and a date as text."""
    match label:
        case tuple():
            return tuple(map(plain, label))
        case list():
            return list(map(plain, label))
        case np.datetime64():
            return plain(pd.Timestamp(label))
        case np.timedelta64():
            return plain(pd.Timedelta(label))
        case datetime.date() | datetime.time() | datetime.timedelta() | pd.Period() | pd.Interval():
            return str(label).removesuffix(" 00:00:00")
        case np.generic():
            return label.item()
    return label


def listing(labels: Iterable[Any], most: int = 8) -> str:
    """Labels joined by commas, cut short when there are many."""
    texts = [str(plain(label)) for label in labels]
    if not texts:
        return "none"
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: Any, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def percent(fraction: float) -> str:
    """To two figures, without an exponent: `0.03%`, `12%`, `100%`."""
    return np.format_float_positional(100 * fraction, precision=2, fractional=False, trim="-") + "%"


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a misspelt name, with the nearest known one."""
    by_text = {str(plain(label)).lower(): plain(label) for label in known}
    nearest = difflib.get_close_matches(str(plain(name)).lower(), by_text, n=1, cutoff=0.5)
    hint = f"Did you mean {by_text[nearest[0]]!r}?" if nearest else f"The choices are: {listing(by_text.values(), 12)}."
    return f"There is no {kind} {plain(name)!r}. {hint}"
