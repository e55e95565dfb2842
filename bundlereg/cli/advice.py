"""A message's advice as flags. Advice that no flags can follow exactly stays in Python's syntax."""

import argparse
import shlex
from typing import Any

from bundlereg import wording
from bundlereg.cli import flags
from bundlereg.notes.remedy import MODEL

_ALL = flags.FILE | flags.MODEL | flags.FIT | flags.POLICY
#: The flags that reach each call. A keyword that stands alone may be any call's.
_BY_CALL = {MODEL: _ALL, "fit": flags.FIT, "counterfactual": flags.POLICY}


def reworded(message: str) -> str:
    """A message with flags in place of Python's arguments."""
    return wording.reworded(message, _as_flags)


def _as_flags(code: str) -> str:
    if code in _ALL and "_" in code:  # a plain word, such as `price`, may be a column or a term
        return flags.spelling(code)
    remedy = wording.advised(code)
    if remedy is None:
        return code
    known = _BY_CALL.get(remedy.call, {})
    typed = []
    for name, value in remedy.arguments.items():
        words = _words(name, value, known[name][1]) if name in known else None
        if words is None:
            return code
        typed += words
    return shlex.join(typed)


def _words(name: str, value: Any, settings: dict[str, Any]) -> list[str] | None:
    """What to type for one argument, or None if its flag takes no such value.

    So a counterfactual's `draws='weak'` does not become `--draws`, which counts integration nodes.
    """
    flag = flags.spelling(name)
    read = settings.get("type", str)
    if value is ...:
        return [flag]
    if settings.get("action") is argparse.BooleanOptionalAction:
        return [flag if value else flags.spelling(f"no_{name}")] if isinstance(value, bool) else None
    if value is None:
        return [flag, "none"] if name == "cov_type" else None
    if read is flags.pair:
        if not isinstance(value, dict):
            return None
        return [flag, *(f"{key}={'...' if held is ... else held}" for key, held in value.items())]
    values = value if isinstance(value, list) and "nargs" in settings else [value]
    kinds = {int: int, float: int | float}.get(read, int | float | str)
    if not all(isinstance(one, kinds) and not isinstance(one, bool) for one in values):
        return None
    return [flag, *map(str, values)]
