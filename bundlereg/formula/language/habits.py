"""What users of R, Stata, fixest and patsy write by habit, and what to write here instead."""

import re
from collections.abc import Collection

from bundlereg.errors import unknown

_LAG = "Make it a column first, within each product: `data.groupby('product')['x'].shift()`."
_COLUMN = "Compute it as a column of the data first."
_BASE = "Write `C(x, Treatment('a'))` for dummies with the base level 'a'."

#: The remedy for a function that formulas lack, or that fails because it is not the one that the user knows.
FUNCTIONS = {
    "i": f"{_BASE} fixest's `i(x, z)` is `C(x):z`.",
    "offset": "Write it as a regressor, and hold its coefficient with `fit(fixed={'x': 1})`.",
    "ns": "Write `cr(x, df=4, constraints='center')` for a natural spline.",
    "s": "Write `bs(x, df=4)` or `cr(x, df=4, constraints='center')` for a spline.",
    "cut": "Write conditions, such as `I(x > 1 & x <= 2)`, or make a column with `pd.cut`.",
    "mean": "Write `center(x)` to subtract the mean, or `x.mean()`.",
    "sd": "Write `scale(x)` to standardise, or `x.std()`.",
    "median": "Write `x.median()`.",
    "max": "Write `pmax(a, b)` for the larger in each row, or `x.max()`.",
    "min": "Write `pmin(a, b)` for the smaller in each row, or `x.min()`.",
    "cond": "Write `ifelse(test, a, b)`.",
    "inlist": "Write `I(x %in% c(1, 2))`.",
    "int": "Write `as.integer(x)`.",
    "float": "Write `as.numeric(x)`.",
    "as.logical": "Write `I(x != 0)`.",
    "as.Date": "Convert the column with `pd.to_datetime` first. A date compares with text: `I(date > '2020-01-31')`.",
    "cluster": "Pass `cluster=` to `fit`.",
    "absorb": "Pass `absorb=` to the model.",
    **dict.fromkeys(("relevel", "fct_relevel"), _BASE),
    **dict.fromkeys(("as.character", "ordered", "as.ordered", "droplevels"), "Write `C(x)` for dummies."),
    **dict.fromkeys(("interaction", "paste", "paste0"), "Write `C(a):C(b)` for a dummy for each pair."),
    **dict.fromkeys(
        ("year", "month", "quarter"), "Write `date.dt.year`, `.dt.month` or `.dt.quarter` in `I()` or `C()`."
    ),
    **dict.fromkeys(("lag", "lead", "diff", "l", "f", "d"), _LAG),
    **dict.fromkeys(("ave", "cumsum"), _COLUMN),
    **dict.fromkeys(("sw", "sw0", "csw", "csw0"), "Fit one model for each formula, and show them with `compare`."),
}

#: The remedy for a sign that formulas lack.
SIGNS = {
    "#": "Stata's `c.x#i.g` is written `x:C(g)`, and `c.x##i.g` is `x * C(g)`. A formula holds no comments.",
    "$": "Write the column's name alone, in backticks if it holds a `$`.",
    "&&": "Write `&`, which works row by row, as in `I(a > 0 & b > 0)`.",
    "||": "Write `|`, which works row by row, as in `I(a > 0 | b > 0)`.",
    "::": "Write the function's name without its package.",
    "~=": "Write `!=`.",
    "%%": "Write `I(a % b)` for the remainder. Unlike `%%`, it binds no tighter than `*`.",
    "%/%": "Write `I(a // b)`. Unlike `%/%`, it binds no tighter than `*`.",
}


def unknown_column(name: str, columns: Collection[str]) -> str:
    """The message for a name that is not a column."""
    if name in ("NA", "NaN"):
        return (
            f"A term cannot give `{name}`. Make it a column with missing values, whose rows then leave the regression."
        )
    if name == "_cons":
        return "There is no column '_cons'. The intercept is there unless `0 +` removes it, and is written `1`."
    remedy = stata_prefix(name, columns)
    return f"There is no column {name!r}. {remedy}" if remedy else unknown("column", name, columns)


def stata_prefix(word: str, columns: Collection[str]) -> str | None:
    """The remedy for `i.brand`, `ib2.brand`, `c.price` or `L.price`. None for any other word."""
    prefix, _, name = word.partition(".")
    if word in columns or name not in columns:
        return None
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return f"Write `C({name}, Treatment({base[1]}))`."
    if level := re.fullmatch(r"i(\d+)", prefix):
        return f"Write `I({name} == {level[1]})`."
    if re.fullmatch(r"[LFDSlfds]\d*", prefix):
        return _LAG
    return {"i": f"Write `C({name})`.", "ibn": f"Write `0 + C({name})`.", "c": f"Write `{name}`."}.get(prefix)
