"""What a stored fit holds. The names here are those of the format, and never change within one."""

import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg import errors
from bundlereg.data.columns import as_frame
from bundlereg.data.roles import DEFAULT_ROLES
from bundlereg.economy.account import Account
from bundlereg.errors import DataError, listing
from bundlereg.estimators.estimate import Estimate, Identification, Matched, Recovered
from bundlereg.estimators.joint.micro import Micro
from bundlereg.estimators.options import Options
from bundlereg.files import archive
from bundlereg.fitting import clusters
from bundlereg.fitting.fit import Fit
from bundlereg.fitting.settings import Settings
from bundlereg.notes import Note, Notes, Remedy
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Steps
from bundlereg.sample import Sample
from bundlereg.supply.rules import game_named

#: The fields of an `Estimate` that are stored as they are. Those of its `recovered` and `matched` stand beside them.
_FIGURES = (
    "params",
    "covariance",
    "fixed",
    "converged",
    "method",
    "cov_type",
    "df_resid",
    "df_tests",
    "details",
    "gradient",
    "ran_away",
    "ranges",
    "draws",
    "bread",
    "squared",
)
_IDENTIFICATION = ("endogenous", "instruments", "first_stage")
#: Every fit has these. Without one it would load, and fail when it is shown.
_NEVER_NULL = ("fixed", "ran_away", "details", "converged", "method", "cov_type", "squared", "facts")
#: These settings belong to a machine, and not to a fit.
_NOT_STORED = ("n_jobs", "progress")
_CLUSTERS = ("cluster", "first_cluster")
_FACTORS = "_size_factors"


@dataclass(frozen=True)
class Call:
    """The class and the arguments that build a model again.

    What the model chose from the data, such as FIL's degree, is among the `arguments`, so it is not chosen again.
    `attributes` are those that this choice set on the model.
    """

    kind: str
    formula: str
    arguments: Mapping[str, Any]
    attributes: Mapping[str, Any]

    @property
    def factors(self) -> Mapping[str, float]:
        """By column, the model's market size over the user's, where a calibration added the outside good."""
        return self.attributes.get(_FACTORS, {})

    def rescaling(self, factors: Mapping[str, float]) -> "Call":
        return replace(self, attributes={**self.attributes, _FACTORS: factors}) if factors else self


def of(call: Call, fit: Fit, notes: Notes) -> dict[str, Any]:
    """The record of a fit, and of the `notes` that its result has gathered since."""
    borrowed = fit.sample.observed.context.borrowed
    own = [name for name, value in borrowed.items() if not (name == "np" and value is np)]
    if own:
        raise DataError(
            f"The formula uses `{listing(own)}` from your own code, which a file cannot hold. Put its values in a "
            "column, or write them into the formula, and fit again."
        )
    if fit.drawn is not None:
        raise DataError("A bootstrap draw, or a result at other parameters, cannot be saved. Save the fit behind it.")
    estimate = fit.estimate
    test = fit.estimate.identification.overidentification
    figures = {name: getattr(estimate, name) for name in _FIGURES}
    figures |= {name: getattr(estimate.identification, name) for name in _IDENTIFICATION}
    stored: dict[str, Any] = {
        "class": call.kind,
        "formula": call.formula,
        "data": fit.sample.table.source,
        "arguments": {name: _argument(name, value) for name, value in call.arguments.items()},
        "attributes": call.attributes,
        "instruments": fit.estimator.instruments(),
        "fingerprint": fit.family.fingerprint(),
        "design": design_fingerprint(fit.sample),
        "endogenous": fit.sample.design.endogenous,
        "settings": _settings(fit.settings),
        "account": _fields(fit.settings.account),
        # A joint fit chooses where its last search starts, and its bootstrap weighs the moments there.
        "search": {"start": estimate.options.start, "reweight_at_start": estimate.options.reweight_at_start},
        "estimate": figures | _fields(estimate.recovered) | _fields(estimate.matched),
        "solved": None if estimate.solved is None else _fields(estimate.solved),
        "test": None if test is None else list(astuple(test)),
        "checks": [list(astuple(verdict)) for verdict in fit.verdicts],
        "estimate_notes": _notes(fit.notes),
        "notes": _notes(notes),
    }
    return stored | {"data": _storable(stored["data"], stored)}


def mentions(record: dict[str, Any], column: Any) -> bool:
    """Whether the call may use a column: its name stands in the formula, a role or an argument."""
    arguments = [value for value in record["arguments"].values() if not isinstance(value, pd.DataFrame)]
    ways = [record["settings"]["cluster"], record["settings"].get("first_cluster")]
    call = repr([record["formula"], DEFAULT_ROLES, arguments, ways])
    return re.search(rf"(?<!\w){re.escape(str(column))}(?!\w)", call) is not None


def _storable(data: pd.DataFrame, record: dict[str, Any]) -> pd.DataFrame:
    """The data, with text in each unused column of objects that a file cannot hold."""
    storable = data.copy(deep=False)
    for place, (name, column) in enumerate(data.items()):
        if not mentions(record, name) and not archive.can_hold(column):
            storable.isetitem(place, column.astype(object).map(str, na_action="ignore").array)
    return storable


def design_fingerprint(sample: Sample) -> dict[str, list[float]]:
    """For the shares and each regressor, two sums by which `load` can tell that the column has changed.

    The first adds up absolute values. The second weighs row i by cos(i), so it also changes if rows trade values.
    """
    design = sample.design
    row_weights = np.cos(np.arange(len(sample.share)))
    sums = {}
    for name, column in [("", sample.share), *zip(design.names, design.x.T)]:
        known = column if np.isfinite(column).all() else np.nan_to_num(column)
        sums[name] = [float(np.abs(known).sum()), float(known @ row_weights)]
    return sums


def arguments_in(record: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the stored model's class.

    A role that the call left out gets its default name. Otherwise a column such as `Firm` could take that role now.
    """
    arguments: dict[str, Any] = {role: role for role in DEFAULT_ROLES} | record["arguments"]
    if arguments.get("micro"):
        arguments["micro"] = [Micro(**moment) for moment in arguments["micro"]]
    return arguments


def settings_in(record: dict[str, Any], names: list[str]) -> Settings:
    given = dict(record["settings"])
    for name in _CLUSTERS:
        if given.get(name) is not None:
            given[name] = clusters.from_stored(given[name])
    stored = Account(**record["account"])
    account = replace(stored, game=game_named(stored.game), conduct=float(stored.conduct))
    return Settings.read(names, **given, account=account)


def estimate_in(record: dict[str, Any], options: Options) -> Estimate:
    figures = {"bundle_sales": None} | record["estimate"]  # a fit without them keeps its bundles' recorded shares
    test = ChiSquareTest(*record["test"]) if record["test"] else None
    lost = [name for name in _NEVER_NULL if figures[name] is None]
    if lost:
        raise DataError(f"This stored fit is damaged: it has no {listing(lost)}. Copy or save it again.")
    stray = [name for name in figures["squared"] if name not in figures["params"]]
    if stray:
        raise DataError(f"This stored fit is damaged: {listing(stray)} is no parameter. Copy or save it again.")
    recovered = {field.name: figures[field.name] for field in fields(Recovered)}
    matched = {field.name: figures[field.name] for field in fields(Matched)}
    return Estimate(
        **{name: figures[name] for name in _FIGURES},
        options=options,
        identification=Identification(**{name: figures[name] for name in _IDENTIFICATION}, overidentification=test),
        recovered=Recovered(**recovered),
        matched=Matched(**matched),
        solved=Steps(**record["solved"]) if record.get("solved") else None,
    )


def notes_in(stored: list[list[Any]]) -> Notes:
    notes = []
    for text, category_name, code, advice in stored:
        category = getattr(errors, category_name) if category_name else None
        remedy = Remedy(advice[0], **advice[1]) if advice else None
        notes.append(Note(text, code, category, remedy))
    return Notes(notes)


def _settings(settings: Settings) -> dict[str, Any]:
    stored = {name: value for name, value in settings.arguments.items() if name not in _NOT_STORED}
    for name in _CLUSTERS:
        ways = getattr(settings, name)
        if ways is not None:
            stored[name] = clusters.to_stored(ways)
    return stored


def _notes(notes: Notes) -> list[list[Any]]:
    """Each note as its text, its category's name, its code, and its remedy's call and arguments."""
    stored = []
    for note in notes:
        category_name = None if note.category is None else note.category.__name__
        advice = None if note.remedy is None else [note.remedy.call, note.remedy.arguments]
        stored.append([str(note), category_name, note.code, advice])
    return stored


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _argument(name: str, value: Any) -> Any:
    if name == "micro" and value is not None:
        return [_fields(moment) for moment in ([value] if isinstance(value, Micro) else value)]
    is_table = hasattr(value, "columns") or getattr(getattr(value, "dtype", None), "names", None)
    return as_frame(value, name) if is_table and not isinstance(value, pd.DataFrame) else value
