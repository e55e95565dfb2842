"""The functions and variables, other than columns, that a formula may use."""

import builtins
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bundlereg.errors import users_frame
from bundlereg.files.labels import Codes
from bundlereg.formula.columns.functions import FUNCTIONS, SPARE_CONSTANTS, SPARE_FUNCTIONS

_ISOLATED = ContextVar("isolated", default=False)
_LENT: ContextVar[Mapping[str, Any] | None] = ContextVar("lent", default=None)
#: Every formula knows these as values.
_BUILT_IN = ("np", "contr", "Treatment", "Sum", "Helmert", "Poly", "Diff", "float", "int", "str", "bool")


@contextmanager
def without_borrowing() -> Iterator[None]:
    """Within this, formulas see none of the caller's names."""
    token = _ISOLATED.set(True)
    try:
        yield
    finally:
        _ISOLATED.reset(token)


@contextmanager
def lending(names: Mapping[str, Any]) -> Iterator[None]:
    """Within this, formulas take these names, which an earlier model borrowed, before the caller's."""
    token = _LENT.set(names)
    try:
        yield
    finally:
        _LENT.reset(token)


def built_in_function(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return FUNCTIONS.get(name) or TRANSFORMS.get(name) or getattr(builtins, name, None)


class Context:
    """The names that a model's formulas borrow from the code that built it, kept for replays on new data.

    `codes` are those of the labelled columns that stand for numbers, since new data may hold the labels alone.
    """

    def __init__(self, borrowed: dict[str, Any] | None = None, codes: Mapping[str, Codes] | None = None) -> None:
        self.borrowed = {} if borrowed is None else borrowed
        self.codes = codes or {}

    def _borrow(self, name: str, to_call: bool = False) -> bool:
        """Keep the caller's value of `name`. False if the caller has none."""
        lent = _LENT.get() or {}
        if name in lent:
            self.borrowed.setdefault(name, lent[name])
        if name not in self.borrowed:
            if _ISOLATED.get():
                return False
            frame = users_frame()[0]
            scope = ChainMap(dict(frame.f_locals), frame.f_globals)
            if name not in scope or (to_call and not callable(scope[name])):
                return False
            self.borrowed[name] = scope[name]
        return True

    def borrow_value(self, name: str) -> bool:
        """Keep the caller's value, unless formulas have their own. False if there is none."""
        return name in _BUILT_IN or self._borrow(name) or name in SPARE_CONSTANTS

    def borrow_function(self, name: str) -> bool:
        """Keep the caller's function, unless formulas have their own, as with `math.log`. False if there is none."""
        if built_in_function(name) is None:
            self._borrow(name, to_call=True)
        return self.function(name) is not None

    def function(self, name: str) -> Any:
        """What a call to this name means, or None."""
        borrowed = self.borrowed.get(name)
        return built_in_function(name) or (borrowed if callable(borrowed) else SPARE_FUNCTIONS.get(name))

    def names(self) -> Mapping[str, Any]:
        """What the names that are neither columns nor called mean."""
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS | SPARE_CONSTANTS | self.borrowed

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # the standard pickle refuses lambdas, local functions and modules

        return _restore, (cloudpickle.dumps(self.borrowed), self.codes)


def _restore(pickled: bytes, codes: Mapping[str, Codes]) -> Context:
    import pickle

    return Context(pickle.loads(pickled), codes)
