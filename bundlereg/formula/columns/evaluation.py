"""One expression evaluated on columns, with R's arithmetic where numpy's would silently differ."""

import ast
import copy
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import FormulaError
from bundlereg.formula.columns import size
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.functions import in_days, is_dummies, kind_of
from bundlereg.formula.language.terms import called, expression, source

#: What the transforms of one expression keep from the data that they first met, by their place in it.
State = dict[int, dict[str, Any]]

_ARITHMETIC = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow", ast.Mod: "mod",
    ast.FloorDiv: "floordiv",
}  # fmt: skip
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_"}
_ORDER = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_ON_NUMBERS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_OVERFLOWING = (np.power, np.square, np.multiply, np.reciprocal, pow)


def value_of(code: str, columns: Mapping[str, Any], context: Context, state: State, fitting: bool) -> Any:
    """Evaluate code. Its transforms fill `state` when `fitting`, and follow it otherwise."""
    names = {**context.names(), **columns}
    names["the operations"] = _Operations(code, context, names, state, fitting)
    return eval(_compiled(code), names)


@lru_cache(maxsize=4096)
def _compiled(code: str) -> Any:
    # A syntax tree may hold any name, so a column that Python cannot spell needs no alias.
    tree = ast.Expression(_Route().visit(copy.deepcopy(expression(code))))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _Route(ast.NodeTransformer):
    """Turns calls and operators into calls to `_Operations`."""

    calls = 0

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(node.id, getattr(node, "ctx", None) or ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called(node)
        self.generic_visit(node)
        self.calls += 1
        function = ast.Constant(name) if name else node.func
        return _operation("call", [self.calls], function, *node.args, keywords=node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        sign = type(node.op)
        self.generic_visit(node)
        if sign in _LOGIC:
            return _operation("logic", [_LOGIC[sign]], node.left, node.right)
        return _operation("arithmetic", [_ARITHMETIC[sign]], node.left, node.right) if sign in _ARITHMETIC else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return _operation("opposite", [], node.operand)
        return _operation("negative", [], node.operand) if isinstance(node.op, ast.USub) else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.comparators) > 1:
            return self.generic_visit(node)
        sign = type(node.ops[0])
        right = node.comparators[0]
        if sign in (ast.In, ast.NotIn) and isinstance(node.left, ast.BinOp):
            raise FormulaError(
                f"R and Python group `{source(node)}` differently. Write `I({source(node.left)}) %in% ...` to test the "
                "whole, or put brackets round the test."
            )
        if sign in (ast.In, ast.NotIn):
            return _operation("among", [sign is ast.In], self.visit(node.left), self.visit(right))
        if sign in _ORDER:
            return _operation("order", [_ORDER[sign]], self.visit(node.left), self.visit(right))
        if sign in (ast.Eq, ast.NotEq):
            return _operation("equal", [sign is ast.Eq], self.visit(node.left), self.visit(right))
        return self.generic_visit(node)


def _operation(method: str, constants: list[Any], *operands: ast.expr, keywords: Any = ()) -> ast.Call:
    function = ast.Attribute(ast.Name("the operations", ast.Load()), method, ast.Load())
    return ast.Call(function, [*map(ast.Constant, constants), *operands], list(keywords))


@dataclass(frozen=True)
class _Operations:
    """The calls and operators of one evaluation."""

    code: str
    context: Context
    names: Mapping[str, Any]
    state: State
    fitting: bool

    def call(self, place: int, function: Any, /, *arguments: Any, **options: Any) -> Any:
        """A function is found by its name even if a column has the same one, as in R."""
        name = function if isinstance(function, str) else ""
        function = self.context.function(name) if name else function
        if isinstance(function, np.ufunc) or function is pow:
            arguments = _for_numpy(function, arguments, self.code)
        elif name in _ON_NUMBERS and arguments:
            first = in_days(arguments[0])
            arguments = (first * 1.0 if kind_of(first) in "biu" else first, *arguments[1:])
        if self.fitting:
            size.check_basis(name, self.code, arguments, options)
        if getattr(function, "__is_stateful_transform__", False):
            options |= {"_state": self.state.setdefault(place, {}), "_context": self.names}
        return function(*arguments, **options)

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        apply = getattr(operator, name)
        if kind_of(left) == kind_of(right) == "b" and name in ("add", "mul"):
            if name == "add" and np.ndim(left) + np.ndim(right):
                raise FormulaError(
                    f"`{self.code}` adds true/false values, which R counts but Python reads as 'or'. "
                    "Write `as.numeric(a) + b` to count, or `a | b`."
                )
            return apply(left, right)
        left, right = map(_counted, _alike(left, right))
        if kind_of(left) == kind_of(right) == "i":
            # Whole numbers stay whole where they can, because they may be the labels of `C()`.
            real = apply(left * 1.0, right * 1.0)
            if not np.all(np.abs(real) < 2**62) or (name == "pow" and np.any(right < 0)):
                return real
        return apply(left, right)

    def negative(self, values: Any) -> Any:
        return -_counted(values)

    def opposite(self, values: Any) -> Any:
        return _keeping_gaps(values == 0, values)

    def logic(self, name: str, left: Any, right: Any) -> Any:
        apply = getattr(operator, name)
        kinds = kind_of(left) + kind_of(right)
        if not set(kinds) <= set("biuf"):
            return apply(left, right)
        result = apply(left != 0, right != 0)
        return result * 1 if kinds == "ii" else _keeping_gaps(result, left, right)

    def order(self, name: str, left: Any, right: Any) -> Any:
        return getattr(operator, name)(*_alike(left, right))

    def equal(self, wanted: bool, left: Any, right: Any) -> Any:
        if self.fitting:
            kinds = {pd.api.types.infer_dtype(np.ravel(np.asarray(side, object))[:1000]) for side in (left, right)}
            if "string" in kinds and kinds & {"integer", "floating"}:
                raise FormulaError(
                    f"`{self.code}` compares text with a number, and the two are never equal. Put quotes round a "
                    "label, and none round a number."
                )
        return left == right if wanted else left != right

    def among(self, wanted: bool, values: Any, choices: Any) -> Any:
        if not isinstance(values, pd.Series | np.ndarray):
            return (values in choices) == wanted
        return pd.Series(values).isin(choices if pd.api.types.is_list_like(choices) else [choices]) == wanted


def _alike(left: Any, right: Any) -> tuple[Any, Any]:
    """Two operands, with a column of dates or durations in days if the other is a plain number."""

    def beside(values: Any, other: Any) -> Any:
        plain = kind_of(other) in "biuf" and isinstance(values, pd.Series | np.ndarray)
        return in_days(values) if plain or is_dummies(values) else values

    return beside(left, right), beside(right, left)


def _counted(values: Any) -> Any:
    """True and false as 1 and 0, and small whole numbers as wide ones."""
    return values.astype(np.int64) if kind_of(values) in "biu" and hasattr(values, "astype") else values


def _keeping_gaps(result: Any, *operands: Any) -> Any:
    gaps = sum(pd.isna(values) * 1 for values in operands)
    return np.where(gaps, np.nan, result) if np.any(gaps) else result


def _for_numpy(function: Callable[..., Any], arguments: tuple[Any, ...], text: str) -> tuple[Any, ...]:
    """Arguments as floats, where numpy would overflow, lose precision, or write its result over a column."""
    if len(arguments) > (most := getattr(function, "nin", 3)):
        raise FormulaError(f"`{text}` has too many arguments: the function takes {most}. Remove the others.")
    takes = {types[0] for types in getattr(function, "types", ())}

    def converted(values: Any) -> Any:
        kind = kind_of(values)
        if kind not in takes & {"M", "m"}:
            values = in_days(values)
        return (
            values * 1.0
            if (kind == "b" and "?" not in takes) or (kind in "biu" and function in _OVERFLOWING)
            else values
        )

    return tuple(map(converted, arguments))
