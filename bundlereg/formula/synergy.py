"""Formulas over the members of a bundle: `same`, `both`, `either`, `total`, `distance` and `units`."""

import ast
import copy
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.columns import Columns, factorize
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import DataError, FormulaError
from bundlereg.formula.columns import matrix
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.factors import resolve
from bundlereg.formula.columns.matrix import Matrix
from bundlereg.formula.columns.replay import Evaluations
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.spelling import tokens
from bundlereg.formula.language.terms import called, expression, factors_of, is_number, names_in, parse, source, syntax
from bundlereg.notes import Notes

FUNCTIONS = ("same", "both", "either", "total", "distance", "units")
#: So many bundles may have an effect each though they outnumber the rows, as in one simulated market.
MOST_BUNDLE_EFFECTS = 1000


@dataclass(frozen=True)
class MemberCalls:
    """The calls to the six functions in some expressions, by their text. Each becomes a column over bundles."""

    calls: dict[str, ast.Call]
    others: tuple[str, ...]
    evaluations: Evaluations

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*(name for call in self.calls.values() for name in names_in(call)[0]), *self.others)

    def names_bundles(self, table: Table) -> bool:
        return "bundle" in self.others and "bundle" not in table.columns

    def columns(self, table: Table, members: Ints, logical: bool = False) -> Columns:
        """`members` are each bundle's rows, padded with -1. True and false are 1 and 0, unless `logical`."""
        if table.roles.price in self.inputs:
            raise FormulaError("Which bundles exist, and their synergy, cannot depend on price. Use other columns.")
        frame = {text: _over_members(call, table, members, self.evaluations) for text, call in self.calls.items()}
        markets = table.markets.groups
        if self.names_bundles(table):
            frame["bundle"] = _labels(table, members)
        for name in (name for name in self.others if name in table.columns):
            codes = factorize(table.columns.complete(name, "synergy"))[0]
            if not markets.is_constant(codes):
                raise FormulaError(
                    f"`{name}` differs between the members of a bundle. Say how to combine them: same({name}), "
                    f"both({name}), either({name}), total({name}) or distance({name})."
                )
            frame[name] = table.columns[name].array.take(members[:, 0])
        made = pd.DataFrame(frame, pd.RangeIndex(len(members)))
        if logical:
            return Columns(made)
        return Columns(made.astype({text: int for text in self.calls if made[text].dtype == bool}))


def over_members(call: ast.Call, table: Table, members: Ints, context: Context) -> Any:
    """One of the six functions, for each bundle. It keeps nothing for evaluating the call on another table."""
    return _over_members(call, table, members, Evaluations(context))


def _over_members(call: ast.Call, table: Table, members: Ints, evaluations: Evaluations) -> Any:
    function = called(call)
    text = source(call)
    real = members >= 0
    expected_arguments = 0 if function == "units" else 1
    if len(call.args) != expected_arguments or call.keywords:
        raise FormulaError(f"Cannot read `{text}`. `units()` takes no argument, and the other functions take one.")
    if function == "units":
        return real.sum(axis=1)
    code = source(call.args[0])
    found = evaluations.of(code, table.columns, as_labels=function == "same")
    if np.ndim(found) > 1 or isinstance(found, dict):
        raise FormulaError(f"`{text}` takes one column, and `{code}` makes several. Write a term for each.")
    values = pd.Series(found)
    if len(values) != len(table) or values.hasnans:
        raise DataError(
            f"`{text}` needs a value for every product. Fill it in, with 0 or False where it does not apply."
        )
    filled = np.where(real, members, members[:, :1])
    if function == "same":
        codes = factorize(values)[0][filled]
        return (codes == codes[:, :1]).all(axis=1)
    logical = function in ("both", "either")
    if not pd.api.types.is_numeric_dtype(values.dtype) or (logical and not values.isin([0, 1]).all()):
        needs = f"true or false, as in `{function}({code} == 'a')`" if logical else "numbers"
        raise DataError(f"`{text}` needs {needs}.")
    stacked = values.to_numpy(float)[filled]
    if logical:
        return stacked.all(axis=1) if function == "both" else stacked.any(axis=1)
    return (stacked * real).sum(axis=1) if function == "total" else np.ptp(stacked, axis=1)


@dataclass(frozen=True)
class Synergy:
    """A synergy formula, fitted to the bundles of the estimation data."""

    calls: MemberCalls
    recipe: Matrix
    names: tuple[str, ...]

    @classmethod
    def fit(cls, text: Any, table: Table, members: Ints, context: Context, notes: Notes) -> tuple["Synergy", Floats]:
        if not isinstance(text, str):
            raise FormulaError(f"`synergy` must be a formula, such as '1 + same(brand)', not {text!r}.")
        terms = parse(from_r(text, table.columns.names, notes))
        factors = [factor for factor in factors_of(terms) if not is_number(factor)]
        calls, nodes = _extract([syntax(factor) for factor in factors], context)
        plain = {
            factor: type(factor)(node.id, eval_method="lookup")
            if isinstance(node, ast.Name)
            else type(factor)(source(node), eval_method="python")
            for factor, node in zip(factors, nodes)
        }
        terms = tuple(type(term)(plain.get(factor, factor) for factor in term.factors) for term in terms)
        for node in (node for node in nodes if isinstance(node, ast.Name) and node.id not in calls.calls):
            if not (node.id == "bundle" and calls.names_bundles(table)):
                resolve(node, table.columns, context, as_labels=True)
        columns = calls.columns(table, members)
        if calls.names_bundles(table) and "C(bundle)" in map(str, factors_of(terms)):
            _require_few_bundles(columns["bundle"].nunique(), len(table))
        recipe, values = matrix.build(terms, columns, context)
        names = tuple(re.sub(r"""Q\((['"])(.*?\))\1\)""", r"\2", name) for name in recipe.names)
        return cls(calls, recipe, names), values

    def on(self, table: Table, members: Ints) -> Floats:
        """The columns for the bundles of another table."""
        if not len(members):
            return np.zeros((0, len(self.names)))
        try:
            return self.recipe.evaluate(self.calls.columns(table, members))
        except DataError as error:
            if error.unseen is not None:  # those are bundles, and any member of one tells its market
                error.unseen = table.columns.frame.iloc[members[error.unseen.index, 0]]
            raise


@dataclass(frozen=True)
class Exclusion:
    """A condition on bundles."""

    calls: MemberCalls
    code: str

    @classmethod
    def read(cls, text: Any, table: Table, context: Context, notes: Notes) -> "Exclusion":
        if not isinstance(text, str) or not list(tokens(text)):
            raise FormulaError(f"`exclude` must be a condition as text, such as 'same(firm)', not {text!r}.")
        calls, (node,) = _extract([expression(from_r(f"I({text})", table.columns.names, notes))], context)
        return cls(calls, source(node))

    def holds(self, table: Table, members: Ints) -> Mask:
        values = np.asarray(self.calls.evaluations.of(self.code, self.calls.columns(table, members, logical=True)))
        if values.dtype != bool or values.shape != (len(members),):
            raise FormulaError("`exclude` must be true or false for each bundle, as in 'distance(sugar) > 10'.")
        return values


def _require_few_bundles(bundles: int, rows: int) -> None:
    if bundles > max(rows, MOST_BUNDLE_EFFECTS):
        raise DataError(
            f"`C(bundle)` gives each of {bundles:,} bundles a synergy, but the data have only {rows:,} rows to tell "
            "them apart. Describe the bundles instead, as in `synergy='1 + same(brand)'`, or list fewer."
        )


def _labels(table: Table, members: Ints) -> Any:
    """Each bundle as text, such as `flakes + milk`, whatever the order of its rows."""
    products = table.products
    codes = np.sort(np.where(members >= 0, products.codes[members], len(products.labels)), axis=1)
    kinds = Groups.of(*codes.T)
    count = len(products.labels)
    texts = [" + ".join(sorted(str(products.labels[k]) for k in bundle if k < count)) for bundle in codes[kinds.first]]
    return np.array(texts, object)[kinds.codes]


def _extract(nodes: list[ast.expr], context: Context) -> tuple[MemberCalls, list[ast.expr]]:
    """The member calls in some expressions, and the expressions with each call replaced by a column of its name."""
    calls: dict[str, ast.Call] = {}

    class BundleCallsToNames(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if called(node) not in FUNCTIONS:
                return self.generic_visit(node)
            calls[source(node)] = node
            return ast.Name(source(node))

    replaced = [BundleCallsToNames().visit(copy.deepcopy(node)) for node in nodes]
    others = dict.fromkeys(name for node in replaced for name in names_in(node)[0] if name not in calls)
    return MemberCalls(calls, tuple(others), Evaluations(context)), replaced
