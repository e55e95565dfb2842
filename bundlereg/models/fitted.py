"""A model and its fit, joined into a result."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from bundlereg.fitting import clusters
from bundlereg.fitting.fit import Fit
from bundlereg.fitting.settings import Settings
from bundlereg.formula.instruments import Named
from bundlereg.models import variants
from bundlereg.notes import Notes
from bundlereg.require import checked_keywords
from bundlereg.results.results import Remodel, Results

if TYPE_CHECKING:
    from bundlereg.models.base import Model

Own = TypeVar("Own", bound=Results, covariant=True)
Method = TypeVar("Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Fitting(Generic[Own]):
    """The class of a model's results, and the settings of the `earlier` fit from which the model was made, if any."""

    results: type[Own]
    earlier: Settings | None = None


def fit_method(fit: Method) -> Method:
    """The decorator of each model's `fit`. What a call leaves out comes from the earlier fit, where there is one."""

    @functools.wraps(fit)
    def with_earlier_settings(model: "Model", *given: Any, **named: Any) -> Any:
        if named.get("method") is not None:  # LIML has one step, whatever the model's default or the earlier fit's
            named.setdefault("steps", 1)
        earlier = model.fitting.earlier
        if earlier is not None:
            by_position = {"cov_type": given[0]} if given else {}
            named |= earlier.defaults_beside(by_position | named)
        return fit(model, *given, **named)

    checked = checked_keywords(with_earlier_settings)

    @functools.wraps(fit)
    def with_cov_kwds(model: "Model", *given: Any, cov_kwds: Any = None, **named: Any) -> Any:
        return checked(model, *given, **clusters.from_statsmodels(cov_kwds, named))

    return cast(Method, with_cov_kwds)


def default_settings(fit: Callable[..., Any]) -> Settings:
    """The settings of a call to this `fit` with no arguments."""
    parameters = inspect.signature(fit).parameters
    return Settings.read([], **{name: parameter.default for name, parameter in parameters.items() if name != "self"})


def result_of(model: "Model[Own]", fit: Fit, notes: Notes | None = None) -> Own:
    named = _naming(model, list(fit.estimate.params.index))
    remodel = Remodel(
        with_instruments=partial(_with_instruments, model),
        require_known=partial(variants.require_known, model),
        refit=partial(variants.refit, model),
    )
    return model.fitting.results(named, fit, remodel, notes)


def _with_instruments(model: "Model", instruments: dict[str, Named], settings: Settings) -> "Model":
    """The same model with other excluded instruments, whose fit starts from these settings."""
    other = copy.copy(model)
    other.internals = model.internals.with_instruments(instruments)
    other.fitting = replace(model.fitting, earlier=settings)
    return other


def _naming(model: "Model", names: list[str]) -> "Model":
    """The model, or a shallow copy for a result that has other names, as when a regressor was dropped.

    statsmodels' tables label a result's rows with `model.data.param_names`, or failing that with `exog_names`.
    """
    shown = vars(model)["data"].param_names if "data" in vars(model) else model.exog_names
    if names == shown:
        return model
    other = copy.copy(model)
    vars(other).update(data=SimpleNamespace(param_names=names))
    return other
