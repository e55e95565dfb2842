"""Terms and factors: parsing them, and reading off what they refer to."""

import ast
import copy
import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeAlias

from bundlereg.errors import FormulaError
from bundlereg.formula.language import algebra
from bundlereg.formula.language.spelling import is_plain_name, tokens

#: formulaic's `Term` (a product of factors) and `Factor`, which stay inside this layer.
Term: TypeAlias = Any
Factor: TypeAlias = Any

_PLAIN_SUM = re.compile(r"\s*(0|1|[A-Za-z_]\w*)\s*(\+\s*(1|[A-Za-z_]\w*)\s*)*")
_AFFINE_FUNCTIONS = ("I", "center", "scale", "standardize", "as_numeric")
_STEP_FUNCTIONS = (
    "C", "as_integer", "round", "rint", "floor", "ceil", "ceiling", "trunc", "sign", "cut", "qcut", "digitize", "isin",
    "between", "gt", "ge", "lt", "le", "eq", "ne", "greater", "greater_equal", "less", "less_equal", "equal",
    "not_equal", "isclose", "signbit", "heaviside", "searchsorted", "around", "fix", "floordiv", "floor_divide", "mod",
    "fmod", "remainder",
)  # fmt: skip


def parse(text: str, as_written: bool = False) -> tuple[Term, ...]:
    """The terms of one right-hand side, with the intercept unless the text removes it.

    Interactions come last, unless `as_written`.
    """
    from formulaic.parser import types

    # A plain sum of names, which is most formulas, does not need the general parser.
    if _PLAIN_SUM.fullmatch(text):
        names = [name.strip() for name in text.split("+")]
        names = names[1:] if names[0] == "0" else ["1", *names]
        names = list(dict.fromkeys(names if as_written else sorted(names, key="1".__ne__)))
        return tuple(types.Term([types.Factor(n, eval_method="literal" if n == "1" else "lookup")]) for n in names)
    parsed = algebra.expand(text)
    return tuple(parsed if as_written else sorted(parsed, key=lambda term: term.degree))


def is_intercept(term: Term) -> bool:
    return term.degree == 0


def without_intercept(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(term for term in terms if not is_intercept(term))


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def is_number(factor: Factor) -> bool:
    return factor.eval_method.value == "literal"


def multiplier(term: Term) -> float:
    """The product of the numbers in a term: 2 for `2:price`."""
    return math.prod(float(factor.expr) for factor in term.factors if is_number(factor))


def syntax(factor: Factor) -> ast.expr:
    """The factor as a Python expression in which every column, however it was quoted, is a plain `Name`."""
    return ast.Name(factor.expr) if factor.eval_method.value == "lookup" else expression(factor.expr)


@lru_cache(maxsize=4096)
def expression(code: str) -> ast.expr:
    """Parse Python code in which columns may stand in backticks or in `Q("...")`."""

    class Unquote(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if called(node) == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
                return ast.Name(str(node.args[0].value))
            return self.generic_visit(node)

    text = "".join(f" Q({word[1:-1]!r}) " if word[0] == "`" else word for word, _ in tokens(code))
    try:
        return Unquote().visit(ast.parse(text.strip(), mode="eval")).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"`{code}` is not a valid expression. Put a column name with spaces or symbols in backticks."
        ) from None


def source(node: ast.expr) -> str:
    """Formula text for an expression: the reverse of `expression`."""
    node = copy.deepcopy(node)
    for name in ast.walk(node):
        if isinstance(name, ast.Name) and not is_plain_name(name.id):
            name.id = f"Q({name.id!r})"
    return ast.unparse(node)


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node is a call to one."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def names_in(node: ast.AST) -> tuple[list[str], list[str]]:
    """The names that an expression uses as values, and those that it calls."""
    nodes = list(ast.walk(node))
    functions = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(getattr(n, "ctx", None), ast.Store)}
    values = [n.id for n in nodes if isinstance(n, ast.Name) and n not in functions and n.id not in bound]
    return list(dict.fromkeys(values)), [n.id for n in functions]


def variables(terms: Iterable[Term]) -> list[str]:
    """The names that the terms use as values."""
    return list(dict.fromkeys(name for factor in factors_of(terms) for name in names_in(syntax(factor))[0]))


def is_affine(term: Term, column: str) -> bool:
    """Whether the term is, by its spelling, a straight line in `column`."""
    return sum(_degree(syntax(factor), column) for factor in term.factors) <= 1


def is_smooth(term: Term, column: str) -> bool:
    """False if the term compares `column` with something, rounds it, or treats it as categorical."""
    return not any(
        _is_step(node) and column in names_in(node)[0] for factor in term.factors for node in ast.walk(syntax(factor))
    )


def _is_step(node: ast.AST) -> bool:
    match node:
        case ast.Call(function):
            return source(function).split(".")[-1] in _STEP_FUNCTIONS
        case ast.BinOp(op=ast.FloorDiv() | ast.Mod() | ast.BitAnd() | ast.BitOr()):
            return True
    return isinstance(node, ast.Compare)


def _degree(node: ast.expr, column: str) -> int:
    """0 if the expression is free of `column`, 1 if it is affine in it, and 2 or more otherwise."""
    if column not in names_in(node)[0]:
        return 0
    match node:
        case ast.Name():
            return 1
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _degree(operand, column)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left, column), _degree(right, column))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left, column) + _degree(right, column)
        case ast.BinOp(left, ast.Div(), right):
            return _degree(left, column) + 2 * _degree(right, column)
        case ast.Call(args=[argument]) if called(node) in _AFFINE_FUNCTIONS:
            return _degree(argument, column)
    return 2
