"""Ways to silence a warning, or to stop at one, that leave other threads alone.

Python's own filters belong to the whole process. Two threads that change them at once each put back the other's.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Literal

from bundlereg.errors import BundleRegWarning, users_frame

Action = Literal["ignore", "error"]
#: A category of warnings, or the code of one.
Kind = type[BundleRegWarning] | str

#: The rules in force in this thread, with the innermost first.
_RULES: ContextVar[tuple[tuple[Action, Kind], ...]] = ContextVar("rules", default=())
#: The list of the innermost `held_back` in this thread.
_HELD: ContextVar[list[BundleRegWarning] | None] = ContextVar("held", default=None)
_PYTHONS_FILTERS = threading.RLock()


def silenced(kind: Kind = BundleRegWarning) -> AbstractContextManager[None]:
    """Within this, and in this thread only, the package's warnings of a kind are recorded but not raised."""
    return _rule("ignore", kind)


def as_errors(kind: Kind) -> AbstractContextManager[None]:
    """Within this, and in this thread only, the package's warnings of a kind are raised as exceptions."""
    return _rule("error", kind)


@contextmanager
def _rule(action: Action, kind: Kind) -> Iterator[None]:
    token = _RULES.set(((action, kind), *_RULES.get()))
    try:
        yield
    finally:
        _RULES.reset(token)


@contextmanager
def held_back() -> Iterator[list[BundleRegWarning]]:
    """Within this, and in this thread only, the warnings that would be shown are put in a list instead."""
    held: list[BundleRegWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def show(warning: BundleRegWarning) -> None:
    """Raise a warning at the user's own line, unless it is `held_back`."""
    held = _HELD.get()
    if held is None:
        warnings.warn(warning, stacklevel=users_frame()[1])
    else:
        held.append(warning)


def action_on(warning: BundleRegWarning) -> Action | None:
    """What the innermost `silenced` or `as_errors` that covers this warning asks for, if any does."""
    for action, kind in _RULES.get():
        is_covered = warning.code == kind if isinstance(kind, str) else isinstance(warning, kind)
        if is_covered:
            return action
    return None


@contextmanager
def library_warnings(record: bool = False) -> Iterator[list[warnings.WarningMessage]]:
    """`warnings.catch_warnings`, for the warnings of another library. Threads take turns in it."""
    with _PYTHONS_FILTERS, warnings.catch_warnings(record=record) as caught:
        yield [] if caught is None else caught
