"""How many columns terms would make, found before they are made."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.groups import Groups
from bundlereg.errors import DataError
from bundlereg.formula.columns.functions import is_dummies
from bundlereg.formula.language.terms import Term
from bundlereg.require import require_memory

# A few columns may outnumber the rows, as in one simulated market or with a handful of agents.
_ALWAYS_ALLOWED = 200
# Dummies for empty cells are dropped later, but only after a square matrix of all the columns has been factored.
_MOST_BEYOND_ROWS = 5000
# The arguments that set the size of each basis, in their order after the values.
_SIZES = {
    "poly": ("degree",), "bs": ("df", "", "degree"), "cr": ("df",), "cs": ("df",), "cc": ("df",), "hashed": ("levels",)
}  # fmt: skip
_REMEDY = "Name fixed effects in `absorb=` instead of `C()`, and check that numbers are not stored as text."


def check_basis(function: str, text: str, arguments: Sequence[Any], options: Mapping[str, Any]) -> None:
    """Refuse a polynomial or a spline that has more columns than its values can tell apart."""
    if function not in _SIZES or not arguments:
        return
    given = dict(zip(_SIZES[function], arguments[1:])) | dict(options)
    sizes = [given.get(name) for name in _SIZES[function]]
    width = max((int(size) for size in sizes if isinstance(size, int | float | np.number)), default=0)
    rows = len(arguments[0])
    remedy = "Ask for a few columns only, as in `poly(x, 3)` or `bs(x, df=5)`."
    if width >= max(rows, _ALWAYS_ALLOWED):
        raise DataError(f"{_outnumbering(text, width, rows)} {remedy}")
    require_memory(float(width) * max(rows, width), f"`{text}`", remedy)
    if function == "poly" and not options.get("raw", any(arguments[2:3])):
        if width >= (distinct := len(np.unique(arguments[0]))):
            raise DataError(
                f"`{text}` needs more distinct values than its degree, and has {distinct:,}. Lower the degree, or "
                "use `C()`."
            )


def check_terms(terms: Sequence[Term], values: Mapping[str, Any], rows: int) -> None:
    """Refuse terms that would not fit in memory, or whose columns would fit every row exactly.

    `values` holds every factor by its name.
    """
    labels_of = {name: _labels(value) for name, value in values.items()}
    cells = {name: Groups.of(pd.factorize(labels)[0]) for name, labels in labels_of.items() if labels is not None}
    sizes = {name: len(cells[name].sizes) if name in cells else _width(value) for name, value in values.items()}
    names = {term: [factor.expr for factor in term.factors if factor.expr in values] for term in terms}
    widths = {term: math.prod(sizes[name] for name in factors) for term, factors in names.items()}
    total = sum(widths.values())
    widest = max(widths, key=widths.__getitem__)
    require_memory(
        min(total * max(rows, total), 10**300),
        f"`{widest}` expands to {widths[widest]:,} columns for {rows:,} rows, so the regression",
        _REMEDY,
    )
    # Terms that share their categorical factors give each cell of those factors this many coefficients.
    slopes: Counter[frozenset[str]] = Counter()
    for factors in names.values():
        slopes[frozenset(factors) & frozenset(cells)] += math.prod(sizes[name] for name in factors if name not in cells)
    for crossed, count in slopes.items():
        width = count * math.prod(sizes[name] for name in crossed)
        if width < max(rows, _ALWAYS_ALLOWED):
            continue
        fullest = Groups.of(*(cells[name].codes for name in crossed)).sizes.max() if crossed else rows
        if count >= fullest or width > _MOST_BEYOND_ROWS:
            shared = [term for term, factors in names.items() if frozenset(factors) & frozenset(cells) == crossed]
            text = str(shared[0]) if len(shared) == 1 else f"... + {shared[-1]}"
            remedy = _REMEDY if crossed else "Use fewer terms, or interactions of a lower order."
            raise DataError(f"{_outnumbering(text, width, rows)} {remedy}")


def _outnumbering(text: str, width: int, rows: int) -> str:
    return f"`{text}` expands to {width:,} columns for {rows:,} rows, but a regression needs more rows than columns."


def _labels(values: Any) -> pd.Series | None:
    """The labels of a categorical factor."""
    if is_dummies(values):
        return pd.Series(values.__wrapped__)
    return values if isinstance(values, pd.Series) and values.dtype.kind == "O" else None


def _width(values: Any) -> int:
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
