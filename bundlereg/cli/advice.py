"""A message's advice as flags. Advice that no flags can follow exactly stays in Python's syntax."""

import argparse
import shlex
from typing import Any

from bundlereg import wording
from bundlereg.cli import flags
from bundlereg.notes import Note, Remedy
from bundlereg.notes.remedy import MODEL

_ALL = flags.FILE | flags.MODEL | flags.FIT | flags.POLICY
#: The flags that reach each call. A keyword that stands alone may be any call's.
_BY_CALL = {MODEL: _ALL, "fit": flags.FIT, "counterfactual": flags.POLICY}


def reworded(message: str) -> str:
    """A message with flags in place of Python's arguments. A warning whose remedy has none says so."""
    text = wording.reworded(message, _as_flags)
    remedy = message.remedy if isinstance(message, Note) else None
    return f"{text} No flag does that: it needs Python." if remedy and not typed(remedy) else text


def about_file(message: str, has_flags: bool) -> str:
    """A message of the file reader, which names its options alone. The flags for those reach the first file only."""
    text = wording.reworded(message, lambda code: flags.spelling(code) if code in flags.FILE else code)
    if has_flags or text == message:
        return text
    return f"{message} The flags for reading apply to the first file only, so correct this one, or use Python."


def typed(remedy: Remedy) -> list[str] | None:
    """The words to add to a command, or None if no flags follow the remedy exactly."""
    known = _BY_CALL.get(remedy.call, {})
    left_out = _left_out(remedy)
    added = []
    for name, value in remedy.arguments.items():
        if name not in left_out:
            words = _words(name, value, known[name][1]) if name in known else None
            if words is None:
                return None
            added += words
    return added


def _left_out(remedy: Remedy) -> list[str]:
    """The arguments of a model, or a fit's clusters, that a remedy takes away."""
    removable = {MODEL: list(flags.MODEL), "fit": ["cluster"]}.get(remedy.call, [])
    return [name for name, value in remedy.arguments.items() if value is None and name in removable]


def _as_flags(code: str) -> str:
    if code in _ALL and "_" in code:  # a plain word, such as `price`, may be a column or a term
        return flags.spelling(code)
    if code in flags.MODELS:
        return f"--model {code}"
    remedy = wording.advised(code)
    if remedy is None:
        return code
    words = typed(remedy)
    if not words:
        return code
    # The caller puts backticks round the whole.
    without = "` or `".join(map(flags.spelling, _left_out(remedy)))
    return f"{shlex.join(words)}` and no `{without}" if without else shlex.join(words)


def _words(name: str, value: Any, settings: dict[str, Any]) -> list[str] | None:
    """What to type for one argument, or None if its flag takes no such value.

    So a counterfactual's `draws='weak'` does not become `--draws`, which counts integration nodes.
    """
    flag = flags.spelling(name)
    read = settings.get("type", str)
    if value is ...:
        return [flag]
    if settings.get("action") is argparse.BooleanOptionalAction:
        if not isinstance(value, bool):
            return None
        return [flag if value else flags.spelling(f"no_{name}")]
    if value is None:
        return [flag, "none"] if name == "cov_type" else None
    if read is flags.degrees and isinstance(value, list):
        return [flag, ",".join(map(str, value))]
    if read is flags.pair:
        if not isinstance(value, dict):
            return None
        return [flag, *(f"{key}={'...' if held is ... else held}" for key, held in value.items())]
    values = value if isinstance(value, list) and "nargs" in settings else [value]
    kinds = {int: int, flags.nodes: int, float: int | float}.get(read, int | float | str)
    if not all(isinstance(one, kinds) and not isinstance(one, bool) for one in values):
        return None
    return [flag, *map(str, values)]
