"""Expressions in a consumer's traits, and in what she chooses first and second."""

import ast
import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns
from bundlereg.data.table import Table
from bundlereg.errors import DataError, FormulaError, plain, unknown
from bundlereg.formula import survey_review, synergy
from bundlereg.formula.columns import replay
from bundlereg.formula.columns.context import Context
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.terms import called, expression, names_in, source
from bundlereg.notes import Notes


@dataclass(frozen=True)
class Questions:
    """A survey's expressions, as syntax `nodes`, and three frames with the columns that they use.

    `traits` has a line for each consumer. `first` describes first choices: it has a line for the outside good, then for
    each row of the table, then for each bundle. `second` is the same for second choices, without the bundles.
    """

    nodes: list[ast.expr]
    traits: pd.DataFrame
    first: pd.DataFrame
    second: pd.DataFrame
    context: Context

    @classmethod
    def read(
        cls,
        texts: list[str],
        labels: list[str],
        table: Table,
        agents: Columns | None,
        members: Ints,
        context: Context,
        notes: Notes,
    ) -> "Questions":
        """`texts` has the mean and then the condition of each of the moments with these `labels`."""
        known = [*table.columns.names, *(agents.names if agents else []), "buys"]
        rows = np.arange(len(table))
        # Each product counts as a bundle of one, padded with -1.
        singles = np.pad(rows[:, None], [(0, 0), (0, members.shape[1] - 1)], constant_values=-1)
        alternatives = np.vstack([singles, members])
        traits = dict[str, Any]()
        first = dict[str, Any]()
        second = dict[str, Any]()

        def of_products(node: ast.expr) -> Any:
            if isinstance(node, ast.Name) and node.id == "buys":
                return np.ones(len(table), bool)
            values = pd.Series(replay.evaluate(source(node), table.columns, context, as_labels=True))
            if len(values) != len(table) or values.hasnans:
                raise DataError(f"A micro moment needs `{source(node)}` for every product. Fill it in.")
            return np.asarray(values)

        class ChoiceCallsToNames(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                if called(node) == "second":
                    if len(members) or len(node.args) != 1:
                        raise FormulaError("`second` takes one column, and needs a model without bundles.")
                    second[source(node)] = of_products(node.args[0])
                elif called(node) in synergy.FUNCTIONS:
                    first[source(node)] = synergy.over_members(node, table, alternatives, context)
                else:
                    node.args = [self.visit(argument) for argument in node.args]
                    node.func = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
                    return node
                return ast.Name(source(node))

            def visit_Name(self, node: ast.Name) -> ast.AST:
                name = node.id
                personal = agents is not None and node.id in agents
                if name == "buys":
                    return node
                if agents is not None and personal:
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

        nodes = [
            ChoiceCallsToNames().visit(copy.deepcopy(expression(from_r(f"I({text})", known, notes)))) for text in texts
        ]
        first["buys"] = np.ones(len(alternatives), bool)
        if second:
            second["second(buys)"] = np.ones(len(table), bool)
        summaries = _Summaries([traits, first, second], context)
        nodes = [summaries.visit(node) for node in nodes]
        asked = cls(
            nodes=nodes,
            traits=pd.DataFrame(traits, range(len(agents) if agents else 1)),
            first=_with_outside(first, len(alternatives)),
            second=_with_outside(second, len(table)),
            context=context,
        )
        survey_review.review(asked, labels, notes)
        return asked

    def answers(self, person: Ints, first: Ints, second: Ints, nodes: list[ast.expr] | None = None) -> Floats:
        """Each expression, on a last axis, for lines of the three frames that broadcast against each other.

        Other `nodes` in the same columns may take the place of the questions' own.
        """
        places = np.broadcast_arrays(person, first, second)
        columns = self._columns(places)
        answers = []
        for node in self.nodes if nodes is None else nodes:
            values = np.asarray(_evaluate(node, columns, self.context))
            if values.dtype.kind not in "biuf":
                raise FormulaError(f"The micro moment `{source(node)[2:-1]}` must be a number, or true or false.")
            answers.append(np.broadcast_to(values, places[0].size).reshape(places[0].shape))
        return np.stack(answers, axis=-1).astype(float)

    def evaluate(self, node: ast.expr, person: Ints, first: Ints, second: Ints) -> np.ndarray:
        """A part of an expression, whatever its type, for as many lines of each frame."""
        return np.asarray(_evaluate(node, self._columns([person, first, second]), self.context))

    def _columns(self, places: Sequence[Ints]) -> Columns:
        parts = zip((self.traits, self.first, self.second), places)
        frame = {name: column.to_numpy()[lines.ravel()] for side, lines in parts for name, column in side.items()}
        return Columns(pd.DataFrame(frame, pd.RangeIndex(places[0].size)))


class _Summaries(ast.NodeTransformer):
    """Settles the calls that look at a whole column, such as `price.mean()` or `center(price)`.

    Questions are later put to batches of consumers and choices, the outside good among them, where such a call would
    summarise the batch. So it is evaluated here on its own `side`: the agents, or the products. A number takes its
    place, and a column joins that side.
    """

    def __init__(self, sides: list[dict[str, Any]], context: Context) -> None:
        self._sides = sides
        self._context = context

    def visit_Call(self, node: ast.Call) -> ast.AST:
        return self._settled(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self._settled(node)

    def _settled(self, node: ast.expr) -> ast.AST:
        self.generic_visit(node)
        names = names_in(node)[0]
        sides = [side for side in self._sides if set(names) & set(side)]
        if len(sides) != 1 or called(node) == "I":
            return node
        frame = pd.DataFrame({name: sides[0][name] for name in names if name in sides[0]})
        values = _evaluate(node, Columns(frame), self._context)
        if isinstance(values, int | float | str | np.number | np.bool_):
            return expression(repr(plain(values)))
        if not isinstance(values, pd.Series | np.ndarray) or values.shape != (len(frame),):
            return node
        # A call that goes line by line gives the same answers when some lines are repeated. The number of repeats is
        # odd, so that a column of two values cannot keep its mean.
        repeats = np.random.default_rng(0).integers(len(frame), size=2 * len(frame) + 1)
        longer = frame.iloc[np.append(np.arange(len(frame)), repeats)].reset_index(drop=True)
        again = np.asarray(_evaluate(node, Columns(longer), self._context))
        if pd.Series(again[: len(frame)]).equals(pd.Series(np.asarray(values))):
            return node
        sides[0][source(node)] = np.asarray(values)
        return ast.Name(source(node))


def _evaluate(node: ast.expr, columns: Columns, context: Context) -> Any:
    with np.errstate(all="ignore"):  # the outside good's zeros have no log
        return replay.evaluate(source(node), columns, context, as_labels=True)


def _with_outside(columns: dict[str, Any], lines: int) -> pd.DataFrame:
    """A frame whose first line is the outside good's: zero, false or empty."""
    longer = {}
    for name, values in columns.items():
        values = np.asarray(values)
        if values.dtype.kind in "biuf":
            longer[name] = np.append(np.zeros(1, values.dtype), values)
        else:
            longer[name] = np.append("", values.astype(object))
    return pd.DataFrame(longer, range(1 + lines))
