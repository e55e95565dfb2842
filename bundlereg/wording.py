"""Messages are written for Python. Here the code in them is put in the syntax of R or of the command line."""

import re
from collections.abc import Callable, Mapping

_R_NAMES = {
    "Logit": "logit_demand",
    "NestedLogit": "nested_logit",
    "GNE": "gne",
    "FIL": "fil",
    "BLP": "blp",
    "BundleLogit": "bundle_logit",
    "PONL": "ponl",
    "ZeroShareBounds": "zero_share_bounds",
    "True": "TRUE",
    "False": "FALSE",
    "None": "NULL",
    "Micro": "micro_moment",
    "conf_int": "confint",
    "compare": "compare_fits",
    "pd.to_datetime": "as.Date",
}


def in_r(message: str) -> str:
    message = re.sub(r"\b(or|with|than) None\b", r"\1 NULL", message).replace("True, False", "TRUE, FALSE")
    return _in_code(message, _r_code)


def on_command_line(message: str, flags: Mapping[str, str]) -> str:
    """`flags` has the spelling of each argument that is one."""

    def flag(code: str) -> str:
        if not (match := re.fullmatch(r"(?:\.?fit\()?(\w+)(?:=(.*?))?\)?", code, re.DOTALL)) or match[1] not in flags:
            return code
        if match[2] is None:
            return flags[match[1]] if "_" in match[1] else code
        if match[2] in ("True", "False"):
            return flags[match[1]].replace("--", "--no-" if match[2] == "False" else "--")
        value = match[2].replace("': ", "=").replace("None", "none")
        return (
            " ".join([flags[match[1]], *re.sub(r"[][{}',]|\.\.\.", "", value).split()])
            if "~" not in value
            else f"{flags[match[1]]} {value}"
        )

    return _in_code(message, flag)


def _in_code(message: str, rewrite: Callable[[str], str]) -> str:
    return re.sub(r"`([^`]+)`", lambda match: f"`{rewrite(match[1])}`", message)


def _r_code(code: str) -> str:
    if code.startswith("pip "):
        return code
    code = re.sub(r"^\.?fit\((.+)\)$", r"\1", code.replace("br.", ""))
    code = re.sub(r"pd\.DataFrame\(\{'(\w+)': \{'(\w+)': ([\d.]+)\}\}\)", r"cbind(\1=c(\2=\3))", code)
    code = re.sub(r"\b(?:res|model)\.(\w+)\((\)?)", lambda call: f"{call[1]}(fit{call[2] or ', '}", code)
    code = re.sub(r"\bdata\['(\w+)'\]", r"data$\1", code).replace("lambda res:", "function(fit)")
    code = re.sub(r"(?<![\w)])\[([^][~]*)\]", r"c(\1)", code)
    code = re.sub(r"\{('[^{}]*)\}", lambda pairs: f"c({pairs[1].replace(': ', '=')})", code)
    code = re.sub(
        r"[\w.]+", lambda word: _R_NAMES.get(word[0], word[0]), re.sub(r"\bC\((?![^()]*\)\[)", "factor(", code)
    )
    return re.sub(r"(?<=[\w'])=(?!=)", " = ", code).rstrip()
