"""Expressions in a consumer's traits, and in what she chooses first and second."""

import ast
import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns
from bundlereg.data.table import Table
from bundlereg.errors import DataError, FormulaError, unknown
from bundlereg.formula import synergy
from bundlereg.formula.columns import matrix
from bundlereg.formula.columns.context import Context
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.terms import called, expression, names_in, source
from bundlereg.notes import Notes


@dataclass(frozen=True)
class Questions:
    """Expressions as `codes`, and the columns that they use.

    `first` has a line for the outside good, then for each row, then for each bundle. `second` has no bundles.
    """

    codes: list[str]
    traits: pd.DataFrame
    first: pd.DataFrame
    second: pd.DataFrame
    context: Context

    @classmethod
    def read(
        cls, texts: list[str], table: Table, agents: Columns | None, members: Ints, context: Context, notes: Notes
    ) -> "Questions":
        known, rows = [*table.columns.names, *(agents.names if agents else []), "buys"], np.arange(len(table))
        every = np.vstack([np.pad(rows[:, None], [(0, 0), (0, members.shape[1] - 1)], constant_values=-1), members])
        traits, first, second = dict[str, Any](), dict[str, Any](), dict[str, Any]()

        def of_products(node: ast.expr) -> Any:
            if isinstance(node, ast.Name) and node.id == "buys":
                return np.ones(len(table), bool)
            values = pd.Series(matrix.evaluate(source(node), table.columns, context, as_labels=True))
            if len(values) != len(table) or values.hasnans:
                raise DataError(f"A micro moment needs `{source(node)}` for every product. Fill it in.")
            return np.asarray(values)

        class Replace(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                if called(node) == "second":
                    if len(members) or len(node.args) != 1:
                        raise FormulaError("`second` takes one column, and needs a model without bundles.")
                    second[source(node)] = of_products(node.args[0])
                elif called(node) in synergy.FUNCTIONS:
                    first[source(node)] = synergy.over_members(node, table, every, context)
                else:
                    node.args = [self.visit(argument) for argument in node.args]
                    node.func = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
                    return node
                return ast.Name(source(node))

            def visit_Name(self, node: ast.Name) -> ast.AST:
                name, personal = node.id, agents is not None and node.id in agents
                if name == "buys":
                    first[name] = np.ones(len(every), bool)
                elif agents is not None and personal:
                    if name in table.columns and name not in table.roles.market:
                        raise FormulaError(f"`{name}` is a column of both `agents` and the data. Rename one of them.")
                    traits[name] = np.asarray(agents.complete(name, "trait"))
                elif name in table.columns:
                    if len(members):
                        raise FormulaError(f"A bundle has no one `{name}`. Write `either({name})` or `total({name})`.")
                    first[name] = of_products(node)
                elif not context.borrow_value(name):
                    raise FormulaError(f"In a micro moment: {unknown('column', name, known)}")
                return node

        nodes = [Replace().visit(copy.deepcopy(expression(from_r(f"I({text})", known, notes)))) for text in texts]
        _review_zeros(nodes, first, second, notes)
        frames = (
            pd.DataFrame({k: _with_outside(of) for k, of in side.items()}, range(1 + size))
            for side, size in ((first, len(every)), (second, len(table)))
        )
        people = pd.DataFrame(traits, range(len(agents) if agents else 1))
        return cls(list(map(source, nodes)), people, next(frames), next(frames), context)

    def answers(self, person: Ints, first: Ints, second: Ints) -> Floats:
        """Each expression, on a last axis, for lines of the three frames that broadcast against each other."""
        places = np.broadcast_arrays(person, first, second)
        parts = zip((self.traits, self.first, self.second), places)
        frame = {name: of.to_numpy()[lines.ravel()] for side, lines in parts for name, of in side.items()}
        columns, found = Columns(pd.DataFrame(frame, pd.RangeIndex(places[0].size))), []
        for code in self.codes:
            with np.errstate(all="ignore"):
                values = np.asarray(matrix.evaluate(code, columns, self.context, as_labels=True))
            if values.dtype.kind not in "biuf":
                raise FormulaError(f"The micro moment `{code[2:-1]}` must be a number, or true or false.")
            found.append(np.broadcast_to(values, places[0].size).reshape(places[0].shape))
        return np.stack(found, axis=-1).astype(float)


def _with_outside(values: Any) -> Any:
    values = np.asarray(values)
    return (
        np.append(np.zeros(1, values.dtype), values)
        if values.dtype.kind in "biuf"
        else np.append("", values.astype(object))
    )


def _review_zeros(nodes: list[ast.expr], first: dict[str, Any], second: dict[str, Any], notes: Notes) -> None:
    """Warn where a label of zero would pass for the outside good's."""
    for test in (part for node in nodes for part in ast.walk(node) if isinstance(part, ast.Compare)):
        sides = [test.left, *test.comparators]
        if not isinstance(test.ops[0], ast.Eq) or any(getattr(side, "value", 0) != 0 for side in sides):
            continue
        for name in names_in(test)[0]:
            for columns, guard in ((first, "buys"), (second, "second(buys)")):
                if (
                    name in columns
                    and "(" not in name.removeprefix("second(")
                    and guard not in columns
                    and (np.asarray(columns[name], object) == 0).any()
                ):
                    notes.warn(
                        "micro-outside-good",
                        f"`{name}` is zero for some products, and for the outside good too, so a micro moment counts "
                        f"those as the same. To tell them apart, add `and {guard}`.",
                    )
