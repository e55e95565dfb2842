"""Running out of memory in a public call, turned into an error that says what to do."""

import functools
import inspect
import traceback
from collections.abc import Callable
from typing import Any, TypeVar, cast

from bundlereg.errors import OutOfMemoryError

Function = TypeVar("Function", bound=Callable[..., Any])


def explains_memory(function: Function) -> Function:
    """The decorator of a public function."""

    @functools.wraps(function)
    def explained(*given: Any, **named: Any) -> Any:
        try:
            return function(*given, **named)
        except MemoryError as error:
            traceback.clear_frames(error.__traceback__)  # they hold the arrays that filled the memory
            detail = f" ({error})" if str(error) else ""
            raise OutOfMemoryError(
                f"There is not enough memory for this call{detail}. Free some, or make the problem smaller: use "
                "fewer markets, draws or workers, and name fixed effects in `absorb=` instead of `C()`."
            ) from error

    return cast(Function, explained)


class ExplainsMemory:
    """The base of the public classes. It gives each of their public methods and properties that decorator."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, explains_memory(member))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(explains_memory(member.__func__)))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(explains_memory(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = explains_memory(member.func)
