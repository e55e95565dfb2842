"""The four kinds of nest term, read from text and laid over a table."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data import arguments
from bundlereg.data.columns import as_list, factorize
from bundlereg.data.table import Table
from bundlereg.demand.nested.nests import Layer, Nests
from bundlereg.errors import DataError, FormulaError, listing, plain
from bundlereg.formula.spelling import split

_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_ORDERED = re.compile(r"(.*?)(?:\s*,\s*(?:width\s*=\s*)?(\d+))?", re.DOTALL)
_USAGE = "A nest term is `col`, `a:b`, `each(col)`, `member(col)` or `ordered(col, width=3)`."


@dataclass(frozen=True)
class NestTerm:
    """`kind` is `"partition"`, `"each"`, `"member"` or `"ordered"`. `levels` are those of `each` in the fitted data."""

    text: str
    kind: str
    columns: tuple[str, ...]
    width: int = 0
    levels: pd.Index | None = None

    @property
    def labels(self) -> list[str]:
        """What stands in brackets in the names of its parameters."""
        if self.levels is None:
            return [self.text]
        levels = [plain(level) if isinstance(level, tuple) else (plain(level),) for level in self.levels]
        return [f"{':'.join(self.columns)}={':'.join(map(str, level))}" for level in levels]

    def layer(self, table: Table, parameter: int) -> Layer:
        markets = table.audiences.groups
        if self.kind == "member":
            table.columns.complete(self.columns[0], "nest")
            member = arguments.flags(self.columns[0], table, self.text, np.ones(len(table), bool))
            return Layer.partition(markets, member.astype(int), parameter, member)
        if self.kind == "ordered":
            column = table.columns.complete(self.columns[0], "nest")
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
        raise FormulaError(f"`nests` must be a term or a list of terms, not {nests!r}. {_USAGE}")
    terms = [_term(part, table) for text in texts for part in ([text] if text in table.columns else split(text, "+"))]
    labels = [label for term in terms for label in term.labels]
    if len(set(labels)) < len(labels):
        raise FormulaError(f"`nests` lists a term twice: {listing(term.text for term in terms)}. Remove the repeat.")
    return terms


def lay(terms: list[NestTerm], table: Table) -> Nests:
    """The nests that the terms form among a table's products."""
    firsts = np.cumsum([0] + [len(term.labels) for term in terms])
    return Nests(table.audiences.groups, [term.layer(table, k) for term, k in zip(terms, firsts)], int(firsts[-1]))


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
    kind, inside = call[1], call[2].strip()
    if kind == "each":
        return NestTerm(text, kind, columns(inside), levels=table.columns.levels(columns(inside), "nest").labels)
    if kind == "member" and len(columns(inside)) == 1:
        return NestTerm(text, kind, columns(inside))
    if kind == "ordered" and (parts := _ORDERED.fullmatch(inside)) and "," not in parts[1]:
        if (width := int(parts[2] or 3)) >= 2 and len(columns(parts[1])) == 1:
            if width > 50:
                raise FormulaError(
                    f"`{text}` is wider than the limit of 50. Round the column, so that more products tie."
                )
            return NestTerm(text, kind, columns(parts[1]), width)
    raise FormulaError(f"Cannot read the nest term `{text}`. {_USAGE} The width must be 2 or more.")
