"""The algebra of a right-hand side: its operators expanded into terms, which are counted first.

formulaic's parser sees an alias in place of each factor, so no name or code has to pass its tokenizer.
"""

import ast
import functools
import itertools
import math
import operator
import re
from collections.abc import Iterator
from typing import Any

from bundlereg.arrays import MEMORY_LIMIT
from bundlereg.errors import FormulaError
from bundlereg.formula.language.spelling import CLOSING, is_plain_name, tokens

#: The cross products of more columns than this could not be held.
MOST_TERMS = math.isqrt(MEMORY_LIMIT // 8)

_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_POWERS = ("^", "**")
_PRODUCTS = (":", "*", "/", "%in%", *_POWERS)
_SIGNS = ("+", "-")
_EDGES = ("", "(", ")", "[", "]")


def expand(text: str) -> list[Any]:
    """The terms in the order written, with the intercept unless the text removes it."""
    from formulaic.parser.types import Term

    words = list(words_of(text.strip().removeprefix("~")))
    _check(words, text)
    aliases = {word: f"f{k}" for k, word in enumerate(words) if _is_factor(word) and not _NUMBER.fullmatch(word)}
    factors = {alias: _factor(word) for word, alias in aliases.items()}
    # Two spellings of one factor must share an alias, or `log( x ) - log(x)` would keep it.
    first = {factor: alias for alias, factor in reversed(factors.items())}
    spelt = " ".join(first[factors[aliases[word]]] if word in aliases else word for word in words)
    try:
        tree = _parser().get_ast(spelt)
        if _most_terms(tree) > MOST_TERMS:
            raise FormulaError(
                f"`{text}` expands to more than {MOST_TERMS:,} terms. Keep the low orders only: `(a + b + c)^2` gives "
                "the main effects and the pairs."
            )
        expanded = _parser().get_terms_from_ast(tree, context={}).root
        terms = [Term(factors.get(f.expr, f) for f in term.factors) for term in expanded]
    except FormulaError:
        raise
    except Exception as error:  # formulaic lets IndexError, TypeError and others through
        reason = re.sub(r"\bf(\d+)\b", lambda alias: words[int(alias[1])], str(error).split("\n")[0])
        raise FormulaError(f"Cannot read `{text}`: {reason} A formula looks like `share ~ price + x | z`.") from None
    for term in terms:
        if term.degree == 0 and str(term) != "1":
            raise FormulaError(f"The term `{term}` of `{text}` holds only numbers. Write `1` for the intercept.")
    return terms


def words_of(text: str) -> Iterator[str]:
    """The operators, the brackets that group, and the factors, each with its own brackets and what they hold."""
    factor = ""
    inside = None
    for token, depth in tokens(text):
        if inside is not None:
            factor = factor + token
            inside = inside if depth > inside else None
        elif token == "{" or (factor and token in CLOSING):
            factor = factor + token
            inside = depth
        elif token[0].isalnum() or token[0] in "_.`":
            factor += token
        else:
            yield from filter(None, [factor, token.strip()])
            factor = ""
    if factor:
        yield factor


def _is_factor(word: str) -> bool:
    return word != "." and (word[:1].isalnum() or word.startswith(("_", ".", "`", "{")))


def _factor(word: str) -> Any:
    """A column, or code in the one spelling that names its parameters."""
    from formulaic.parser.types import Factor

    if re.fullmatch(r"`[^`]*`|[\w.]+", word):
        return Factor(word.strip("`"), eval_method="lookup")
    parts = [token for token, _ in tokens(word[1:-1] if word[0] + word[-1] == "{}" else word)]
    names = [part[1:-1] for part in parts]
    code = "".join(f" _quoted_{k}_ " if part[0] == "`" else part for k, part in enumerate(parts))
    try:
        code = ast.unparse(ast.parse(code.strip(), mode="eval"))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"`{word}` is not a valid expression. Put a column name with spaces or symbols in backticks."
            + (" Inside a function, `a:b` is written `a * b`, and R's `1:3` is `c(1, 2, 3)`." if ":" in parts else "")
        ) from None
    spelt = [name if is_plain_name(name) else f"`{name}`" for name in names]
    return Factor(re.sub(r"_quoted_(\d+)_", lambda alias: spelt[int(alias[1])], code), eval_method="python")


def _check(words: list[str], text: str) -> None:
    """Refuse what is no part of the algebra, and arithmetic that the algebra would silently read as something else."""
    depth = 0
    padded = ["", "", *words, "", ""]
    for earlier, before, word, after, later in zip(*(padded[k:] for k in range(5))):
        depth += (word in CLOSING) - (word in CLOSING.values())
        fault = ""
        if word in ("~", "|"):
            fault = "It must be a sum of terms, without `~` or `|` inside it. A condition goes in `I()`."
        elif word == ".":
            fault = "`.` stands only after `|`, for the regressors. List the columns by name."
        elif word == "=" and after != "=":
            fault = "Stata's `(price = z)` is written `[price ~ z]`, and a test of equality `I(x == 1)`."
        elif word in ("<", ">", "=", "!", "&", "%"):
            fault = "A condition or a remainder goes in `I()`, as in `I(x > 0 & z == 1)`."
        elif word[0] in "'\"":
            fault = f"Write a column's name without quotes, or in backticks, not as {word}."
        elif not _is_factor(word) and word not in (*_PRODUCTS, *_SIGNS, *_EDGES):
            fault = f"`{word}` is not an operator. Join terms with `+`, and put a name with symbols in backticks."
        elif (_is_factor(word) or word == ")") and (_is_factor(after) or after == "("):
            fault = f"Put `+` between `{word}` and `{after}`, or put a name with spaces in backticks."
        elif _is_arithmetic((earlier, before, word, after, later), depth):
            fault = (
                "Arithmetic goes in `I()`, as in `I(1 / x)`, `I(x - 1)` or `I(x^0.5)`. "
                "To remove the intercept, write `0 +` outside all brackets."
            )
        if fault:
            raise FormulaError(f"Cannot read `{text}`. {fault}")


def _is_arithmetic(around: tuple[str, ...], depth: int) -> bool:
    """Whether the middle of five words is a number or a sign that has no meaning in the algebra."""
    earlier, before, word, after, later = around
    if before in _POWERS and word == "(":
        return later != ")"
    if before in _POWERS or (earlier in _POWERS and before == "("):
        return not (word.isascii() and word.isdigit() and int(word) > 0) or after in _POWERS
    if not _NUMBER.fullmatch(word):
        return word == "-" and before in _PRODUCTS
    if ":" in (before, after):
        return float(word) == 0
    removes = word == "0" or before == "-"
    return word not in ("0", "1") or not {before, after} <= {*_SIGNS, *_EDGES} or (removes and depth > 0)


@functools.cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            ours = [
                Operator("in", arity=2, precedence=250, associativity="left", to_terms=_within),
                *(Operator(sign, arity=2, precedence=500, associativity="right", to_terms=_power) for sign in _POWERS),
            ]
            return [*ours, *(theirs for theirs in super().operators if theirs.symbol not in ("in", *_POWERS))]

    return DefaultFormulaParser(operator_resolver=Resolver())


def _within(nested: Any, parents: Any) -> Any:
    """R's `b %in% a`, which is `a:b` without a main effect."""
    common = functools.reduce(operator.mul, parents)
    return type(nested)(common * term for term in nested)


def _power(terms: Any, power: Any) -> Any:
    """The products of up to `power` terms, each made once, in the order in which multiplying out would meet them."""
    listed = list(terms)
    order = min(int(str(next(iter(power)))), len(listed))
    subsets = [subset for size in range(1, order + 1) for subset in itertools.combinations(range(len(listed)), size)]
    subsets.sort(key=lambda subset: subset[:1] * (order - len(subset)) + subset)
    return type(terms)(type(listed[0])(f for k in subset for f in listed[k].factors) for subset in subsets)


def _most_terms(tree: Any) -> int:
    """A bound on the number of terms in a parsed formula, or in any part of it. A long sum is too deep to recurse."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", ())
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        parts = [counts[id(part)] for part in getattr(node, "args", ())]
        match node.operator.symbol if parts else "", parts:
            case "*", [left, right]:
                count = left + right + left * right
            case ":", [left, right]:
                count = left * right
            case "^" | "**", [left, _]:
                # Past sixteen factors in a product, the limit is passed already.
                count = sum(math.comb(left, size + 1) for size in range(min(int(node.args[1].token), 16)))
            case "-", [left, _]:
                count = left
            case _:
                count = sum(parts) or 1
        counts[id(node)] = min(count, MOST_TERMS + 1)
    return max(counts.values())
