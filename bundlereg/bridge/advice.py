"""A message's advice in R's syntax. Code that cannot be read stays as it is."""

import ast

from bundlereg.wording import BLANK, OPENING, Span, read_span, reworded

_R_CONSTANTS = {"True": "TRUE", "False": "FALSE", "None": "NULL"}
#: After one of these words, `None` in a sentence is Python's constant, and neither English nor a label.
_BEFORE_A_CONSTANT = ("is", "or", "with", "than")
_R_NAMES = {
    "Logit": "logit_demand",
    "NestedLogit": "nested_logit",
    "GNE": "gne",
    "FIL": "fil",
    "BLP": "blp",
    "BundleLogit": "bundle_logit",
    "PONL": "ponl",
    "ZeroShareBounds": "zero_share_bounds",
    "Micro": "micro_moment",
    "conf_int": "confint",
    "compare": "compare_fits",
    "datasets.load": "bundlereg_data",
    "datasets.simulated": "simulated_data",
    "bootstrap": "bootstrap_fit",
    "pd.to_datetime": "as.Date",
    "pd.to_numeric": "as.numeric",
    "pd.Categorical": "factor",
    "pd.cut": "cut",
    BLANK: "",
}
#: Advice in the idiom of pandas or of Python's models, which R words in another way altogether.
_R_IDIOMS = {
    ".astype(float)": "as.numeric()",
    ".fillna(0)": "replace(x, is.na(x), 0)",
    ".isna()": "is.na()",
    ".replace()": "replace()",
    ".str.strip()": "trimws()",
    "data.index.isin(labels)": "row.names(data) %in% labels",
    "data.groupby('product')['x'].shift()": "ave(x, product, FUN = function(x) c(NA, head(x, -1)))",
    "lambda res: res.markups().mean()": "function(fit) mean(markups(fit))",
    "{('a', 'b'): 0.2, ('a', 'outside'): 0.5}": "rbind(a = c(b = 0.2, outside = 0.5))",
    "PONL.simulate": "simulate_shares(ponl, ...)",
}
#: Methods whose advised call is whole once R's function is given the fit.
_OF_A_FIT = {
    "assuming",
    "conf_int",
    "elasticities",
    "endogeneity_test",
    "identified_set",
    "instrument_test",
    "own_elasticities",
    "pack_costs",
    "predict_bundles",
}
_PIP = "pip install "


def in_r(message: str) -> str:
    return reworded(message, _r_code, _r_prose)


def _r_prose(text: str) -> str:
    words = text.replace("True, False", "TRUE, FALSE").split(" ")
    for place in range(1, len(words)):
        word = words[place].rstrip(".,;")
        if word in _R_CONSTANTS and words[place - 1] in _BEFORE_A_CONSTANT:
            words[place] = words[place].replace(word, _R_CONSTANTS[word])
    return " ".join(words)


def _r_code(code: str) -> str:
    if code in _R_IDIOMS:
        return _R_IDIOMS[code]
    if code.startswith(_PIP):
        return f"reticulate::py_install('{code.removeprefix(_PIP)}', pip = TRUE)"
    span = read_span(code)
    if span is None:
        return code
    try:
        printed = _with_parts_in_r(span, span.tree)
    except RecursionError:  # a formula of hundreds of terms
        return code
    return printed.removeprefix(OPENING).removesuffix(")").rstrip()


def _r(span: Span, node: ast.expr | ast.keyword) -> str:
    """One piece of code in R's syntax."""
    match node:
        case ast.keyword(arg=str(name)):
            return f"{name} = {_r(span, node.value)}"
        case ast.Constant():
            return _R_CONSTANTS.get(span.text(node), span.text(node))
        case ast.Name() | ast.Attribute(value=ast.Name() | ast.Attribute(value=ast.Name())):
            name = span.text(node).removeprefix("br.")
            return _R_NAMES.get(name, name)
        case ast.List(elts=items) | ast.Tuple(elts=items) if "~" not in span.text(node):  # or they are a formula's
            return f"{_r_container(items)}({', '.join(_r(span, item) for item in items)})"
        case ast.Dict() if _has_names(node):
            return f"{_r_container(node.values)}({_r_pairs(span, node)})"
        case ast.Subscript(value=ast.Name("data"), slice=ast.Constant(str(column))) if column.isidentifier():
            return f"data${column}"
        case ast.Subscript():  # a parameter's name, such as `C(brand)[T.b]`, is the same in R
            return span.text(node)
        case ast.Call(func=ast.Attribute(value=ast.Subscript(value=ast.Name("data")) as column, attr="map")):
            return f"values[as.character({_r(span, column)})]"
        case ast.Lambda(args=ast.arguments(args=[ast.arg("res")])):
            return f"function(fit) {_r(span, node.body)}"
        case ast.Call():
            return _r_call(span, node)
    return _with_parts_in_r(span, node)


def _r_container(items: list[ast.expr]) -> str:
    """`c` joins single values. It would flatten anything else, which needs a `list`."""
    return "c" if all(isinstance(item, ast.Constant | ast.UnaryOp) for item in items) else "list"


def _r_call(span: Span, call: ast.Call) -> str:
    arguments = [_r(span, argument) for argument in call.args] + [_r(span, keyword) for keyword in call.keywords]
    match span.text(call.func).split("."), call.args:
        case ["fit"] | ["model", "fit"], by_position if arguments:  # R's models take the arguments of `fit` too
            return ("cov_type = " if by_position else "") + ", ".join(arguments)
        case ["res", "model", "fit"], []:
            return f"update({', '.join(['fit', *arguments])})"
        case [method], _ if method in _OF_A_FIT and arguments[:1] != ["fit"]:
            return f"{_R_NAMES.get(method, method)}({', '.join(['fit', *arguments])})"
        case ["res" | "model", method], _ if method.isidentifier():
            return f"{_R_NAMES.get(method, method)}({', '.join(['fit', *arguments])})"
        case ["C"], [_, ast.Call(func=ast.Name("Treatment"), args=[base])]:
            return f"relevel(factor({arguments[0]}), {_r(span, base)})"
        case ["C"], _:
            return f"factor({', '.join(arguments)})"
        case ["pd", "DataFrame"], [ast.Dict() as columns] if _has_names(columns):
            return f"cbind({_r_pairs(span, columns)})"
    return _with_parts_in_r(span, call)


def _with_parts_in_r(span: Span, node: ast.expr | ast.keyword) -> str:
    """The code as it was written, apart from the expressions and keywords within it."""
    parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr | ast.keyword)]
    printed = ""
    position: int | None = node.col_offset
    for part in sorted(parts, key=lambda part: part.col_offset):
        printed += span.source[position : part.col_offset].decode() + _r(span, part)
        position = part.end_col_offset
    return printed + span.source[position : node.end_col_offset].decode()


def _has_names(pairs: ast.Dict) -> bool:
    return bool(pairs.keys) and all(isinstance(key, ast.Constant) and isinstance(key.value, str) for key in pairs.keys)


def _r_pairs(span: Span, pairs: ast.Dict) -> str:
    return ", ".join(f"{span.text(key)} = {_r(span, value)}" for key, value in zip(pairs.keys, pairs.values) if key)
