"""R's spellings, translated into formulaic's."""

import ast
import copy
import keyword
from collections.abc import Collection

from bundlereg.errors import FormulaError
from bundlereg.formula.language import algebra, habits
from bundlereg.formula.language.spelling import CLOSING, is_plain_name, tokens
from bundlereg.formula.language.terms import expression, source
from bundlereg.notes import Notes

_R_FUNCTIONS = {
    "factor": "C",
    "as.factor": "C",
    "as.numeric": "as_numeric",
    "as.integer": "as_integer",
    "as.double": "as_numeric",
    "is.na": "is_na",
}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}


def from_r(text: str, columns: Collection[str], notes: Notes) -> str:
    """Translate `factor(x)`, `I(x^2)`, `TRUE`, `!a & b > 0`, and column names that Python cannot spell, such as
    `unit.price`.
    """
    words = [token for token, _ in tokens(text)]
    visible = [k for k, word in enumerate(words) if not word.isspace()]
    in_code = [False]  # whether each open bracket holds Python code, as opposed to formula algebra
    _refuse_foreign([words[k] for k in visible], columns)
    before = ""
    opened = 0
    for place, k in enumerate(visible):
        word = words[k]
        after = words[visible[place + 1]] if place + 1 < len(visible) else ""
        follows_name = before[-1:].isalnum() or before[-1:] in ("_", "`")
        if word in CLOSING:
            opened = opened if in_code[-1] else k
            if follows_name and word == "(" and not keyword.iskeyword(before) and words[k - 1].isspace():
                words[k - 1] = ""
            in_code.append(in_code[-1] or word == "{" or follows_name)
        elif word in CLOSING.values():
            if in_code.pop() and not in_code[-1] and {"&", "|", "!", "and", "or", "not"} & set(words[opened:k]):
                words[opened + 1 : k] = [_with_r_logic(words[opened + 1 : k]), *[""] * (k - opened - 2)]
        elif word in ("^", "**") and in_code[-1]:
            words[k] = "**"
        elif word == "%in%" and in_code[-1]:
            words[k] = " in "
        elif word == "L" and words[k - 1].isdigit() and in_code[-1]:
            words[k] = ""
        elif after == "(" and word in _R_FUNCTIONS:
            words[k] = _R_FUNCTIONS[word]
        elif word in _R_CONSTANTS and word not in columns:
            words[k] = _R_CONSTANTS[word]
        elif (
            word in columns
            and word[0].isalpha()
            and not (is_plain_name(word) or keyword.iskeyword(word) or after == "(")
        ):
            words[k] = f"`{word}`"
        elif keyword.iskeyword(word.strip("`")) and word.strip("`") in columns and in_code[-1]:
            words[k] = f"Q({word.strip('`')!r})"
        before = word
    translated = "".join(" " if word.isspace() else word for word in words)
    _warn_of_idle_powers(translated, notes)
    return translated


def _refuse_foreign(words: list[str], columns: Collection[str]) -> None:
    for word, after in zip(words, [*words[1:], ""]):
        remedy = habits.SIGNS.get(word)
        if after == "(" and "." in word:
            remedy = habits.FUNCTIONS.get(word)
        if remedy:
            raise FormulaError(f"A formula cannot hold `{word}`. {remedy}")


def _warn_of_idle_powers(text: str, notes: Notes) -> None:
    """Warn of `x^2`, `log(x)^2`, `x:x` and `x * x`, in which a factor is crossed with itself."""
    words = ["", "", "", *algebra.words_of(text), ""]
    for k in range(3, len(words) - 1):
        bracketed = words[k - 3] + words[k - 1] == "()"
        before = words[k - 1 - bracketed]
        word = words[k]
        after = words[k + 1]
        if word in ("^", "**"):
            power = after
        elif word in (":", "*") and after == before:
            power = "2"
        else:
            continue
        if power.isdigit() and before != ")":
            notes.warn(
                "power-in-formula",
                f"In a formula, `{before}{word}{after}` means just `{before}`, as in R. "
                f"Write `I({before}^{power})` for the power.",
            )


def _with_r_logic(words: list[str]) -> str:
    """The arguments of a call, with comparisons binding before `!`, `&` and `|`, as in R. In Python they bind after."""
    logic = {"&": " and ", "|": " or ", "!": " not "}
    spelt = (word if word + after == "!=" else logic.get(word, word) for word, after in zip(words, [*words[1:], ""]))

    class Elementwise(ast.NodeTransformer):
        def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
            operands = [self.visit(value) for value in node.values]
            result = operands[0]
            for value in operands[1:]:
                result = ast.BinOp(result, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), value)
            return result

        def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
            if not isinstance(node.op, ast.Not):
                return self.generic_visit(node)
            return ast.Compare(self.visit(node.operand), [ast.Eq()], [ast.Constant(0)])

    return source(Elementwise().visit(copy.deepcopy(expression(f"I({''.join(spelt)})"))))[2:-1]
