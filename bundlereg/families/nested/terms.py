"""The kinds of nest term, read from text and laid over a table."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data import arguments
from bundlereg.data.columns import as_list, factorize, level_name
from bundlereg.data.table import Table
from bundlereg.demand.nested.nests import Layer, Nests
from bundlereg.errors import DataError, FormulaError, listing, plain
from bundlereg.formula.language.spelling import split

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_ORDERED = re.compile(r"(.*?)(?:\s*,\s*(?:width\s*=\s*)?(\d+))?", re.DOTALL)
_OUTSIDE = re.compile(r"(.*?)\s*,\s*outside\s*=\s*([\[(]?\s*\d*\.?\d+(?:\s*,\s*\d*\.?\d+)*\s*[\])]?)", re.DOTALL)
_USAGE = (
    "A nest term is `col`, `a:b`, `each(col)`, `member(col)`, `member(a, b, outside=1)` or `ordered(col, width=3)`."
)


@dataclass(frozen=True)
class NestTerm:
    """`kind` is `"partition"`, `"each"`, `"member"`, `"fractions"` or `"ordered"`.

    `levels` are those of `each` in the fitted data. `outside` is the outside good's part in each column's nest.
    """

    text: str
    kind: str
    columns: tuple[str, ...]
    width: int = 0
    levels: pd.Index | None = None
    outside: tuple[float, ...] = ()

    @property
    def labels(self) -> list[str]:
        """What stands in brackets in the names of its parameters."""
        if self.levels is None:
            return [self.text]
        return [f"{':'.join(self.columns)}={level_name(level)}" for level in self.levels]

    def layer(self, table: Table, parameter: int) -> Layer:
        markets = table.submarkets.groups
        if self.kind == "member":
            table.columns.complete(self.columns[0], "nest")
            member = arguments.flags(self.columns[0], table, self.text, np.ones(len(table), bool))
            return Layer.partition(markets, member.astype(int), parameter, member)
        if self.kind == "fractions":
            weight = np.array([table.columns.numbers(name) for name in self.columns])
            if (bad := ~np.all((weight >= 0) & (weight <= 1), axis=0)).any():
                raise DataError(
                    f"`{self.text}` needs true or false, or a fraction from 0 to 1, which fails in "
                    f"{table.columns.where(bad)}. Correct it."
                )
            return Layer.fractions(markets, weight, np.array(self.outside), parameter)
        if self.kind == "ordered":
            table.columns.complete(self.columns[0], "nest")
            column = table.columns.with_codes(self.columns[0])
            if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
                if not pd.api.types.is_numeric_dtype(column.dtype):
                    raise DataError(
                        f"The column of `{self.text}` must hold numbers, or be an ordered `pd.Categorical`."
                    )
            return Layer.windows(markets, factorize(column)[0], self.width, parameter)
        levels = table.columns.levels(self.columns, "nest")
        if self.levels is None:
            return Layer.partition(markets, levels.codes, parameter)
        return Layer.partition(markets, levels.codes, parameter + levels.among(self.levels, f"`{self.text}`"))


def read(nests: Any, table: Table) -> list[NestTerm]:
    """A term, a sum of terms, or a list of them."""
    texts = as_list(nests)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FormulaError(f"`nests` must be a term or a list of terms, not {plain(nests)!r}. {_USAGE}")
    terms = [_term(part, table) for text in texts for part in ([text] if text in table.columns else split(text, "+"))]
    labels = [label for term in terms for label in term.labels]
    if len(set(labels)) < len(labels):
        raise FormulaError(f"`nests` lists a term twice: {listing(term.text for term in terms)}. Remove the repeat.")
    return terms


def lay(terms: list[NestTerm], table: Table) -> Nests:
    """The nests that the terms form among a table's products."""
    firsts = np.cumsum([0] + [len(term.labels) for term in terms])
    return Nests(
        table.submarkets.groups, [term.layer(table, int(k)) for term, k in zip(terms, firsts)], int(firsts[-1])
    )


def _term(text: str, table: Table) -> NestTerm:
    def columns(inside: str) -> tuple[str, ...]:
        names = [inside] if inside in table.columns else [name.strip("`'\" ") for name in split(inside, ":")]
        for name in names:
            if name not in table.columns and re.search(r"[*^#/|,]", name):
                raise FormulaError(f"Cannot read the nest term `{text}`. {_USAGE}")
            table.columns[name]
            if name == table.roles.price:
                raise FormulaError(f"`{text}` nests by price, so the nests would move with it. Use a characteristic.")
        return tuple(names)

    call = None if text in table.columns else _CALL.fullmatch(text)
    if call is None:
        return NestTerm(text, "partition", columns(text))
    kind = call[1]
    inside = call[2].strip()
    if kind == "each":
        return NestTerm(text, kind, columns(inside), levels=table.columns.levels(columns(inside), "nest").labels)
    if kind == "member":
        listed, outside = (inside, None) if not (found := _OUTSIDE.fullmatch(inside)) else found.groups()
        names = [
            name for part in ([listed] if listed in table.columns else split(listed, ",")) for name in columns(part)
        ]
        outer = [float(part) for part in (outside or "0").strip("[]() ").split(",")]
        first = table.columns[names[0]]
        if len(names) == 1 and not any(outer) and (first.dtype.kind != "f" or first.dropna().isin([0, 1]).all()):
            return NestTerm(text, kind, tuple(names))
        if ":" not in listed and len(outer) <= len(names) and max(outer) <= 1:
            return NestTerm(text, "fractions", tuple(names), outside=(*outer, *[0.0] * (len(names) - len(outer))))
    if kind == "ordered" and (parts := _ORDERED.fullmatch(inside)) and "," not in parts[1]:
        if (width := int(parts[2] or 3)) >= 2 and len(columns(parts[1])) == 1:
            if width > 50:
                raise FormulaError(
                    f"`{text}` is wider than the limit of 50. Round the column, so that more products tie."
                )
            return NestTerm(text, kind, columns(parts[1]), width)
    raise FormulaError(f"Cannot read the nest term `{text}`. {_USAGE} A width is 2 or more, and `outside` at most 1.")
