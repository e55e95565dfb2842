"""The functions and variables, other than columns, that a formula may use."""

import builtins
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from bundlereg.errors import users_frame

FUNCTIONS: dict[str, Any] = {
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "as_numeric": lambda x: np.asarray(x, dtype=float),
    "as_integer": lambda x: np.asarray(x, dtype=float).astype(int),
}


def is_built_in(name: str, *, function: bool) -> bool:
    """Whether every formula knows this name. Python's own built-ins count only when called."""
    from formulaic.transforms import TRANSFORMS

    if function:
        return name in FUNCTIONS or name in TRANSFORMS or hasattr(builtins, name)
    return name in ("np", "contr", "Treatment", "Sum", "Helmert", "Poly", "Diff", "float", "int", "str", "bool")


class Context:
    """The names that a model's formulas borrow from the code that built it, kept for replays on new data."""

    def __init__(self, borrowed: dict[str, Any] | None = None) -> None:
        self.borrowed = borrowed or {}

    def borrow(self, name: str) -> bool:
        """Keep the caller's value of `name`. False if the caller has none."""
        if name not in self.borrowed:
            frame = users_frame()[0]
            scope = ChainMap(dict(frame.f_locals), frame.f_globals)
            if name not in scope:
                return False
            self.borrowed[name] = scope[name]
        return True

    def names(self) -> Mapping[str, Any]:
        return FUNCTIONS | self.borrowed

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # the standard pickle refuses lambdas, local functions and modules

        return _restore, (cloudpickle.dumps(self.borrowed),)


def _restore(pickled: bytes) -> Context:
    import pickle

    return Context(pickle.loads(pickled))
