"""Stata's labelled columns, which stand for their codes in terms that calculate with them."""

import ast
from collections.abc import Iterator, Sequence

import pandas as pd

from bundlereg.data.columns import Columns
from bundlereg.errors import DataError, FormulaError, listing
from bundlereg.files.labels import as_codes, codes_of
from bundlereg.formula.columns.context import Context, built_in_function
from bundlereg.formula.language.terms import Term, called, factors_of, source, syntax


def with_codes(
    nodes: Sequence[ast.expr], columns: Columns, context: Context, numbers: bool = False
) -> tuple[Columns, Context]:
    """The data with codes in each labelled column that the expressions use as a number, and a context for replays.

    `numbers` says that a name on its own must give numbers too, as in `both(diet)`.
    """
    uses: dict[str, set[str]] = {}
    for node in nodes:
        for name, use in _uses(node, "number" if numbers else "term"):
            uses.setdefault(name, set()).add(use)
    numeric = [name for name, how in uses.items() if "number" in how and name in columns]
    codes = {name: found for name in numeric if (found := codes_of(columns.frame, name))}
    if not codes:
        return columns, context
    for name, found in codes.items():
        if "label" in uses[name]:
            raise FormulaError(
                f"`{name}` is used both by its labels and by its codes. Use the codes throughout: "
                f"{listing(f'{code} for {label!r}' for label, code in found.items())}."
            )
        if "term" in uses[name] and not set(found.values()) <= {0, 1}:
            raise FormulaError(
                f"`{name}` is used as a number, and also as a term of its own. For that term, write `C({name})` to get "
                f"a dummy for each label, or `I(1 * {name})` to get its codes."
            )
    context = Context(context.borrowed, codes)
    return Columns(recoded(columns.frame, context)), context


def used_as_numbers(terms: Sequence[Term], names: Sequence[str]) -> list[str]:
    """Those of these columns with which the terms calculate."""
    uses = {pair for factor in factors_of(terms) for pair in _uses(syntax(factor), "term")}
    return [name for name in names if (name, "number") in uses]


def recoded(frame: pd.DataFrame, context: Context) -> pd.DataFrame:
    """A frame with the codes that a context keeps in place of their labels."""
    for name, codes in context.codes.items():
        try:
            frame = frame.assign(**{name: as_codes(frame[name], codes)}) if name in frame else frame
        except ValueError:
            raise DataError(f"Column {name!r} has a label with no code. Use one of {listing(codes)}.") from None
    return frame


def _uses(node: ast.AST, use: str) -> Iterator[tuple[str, str]]:
    """Each name in an expression, with its use: as a `term`, a `number`, a `label`, or `either` of the last two."""
    match node:
        case ast.Name(name):
            yield name, use
            return
        case ast.Compare(left, _, others):
            sides = [left, *others]
            if any(map(_has_text, sides)):
                inner = "label"
            elif any(map(_is_numeric, sides)):
                inner = "number"
            else:
                inner = "either"
        case ast.Call(ast.Attribute(ast.Name() as column, "isin" | "eq" | "ne"), arguments):
            yield from _uses(column, "label" if any(map(_has_text, arguments)) else "number")
            return
        case ast.Call(ast.Attribute(ast.Name() as column, "astype"), [kind]):
            yield from _uses(column, "number" if source(kind).strip("'") in ("int", "float", "bool") else "label")
            return
        case ast.Call(function, arguments, _) if called(node) in ("C", "I"):
            inner = "label" if any(map(_has_text, [*arguments[1:], *node.keywords])) else "either"
            inner = use if called(node) == "I" else inner
        case ast.Call(function, arguments, _):
            known = built_in_function(called(node) or "") is not None or source(function).startswith("np.")
            texts = any(isinstance(part, ast.List | ast.Tuple) and _has_text(part) for part in arguments)
            inner = "number" if known and not texts else "label"
        case ast.BinOp(left, _, right):
            inner = "label" if any(isinstance(s, ast.Constant) and _has_text(s) for s in (left, right)) else "number"
        case ast.UnaryOp():
            inner = "number"
        case ast.Attribute(_, "mean" | "std" | "sum" | "min" | "max"):
            inner = "number"
        case _:
            inner = "label"
    for child in ast.iter_child_nodes(node):
        yield from _uses(child, inner)


def _has_text(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in ast.walk(node))


def _is_numeric(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant | ast.BinOp | ast.UnaryOp | ast.Call)
