"""The package's errors and warnings, and the helpers that word them."""

import datetime
import difflib
import functools
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd


class BundleRegError(Exception):
    """The root of every error that the package raises on purpose."""


class FormulaError(BundleRegError):
    """The formula, or a term in another argument, cannot be read or evaluated."""


class DataError(BundleRegError):
    """The data or an argument does not meet the model's needs."""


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
    """The root of every warning. Each also appears as a note under the summary."""


class DataWarning(BundleRegWarning):
    """Rows or columns were left out, or the formula may not say what was meant."""


class IdentificationWarning(BundleRegWarning):
    """The instruments are weak or absent."""


class ConvergenceWarning(BundleRegWarning):
    """An estimator, a market or a bootstrap draw did not converge."""


class InvalidModelWarning(BundleRegWarning):
    """An estimate, or a cost that follows from it, is at odds with economic theory."""


_GISTS = {
    ConvergenceWarning: "not everything converged",
    IdentificationWarning: "the estimates or their errors are in doubt",
    InvalidModelWarning: "some results are at odds with the theory",
    DataWarning: "check the data and the call",
}


class Notes(list[str]):
    """The remarks printed under a summary."""

    silent = False

    def __init__(self, texts: Iterable[str] = ()) -> None:
        super().__init__(texts)
        #: The remarks that were warnings, with their kinds.
        self.warned: dict[str, type[BundleRegWarning]] = dict(texts.warned) if isinstance(texts, Notes) else {}

    @property
    def cautions(self) -> dict[str, type[BundleRegWarning]]:
        """The warnings that cast doubt on whatever is computed from an estimate."""
        return {text: kind for text, kind in self.warned.items() if kind is not DataWarning}

    def state(self, first: int = 1) -> dict[str, str]:
        """The line that heads a summary if there are warnings. Its notes are numbered from `first`."""
        parts = []
        for kind, gist in _GISTS.items():
            if places := [f"[{k}]" for k, text in enumerate(self, first) if self.warned.get(text) is kind]:
                parts.append(f"{gist} {', '.join(places)}")
        return {"Warning": "; ".join(parts)} if parts else {}

    @classmethod
    def quiet(cls, texts: Iterable[str] = ()) -> "Notes":
        """Notes that raise no warnings, for work that repeats what has been reported already."""
        notes = cls(texts)
        notes.silent = True
        return notes

    def add(self, text: str, category: type[BundleRegWarning] | None = None) -> None:
        """Record a remark, once. With a `category` it counts as a warning, but none is raised."""
        if category is not None:
            self.warned[text] = category
        if text not in self:
            self.append(text)

    def warn(self, text: str, category: type[BundleRegWarning] = DataWarning) -> None:
        """Record a remark and raise it as a warning at the user's own line. A notebook is told only once."""
        is_old = text in self.warned and in_notebook()
        self.add(text, category)
        if not self.silent and not is_old:
            warnings.warn(text, category, stacklevel=users_frame()[1])


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def users_frame() -> tuple[FrameType, int]:
    """The innermost stack frame outside this package, and its `stacklevel` as seen from the caller."""
    package = (os.path.dirname(__file__) + os.sep, functools.__file__)  # a cached property passes through functools
    frame, level = sys._getframe(1), 1  # noqa: SLF001
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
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
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest if texts else "none"


def counted(number: Any, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a misspelt name, with the nearest known one."""
    by_text = {str(plain(label)).lower(): plain(label) for label in known}
    nearest = difflib.get_close_matches(str(plain(name)).lower(), by_text, n=1, cutoff=0.5)
    hint = f"Did you mean {by_text[nearest[0]]!r}?" if nearest else f"The choices are: {listing(by_text.values(), 12)}."
    return f"There is no {kind} {plain(name)!r}. {hint}"
