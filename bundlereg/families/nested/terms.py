"""The terms of `nests=`: how each is read from text, and which nests it forms among a table's products."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import arguments
from bundlereg.data.columns import as_list, factorize, level_name
from bundlereg.data.table import Table
from bundlereg.demand.nested.nests import Layer, Nests
from bundlereg.errors import DataError, FormulaError, listing, plain
from bundlereg.formula.language.spelling import split

#: `function(inside)`.
_CALL = re.compile(r"(?P<function>\w+)\s*\((?P<inside>.*)\)", re.DOTALL)
#: The inside of `ordered`: `col`, `col, 4` or `col, width=4`.
_ORDERED = re.compile(r"(?P<column>.*?)(?:\s*,\s*(?:width\s*=\s*)?(?P<width>\d+))?", re.DOTALL)
#: The inside of `member` if it ends in `outside=0.5` or `outside=[0.5, 1]`.
_WITH_OUTSIDE = re.compile(
    r"(?P<columns>.*?)\s*,\s*outside\s*=\s*(?P<outside>[\[(]?\s*\d*\.?\d+(?:\s*,\s*\d*\.?\d+)*\s*[\])]?)", re.DOTALL
)
#: Operators that are more likely a slip in a term than part of a column's name.
_OPERATOR = re.compile(r"[*^#/|,]")
#: The width of the windows in Example 1 of Fosgerau, de Palma and Monardo (2018).
_DEFAULT_WIDTH = 3
#: The work of solving for shares grows with the square of the width.
_LARGEST_WIDTH = 50
_USAGE = (
    "A nest term is `col`, `a:b`, `each(col)`, `member(col)`, `member(a, b, outside=1)` or `ordered(col, width=3)`."
)


@dataclass(frozen=True)
class NestTerm:
    """One term, as written in `text`. Its `kind` says which nests it forms in each market:

    - "partition": one for each level of the `columns`, all with the same parameter.
    - "each": the same, with a parameter for each of the `levels` of the fitted data.
    - "member": one, of the products whose column is true.
    - "fractions": one for each column, which gives each product's fraction in it. `outside` gives the outside good's.
    - "ordered": one for each run of `width` neighbours in the order of the column.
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
        """The term's nests. `parameter` is the number of its first parameter among the model's."""
        markets = table.submarkets.groups
        if self.kind == "member":
            table.columns.complete(self.columns[0], "nest")
            member = arguments.flags(self.columns[0], table, self.text, np.ones(len(table), bool))
            return Layer.partition(markets, member.astype(int), parameter, member)
        if self.kind == "fractions":
            return Layer.fractions(markets, self._fractions(table), np.array(self.outside), parameter)
        if self.kind == "ordered":
            return Layer.windows(markets, self._ranks(table), self.width, parameter)
        levels = table.columns.levels(self.columns, "nest")
        if self.levels is None:
            return Layer.partition(markets, levels.codes, parameter)
        fitted_level = levels.among(self.levels, f"`{self.text}`")
        return Layer.partition(markets, levels.codes, parameter + fitted_level)

    def _fractions(self, table: Table) -> Floats:
        """By column and row."""
        fractions = np.array([table.columns.numbers(name) for name in self.columns])
        is_valid = np.all((fractions >= 0) & (fractions <= 1), axis=0)
        if not is_valid.all():
            raise DataError(
                f"`{self.text}` needs true or false, or a fraction from 0 to 1, which fails in "
                f"{table.columns.where(~is_valid)}. Correct it."
            )
        return fractions

    def _ranks(self, table: Table) -> Ints:
        table.columns.complete(self.columns[0], "nest")
        column = table.columns.with_codes(self.columns[0])
        has_ordered_levels = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        if not has_ordered_levels and not pd.api.types.is_numeric_dtype(column.dtype):
            raise DataError(f"The column of `{self.text}` must hold numbers, or be an ordered `pd.Categorical`.")
        return factorize(column)[0]


def form_nests(terms: list[NestTerm], table: Table) -> Nests:
    """The nests that the terms form among a table's products."""
    layers = []
    parameter_count = 0
    for term in terms:
        layers.append(term.layer(table, parameter_count))
        parameter_count += len(term.labels)
    return Nests(markets=table.submarkets.groups, layers=layers, parameter_count=parameter_count)


def read_terms(nests: Any, table: Table) -> list[NestTerm]:
    """Read a term, a sum of terms, or a list of those."""
    texts = as_list(nests)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FormulaError(f"`nests` must be a term or a list of terms, not {plain(nests)!r}. {_USAGE}")
    terms = [_read_term(part, table) for text in texts for part in _parts(text, "+", table)]
    labels = [label for term in terms for label in term.labels]
    if len(set(labels)) < len(labels):
        raise FormulaError(f"`nests` lists a term twice: {listing(term.text for term in terms)}. Remove the repeat.")
    return terms


def _parts(text: str, separator: str, table: Table) -> list[str]:
    """The text split at the separator, unless all of it is the name of a column."""
    return [text] if text in table.columns else split(text, separator)


def _read_term(text: str, table: Table) -> NestTerm:
    call = _CALL.fullmatch(text)
    if call is None or text in table.columns:
        return NestTerm(text, "partition", _read_columns(text, text, table))

    inside = call["inside"].strip()
    term = None
    if call["function"] == "each":
        columns = _read_columns(inside, text, table)
        term = NestTerm(text, "each", columns, levels=table.columns.levels(columns, "nest").labels)
    elif call["function"] == "member":
        term = _read_member(inside, text, table)
    elif call["function"] == "ordered":
        term = _read_ordered(inside, text, table)
    if term is None:
        raise FormulaError(
            f"Cannot read the nest term `{text}`. {_USAGE} A width is 2 or more, and `outside` at most 1."
        )
    return term


def _read_member(inside: str, text: str, table: Table) -> NestTerm | None:
    """The term `member(inside)`, or None if it cannot be read."""
    listed = inside
    outside = [0.0]
    if with_outside := _WITH_OUTSIDE.fullmatch(inside):
        listed = with_outside["columns"]
        outside = [float(number) for number in with_outside["outside"].strip("[]() ").split(",")]
    columns = tuple(name for part in _parts(listed, ",", table) for name in _read_columns(part, text, table))

    first = table.columns[columns[0]]
    if len(columns) == 1 and not any(outside):
        has_fractions = first.dtype.kind == "f" and not first.dropna().isin([0, 1]).all()
        if not has_fractions:
            return NestTerm(text, "member", columns)
    if ":" in listed or len(outside) > len(columns) or max(outside) > 1:
        return None
    not_given = [0.0] * (len(columns) - len(outside))
    return NestTerm(text, "fractions", columns, outside=tuple(outside + not_given))


def _read_ordered(inside: str, text: str, table: Table) -> NestTerm | None:
    """The term `ordered(inside)`, or None if it cannot be read."""
    parts = _ORDERED.fullmatch(inside)
    if parts is None or "," in parts["column"]:
        return None
    width = _DEFAULT_WIDTH if parts["width"] is None else int(parts["width"])
    if width < 2:
        return None
    columns = _read_columns(parts["column"], text, table)
    if len(columns) != 1:
        return None
    if width > _LARGEST_WIDTH:
        raise FormulaError(
            f"`{text}` is wider than the limit of {_LARGEST_WIDTH}. Round the column, so that more products tie."
        )
    return NestTerm(text, "ordered", columns, width=width)


def _read_columns(part: str, text: str, table: Table) -> tuple[str, ...]:
    """The columns of `a` or `a:b`, which is a `part` of the term `text`."""
    names = [part] if part in table.columns else [name.strip("`'\" ") for name in split(part, ":")]
    for name in names:
        if name not in table.columns and _OPERATOR.search(name):
            raise FormulaError(f"Cannot read the nest term `{text}`. {_USAGE}")
        table.columns[name]  # refuses a name that is no column
        if name == table.roles.price:
            raise FormulaError(f"`{text}` nests by price, so the nests would move with it. Use a characteristic.")
    return tuple(names)
