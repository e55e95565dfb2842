"""A model's arguments: listing them, checking and recording a call, and describing each in the class's docstring."""

import copy
import functools
import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, cast

import pandas as pd

from bundlereg.choices import Allocation, Integration, Missing, Zeros
from bundlereg.data.columns import as_frame
from bundlereg.data.roles import with_found_roles
from bundlereg.errors import CallError
from bundlereg.memory import explains_memory
from bundlereg.require import require_keywords, require_names, require_seed

Kind = TypeVar("Kind", bound=type)
Init = TypeVar("Init", bound=Callable[..., None])

#: The arguments that may be given by position. A call's record keeps them apart from the others.
_LEADING = ("formula", "data")
#: The annotations of the arguments that take one name or word, and of those that take a list too.
_ONE_VALUE = (str, str | None, Allocation, Integration, Missing, Zeros)
_SEVERAL_NAMES = (str | list[str], str | list[str] | None)
#: One argument's lines under `Args:`.
_ENTRY = re.compile(r"^    (\w+): .*(?:\n        .*)*", re.MULTILINE)


def argument_names(function: Callable[..., Any], required: bool = False) -> list[str]:
    """The keyword-only arguments of a model class or a method, or only those that have no default."""
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and (not required or parameter.default is parameter.empty)
    ]


def documented(*sources: type) -> Callable[[Kind], Kind]:
    """Complete a class's docstring with what the `sources` say of the arguments that it does not describe itself."""

    def complete(kind: Kind) -> Kind:
        entries: dict[str, str] = {}
        for source in sources:
            entries |= _entries(source)
        entries |= _entries(kind)
        opening = inspect.cleandoc(kind.__doc__ or "").partition("\n\nArgs:")[0]
        described = [entries[name] for name in [*_LEADING, *argument_names(kind)] if name in entries]
        kind.__doc__ = "\n".join([opening, "", "Args:", *described])
        return kind

    return complete


def checked_and_recorded(init: Init) -> Init:
    """The decorator of each model's `__init__`.

    It refuses a call that does not match the signature, hands `init` copies of the arguments, and leaves those copies
    in `model.call`, from which `save` and `load` build the model again.
    """

    @explains_memory
    @functools.wraps(init)
    def construct(self: Any, *given: Any, **named: Any) -> None:
        # The class that defines `init`: `load` could not find a user's subclass of it.
        kind = next(base for base in reversed(type(self).__mro__) if vars(base).get("__init__") is construct)
        _require_signature(kind, len(given), named)
        named |= dict(zip(_LEADING, given))
        formula = named["formula"]
        data = named["data"]
        kept = {name: _kept(name, value) for name, value in named.items() if name not in _LEADING}
        if isinstance(formula, str):  # if not, `init` says so before it looks at the data
            data = data if isinstance(data, pd.DataFrame) else as_frame(data)
            kept = with_found_roles(formula, data, kept)
        init(self, formula, data, **kept)
        chosen_from_data = self.call.arguments
        self.call = replace(self.call, kind=kind.__name__, arguments=kept | chosen_from_data)

    return cast(Init, construct)


def require_passed_on(method: Any, named: Iterable[str], also: Iterable[str] = ()) -> None:
    """Refuse a keyword that neither a class method nor its class takes, and suggest the nearest of either's."""
    kind = method.__self__
    known = [*argument_names(method), *argument_names(kind), *also]
    require_keywords(f"{kind.__name__}.{method.__name__}", named, known)


def _require_signature(kind: Any, positional: int, named: Mapping[str, Any]) -> None:
    title = kind.__name__
    known = argument_names(kind)
    for name in ("supply", "micro"):
        if name in named and name not in known:
            raise CallError(f"{title} takes no `{name}=`: {kind._why_not_joint}.")  # noqa: SLF001
    require_keywords(title, [name for name in named if name not in _LEADING], known)
    for name, value in named.items():
        annotation = kind.__init__.__annotations__[name]
        if annotation in _ONE_VALUE or annotation in _SEVERAL_NAMES:
            require_names(name, value, several=annotation in _SEVERAL_NAMES)
    if positional > len(_LEADING):
        raise CallError(f"After the formula and the data, {title} takes arguments by name only.")
    for name in _LEADING[:positional]:
        if name in named:
            raise CallError(f"{title} was given `{name}` twice, by position and by name.")
    for name in [*_LEADING[positional:], *argument_names(kind, required=True)]:
        if name not in named:
            description = _entries(kind).get(name, "").split()[1:]
            raise CallError(f"{title} needs `{name}=`. {' '.join(description)}")


def _entries(kind: type) -> dict[str, str]:
    """The lines of a docstring that describe each argument."""
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(inspect.cleandoc(kind.__doc__ or ""))}


def _kept(name: str, value: Any) -> Any:
    """An argument in a form that gives the same model later, whatever becomes of the caller's objects and files."""
    if name == "seed":
        return require_seed(value)
    may_be_a_file = name in ("agents", "bundles") and isinstance(value, str | os.PathLike)
    if may_be_a_file and os.path.isfile(value) and Path(value).suffix:
        return as_frame(value, name)
    can_change = isinstance(value, list | dict | set) or hasattr(value, "shape")
    return copy.deepcopy(value) if can_change else value
