"""A model and its fit, joined into a result."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Generic, TypeVar

from bundlereg.economy.account import Account
from bundlereg.fitting.fit import Fit
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.results.results import Results

if TYPE_CHECKING:
    from bundlereg.models.base import Model

Own = TypeVar("Own", bound=Results, covariant=True)


@dataclass(frozen=True)
class Fitting(Generic[Own]):
    """The class of a model's results, and the values that its fit starts from unless it is given others."""

    results: type[Own]
    start: Mapping[str, float] = field(default_factory=dict)


def result_of(model: "Model[Own]", fit: Fit, account: Account | None = None, notes: Notes | None = None) -> Own:
    """A fit that comes with its `notes` has been reviewed already."""
    named = _naming(model, list(fit.estimate.params.index))
    return model.fitting.results(named, fit, partial(_with_instruments, model), account, notes)


def _with_instruments(model: "Model", instruments: dict[str, Named], start: Mapping[str, float]) -> "Model":
    """The same model with other excluded instruments, whose fit starts from `start`."""
    other = copy.copy(model)
    other.internals = model.internals.with_instruments(instruments)
    other.fitting = replace(model.fitting, start=dict(start))
    return other


def _naming(model: "Model", names: list[str]) -> "Model":
    """The model, or a shallow copy for a result that has other names, as when a regressor was dropped.

    statsmodels' tables label a result's rows with `model.data.param_names`, or failing that with `exog_names`.
    """
    if names == (vars(model)["data"].param_names if "data" in vars(model) else model.exog_names):
        return model
    other = copy.copy(model)
    vars(other).update(data=SimpleNamespace(param_names=names))
    return other
