"""A fit made again, with some arguments of the model or of `fit` changed, or in a market of another size."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from bundlereg.data.columns import as_frame, rescaled
from bundlereg.estimators.optimal import is_optimal
from bundlereg.families.baskets.family import BasketFamily
from bundlereg.fitting.clusters import GivenClusters
from bundlereg.fitting.fit import Fit
from bundlereg.fitting.settings import Settings
from bundlereg.formula.columns.context import lending
from bundlereg.models.market_size import Resized
from bundlereg.models.signature import argument_names
from bundlereg.require import require_keywords
from bundlereg.results.results import Results
from bundlereg.results.sensitivity import Variant

if TYPE_CHECKING:
    from bundlereg.models.base import Model


def require_known(model: "Model", changes: Mapping[str, Any]) -> None:
    require_keywords("A variant", changes, [*_of_model(model), *_of_fit(model)])


def refit(model: "Model", fit: Fit, variant: Variant) -> Results:
    """What the variant does not change stays as in the `fit` of this `model`, including any optimal instruments."""
    changes = variant.changes
    other = _rebuilt(model, fit, variant)
    other.fitting = replace(other.fitting, earlier=_inherited(fit.settings, other.exog_names))
    # An argument that both take, which is `seed`, goes to both.
    for_fit = {name: value for name, value in changes.items() if name in _of_fit(model)}
    if "cluster" not in changes and any(isinstance(way, GivenClusters) for way in fit.settings.cluster):
        inherited = fit.settings.defaults_beside(for_fit).get("cluster", ())
        for_fit["cluster"] = [_by_label(way, fit) for way in inherited] or None
    res = other.fit(**for_fit)
    if any(is_optimal(name) for name in fit.estimate.identification.instruments):
        res = res.with_optimal_instruments().fit()
    costs = fit.settings.account.costs
    return res if costs is None else res.assuming(costs=fit.sample.table.series(costs, "cost"))


def _rebuilt(model: "Model", fit: Fit, variant: Variant) -> "Model":
    observed = fit.sample.observed
    call = model.call
    arguments = {"formula": call.formula, "data": observed.table.source, **call.arguments}
    if call.attributes.get("lasso"):  # a call keeps the lasso's instruments, and not the request for them
        arguments["lasso"] = True
    factors: Mapping[str, float] = {}
    if variant.market_size != 1:
        resized = Resized.of(observed, observed.recorded, variant.market_size, arguments.get("budget"))
        arguments |= {"formula": resized.formula, "data": resized.data, **resized.arguments}
        if isinstance(fit.family, BasketFamily):
            arguments["bundles"] = rescaled(as_frame(arguments["bundles"]), {"share": 1 / variant.market_size})
        factors = resized.factors
    arguments |= {name: value for name, value in variant.changes.items() if name in _of_model(model)}
    with lending(observed.context.borrowed):
        other = _kind(model)(**arguments)
    other.call = other.call.rescaling(factors)
    return other


def _inherited(settings: Settings, names: list[str]) -> Settings:
    """The settings without the parameters that a model with these `names` lacks, and without costs by row."""
    return replace(
        settings,
        start={name: value for name, value in settings.start.items() if name in names},
        fixed={name: value for name, value in settings.fixed.items() if name in names},
        account=replace(settings.account, costs=None),
    )


def _by_label(way: str, fit: Fit) -> str | pd.Series:
    """Clusters that were given as values go by the rows' labels, since a variant may have other rows."""
    if not isinstance(way, GivenClusters):
        return way
    codes = fit.sample.table.series(way.codes.astype(float), str(way))
    return codes.where(codes >= 0)


def _kind(model: "Model") -> Any:
    """The package's own class, since a user's subclass may take other arguments."""
    return next(base for base in reversed(type(model).__mro__) if base.__name__ == model.call.kind)


def _of_model(model: "Model") -> list[str]:
    return ["formula", "data", *argument_names(_kind(model))]


def _of_fit(model: "Model") -> list[str]:
    return [name for name in inspect.signature(_kind(model).fit).parameters if name != "self"]
