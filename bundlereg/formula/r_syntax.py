"""R's spellings, translated into formulaic's."""

import ast
import copy
import keyword
from collections.abc import Collection

from bundlereg.errors import Notes
from bundlereg.formula.spelling import CLOSING, tokens
from bundlereg.formula.terms import expression, source

_R_FUNCTIONS = {"factor": "C", "as.factor": "C", "as.numeric": "as_numeric", "as.integer": "as_integer"}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}


def from_r(text: str, columns: Collection[str], notes: Notes) -> str:
    """Translate `factor(x)`, `I(x^2)`, `TRUE`, `!a & b > 0`, and column names that Python cannot spell, such as
    `unit.price`.
    """
    words = [token for token, _ in tokens(text)]
    visible = [k for k, word in enumerate(words) if not word.isspace()]
    in_code = [False]  # whether each open bracket holds Python code, as opposed to formula algebra
    before, opened = "", 0
    for place, k in enumerate(visible):
        word = words[k]
        after = words[visible[place + 1]] if place + 1 < len(visible) else ""
        follows_name = before[-1:].isalnum() or before[-1:] in ("_", "`")
        if word in CLOSING:
            opened = opened if in_code[-1] else k
            in_code.append(in_code[-1] or word == "{" or follows_name)
        elif word in CLOSING.values():
            if in_code.pop() and not in_code[-1] and {"&", "|", "!", "and", "or", "not"} & set(words[opened:k]):
                words[opened + 1 : k] = [_with_r_logic(words[opened + 1 : k]), *[""] * (k - opened - 2)]
        elif word in ("^", "**") and in_code[-1]:
            words[k] = "**"
        elif word in ("^", "**") and follows_name and after[:1].isdigit():
            notes.warn(
                f"In a formula, `{before}{word}{after}` means just `{before}`, as in R. "
                f"Write `I({before}{word}{after})` for the power."
            )
        elif after == "(" and word in _R_FUNCTIONS:
            words[k] = _R_FUNCTIONS[word]
        elif word in _R_CONSTANTS and word not in columns:
            words[k] = _R_CONSTANTS[word]
        elif word in columns and word[0].isalpha() and "." in word and after != "(":
            words[k] = f"`{word}`"
        elif keyword.iskeyword(word.strip("`")) and word.strip("`") in columns and in_code[-1]:
            words[k] = f"Q({word.strip('`')!r})"
        before = word
    return "".join(" " if word.isspace() else word for word in words)


def _with_r_logic(words: list[str]) -> str:
    """The arguments of a call, with comparisons binding before `!`, `&` and `|`, as in R. In Python they bind after."""
    logic = {"&": " and ", "|": " or ", "!": " not "}
    spelt = (word if word + after == "!=" else logic.get(word, word) for word, after in zip(words, [*words[1:], ""]))

    class Elementwise(ast.NodeTransformer):
        def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
            result, *rest = (self.visit(value) for value in node.values)
            for value in rest:
                result = ast.BinOp(result, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), value)
            return result

        def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
            if not isinstance(node.op, ast.Not):
                return self.generic_visit(node)
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(0)])

    return source(Elementwise().visit(copy.deepcopy(expression(f"I({''.join(spelt)})"))))[2:-1]
