"""Two ways in which a micro moment's expression can mean something else than it seems to."""

import ast
import copy
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.formula.language.terms import names_in, source
from bundlereg.notes import Notes

if TYPE_CHECKING:
    from bundlereg.formula.survey import Questions

#: These say whether anything was bought, so a condition that holds one is meant to judge the outside good too.
_OF_BUYING = {"buys", "second(buys)", "units()"}
#: Enough combinations of a consumer and her choices to tell two expressions apart.
_FEWEST_LINES = 1000

#: Lines of the consumers, of the first choices and of the second choices.
Lines = tuple[Ints, Ints, Ints]


def review(asked: "Questions", labels: list[str], notes: Notes) -> None:
    """Each of the moments with these `labels` has two of the expressions: its mean, and then its condition."""
    buyers = _some_buyers(asked)
    for label, mean, given in zip(labels, asked.nodes[::2], asked.nodes[1::2]):
        _review_summaries(asked, label, [mean, given], buyers, notes)
        _review_outside_good(asked, label, [mean, given], buyers, notes)


def _some_buyers(asked: "Questions") -> Lines:
    """Every consumer and every product at least once, in random combinations."""
    count = max(len(asked.traits), len(asked.first), _FEWEST_LINES)
    generator = np.random.default_rng(0)

    def lines(first: int, frame: pd.DataFrame) -> Ints:
        return generator.permutation(np.resize(np.arange(first, len(frame)), count))

    return lines(0, asked.traits), lines(1, asked.first), lines(1, asked.second)


def _review_summaries(asked: "Questions", label: str, nodes: list[ast.expr], buyers: Lines, notes: Notes) -> None:
    """A summary of one frame's columns is a constant by now. One that mixes frames still depends on the lines."""
    half = len(buyers[0]) // 2
    person, first, second = buyers
    fewer = (person[:half], first[:half], second[:half])
    if not np.allclose(asked.answers(*buyers, nodes)[:half], asked.answers(*fewer, nodes), atol=0, equal_nan=True):
        notes.warn(
            "micro-mixed-summary",
            f"The micro moment `{label}` centres or averages a mix of traits and choices, which has no one mean, so "
            "the estimates are wrong. Centre each column by itself, or write the survey's own number.",
        )


def _review_outside_good(asked: "Questions", label: str, nodes: list[ast.expr], buyers: Lines, notes: Notes) -> None:
    """Warn where the outside good's zeros meet a condition on products, and that changes what is averaged."""
    person, first, second = buyers
    # Those who buy nothing, and those who would buy nothing else.
    outside = np.tile(person, 2), np.append(0 * first, first), np.tile(0 * second, 2)
    as_written = _averaged(asked.answers(*outside, nodes))
    for condition in [found for node in nodes for found in _conditions(asked, node, buyers)]:
        names = set(names_in(condition)[0])
        if names & _OF_BUYING or not asked.answers(*buyers, [condition]).any():
            continue
        for columns, guard in ((asked.first, "buys"), (asked.second, "second(buys)")):
            if not names & set(columns):
                continue
            guarded = [_guarded(node, condition, guard) for node in nodes]
            if not np.array_equal(_averaged(asked.answers(*outside, guarded)), as_written, equal_nan=True):
                notes.warn(
                    "micro-outside-good",
                    f"In the micro moment `{label}`, a condition on the product holds for the outside good too, whose "
                    f"columns are zero or empty. To leave it out, add `and {guard}` to that condition. If it belongs, "
                    f"add `or not {guard}`.",
                )
                return


def _averaged(answers: Floats) -> Floats:
    """Who meets the condition, and the amounts of those who do."""
    amount, given = answers.T
    return np.append(given, np.where(given > 0, amount, 0))


def _conditions(asked: "Questions", node: ast.AST, lines: Lines) -> list[ast.expr]:
    """The outermost comparisons, negations, and methods such as `price.between(0, 3)` that are true or false."""
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Invert() | ast.Not()):
            return [node]
        case ast.Call(func=ast.Attribute(value=owner)) if source(owner) != "np":
            values = asked.evaluate(node, *lines)
            if values.dtype.kind == "b" and values.shape == lines[0].shape:
                return [node]
    return [found for part in ast.iter_child_nodes(node) for found in _conditions(asked, part, lines)]


def _guarded(node: ast.expr, condition: ast.expr, guard: str) -> ast.expr:
    """A copy of the expression with `condition & guard` in place of the condition."""
    both = ast.BinOp(condition, ast.BitAnd(), ast.Name(guard))
    return copy.deepcopy(node, memo={id(condition): both})
