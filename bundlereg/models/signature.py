"""A public class's arguments: listing them, checking their names, and describing each in its docstring."""

import copy
import functools
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from bundlereg.choices import Allocation, Degree, Integration, Missing, Zeros
from bundlereg.data.columns import as_frame
from bundlereg.errors import DataError, unknown
from bundlereg.require import require_names, require_seed

Kind = TypeVar("Kind", bound=type)

_ONE_VALUE = (str, str | None, Allocation, Degree, Integration, Missing, Zeros)
_NAMING = (*_ONE_VALUE, str | list[str], str | list[str] | None)
_ENTRY = re.compile(r"^    (\w+): .*(?:\n        .*)*", re.MULTILINE)


def argument_names(kind: type, required: bool = False) -> list[str]:
    """The keyword arguments that a model class takes, or only those that it has no default for."""
    return [
        name
        for name, parameter in inspect.signature(kind).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and (not required or parameter.default is parameter.empty)
    ]


def _kept(name: str, value: Any) -> Any:
    """An argument in a form that gives the same model later, whatever becomes of the caller's objects and files."""
    if name == "seed":
        return require_seed(value)
    if (
        name in ("agents", "bundles")
        and isinstance(value, str | os.PathLike)
        and os.path.isfile(value)
        and Path(value).suffix
    ):
        return as_frame(value, name)
    return copy.deepcopy(value) if isinstance(value, list | dict | set) or hasattr(value, "shape") else value


def public(*described: type, not_joint: str = "") -> Callable[[Kind], Kind]:
    """Suggest the nearest name for a misspelt argument, and complete the docstring from those of other classes.

    `not_joint` is the reason why the class lacks `supply=` or `micro=`, if it does.
    """

    def complete(kind: Kind) -> Kind:
        names, build = ["formula", "data", *argument_names(kind)], vars(kind)["__init__"]
        required = argument_names(kind, required=True)

        @functools.wraps(build)
        def checked(self: Any, *given: Any, **named: Any) -> None:
            for name in named:
                if name not in names and name in ("supply", "micro"):
                    raise DataError(f"{kind.__name__} takes no `{name}=`: {not_joint}.")
                if name not in names:
                    raise DataError(f"In {kind.__name__}: {unknown('argument', name, names[2:])}")
                if (annotation := build.__annotations__[name]) in _NAMING:
                    require_names(name, named[name], annotation not in _ONE_VALUE)
            if len(given) > 2:
                raise DataError(f"After the formula and the data, {kind.__name__} takes arguments by name only.")
            for name in [*names[len(given) : 2], *required]:
                if name not in named:
                    raise DataError(f"{kind.__name__} needs `{name}=`. {' '.join(entries[name].split()[1:])}")
            named = {
                name: value if name in ("formula", "data") else _kept(name, value) for name, value in named.items()
            }
            build(self, *given, **named)
            arguments = {name: value for name, value in named.items() if name not in ("formula", "data")}
            self.call = replace(self.call, kind=kind.__name__, arguments=arguments | self.call.arguments)

        kind.__init__ = checked  # type: ignore[misc]
        texts = [inspect.cleandoc(source.__doc__ or "") for source in (*described, kind)]
        entries = {entry[1]: entry[0] for text in texts for entry in _ENTRY.finditer(text)}
        opening = texts[-1].partition("\n\nArgs:")[0]
        kind.__doc__ = "\n".join([opening, "", "Args:", *(entries[name] for name in names if name in entries)])
        return kind

    return complete
