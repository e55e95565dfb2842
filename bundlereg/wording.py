"""Messages are written for Python, with code between backticks. Here that code is read, to be put in another syntax.

`bridge/advice.py` prints it for R, and `cli/advice.py` as flags.
"""

import ast
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from bundlereg.notes import Remedy, library_warnings
from bundlereg.notes.remedy import MODEL

#: Stands for the value that `cluster=` leaves out.
BLANK = "_blank_"
#: A span is read as the arguments of a call, which may be expressions or keywords.
OPENING = "_("
#: A formula's operators, and Python's of the same length, with which a formula parses and keeps its positions.
_STAND_INS = {"~": "|", ":": "*", "%in%": " == "}


def reworded(message: str, code: Callable[[str], str], prose: Callable[[str], str] = str) -> str:
    """The message with each span between backticks put through `code`, and the rest through `prose`."""
    parts = message.split("`")
    last = len(parts) - 1  # no backtick closes it
    rewritten = []
    for place, part in enumerate(parts):
        is_code = place % 2 == 1 and place < last
        rewritten.append(code(part) if is_code else prose(part))
    return "`".join(rewritten)


def advised(code: str) -> Remedy | None:
    """The call that a span names, if it has only keywords with plain values. A value that is left out is `...`.

    Keywords that stand alone have the call `"model"`, which is how a `Remedy` prints those of a model.

    >>> advised("fit(cluster='market')").arguments, advised("size=").arguments
    ({'cluster': 'market'}, {'size': Ellipsis})
    """
    span = read_span(code)
    if span is None:
        return None
    match span.tree:
        case ast.Call(args=[], keywords=keywords):
            call = MODEL
        case ast.Call(args=[ast.Call(func=function, args=[], keywords=keywords)], keywords=[]):
            call = span.text(function).removeprefix("res.").removeprefix("model.")
        case ast.Call(args=[ast.Call(func=ast.Name("fit"), args=[cov_type], keywords=others)], keywords=[]):
            call = "fit"
            keywords = [ast.keyword("cov_type", cov_type), *others]
        case _:
            return None
    arguments = {}
    for keyword in keywords:
        is_blank = span.text(keyword.value) == BLANK
        try:
            arguments[str(keyword.arg)] = ... if is_blank else ast.literal_eval(keyword.value)
        except (ValueError, TypeError):
            return None
    return Remedy(call, **arguments) if arguments else None


@dataclass(frozen=True)
class Span:
    """Code, as the arguments of the call `tree`. Its `source` is in bytes, since `ast` counts positions in those."""

    source: bytes
    tree: ast.Call

    def text(self, node: ast.expr) -> str:
        return self.source[node.col_offset : node.end_col_offset].decode()


def read_span(code: str) -> Span | None:
    """Parse a span as it is, or else with its blank values filled in, or else as a formula. None if all three fail."""
    if code.startswith(".fit(") and code != ".fit()":
        code = code.removeprefix(".")
    source = f"{OPENING}{code})"
    filled = source.replace("=)", f"={BLANK})").replace("=,", f"={BLANK},")
    formula = source
    for operator, stand_in in _STAND_INS.items():
        formula = formula.replace(operator, stand_in)
    for shown, parsed in [(source, source), (filled, filled), (source, formula)]:
        match _parsed(parsed):
            case ast.Call(func=ast.Name()) as tree if tree.end_lineno == 1:
                return Span(shown.encode(), tree)
    return None


def _parsed(source: str) -> ast.expr | None:
    try:
        with library_warnings():
            warnings.simplefilter("ignore")  # Python would comment on a user's odd label
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two are the parser's limits of depth
        return None
