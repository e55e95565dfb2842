"""What a stored fit holds. The names here are those of the format, and never change within one."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from bundlereg import errors
from bundlereg.data.columns import as_frame
from bundlereg.economy.account import Account
from bundlereg.errors import DataError, listing
from bundlereg.estimators.interface import Estimate, Estimator
from bundlereg.estimators.joint.micro import Micro
from bundlereg.estimators.options import Options
from bundlereg.fitting.fit import Fit
from bundlereg.notes import Note, Notes
from bundlereg.numerics.linear.diagnostics import ChiSquareTest

_FIGURES = (
    *("params", "covariance", "fixed", "converged", "method", "cov_type", "df_resid", "df_tests", "endogenous"),
    *("instruments", "first_stage", "details", "gradient", "delta", "effects", "ranges", "draws", "shares", "shapes"),
    *("bread", "squared", "facts", "micro", "targets", "game"),
)
_OPTIONS = (
    "cov_type",
    "cluster",
    "steps",
    "start",
    "starts",
    "fixed",
    "constrained",
    "reps",
    "seed",
    "reweight_at_start",
)
_ACCOUNT = ("game", "conduct", "ownership", "costs")


@dataclass(frozen=True)
class Call:
    """How to build a model again with no search. `attributes` are those that such a search had set."""

    kind: str
    formula: str
    arguments: Mapping[str, Any]
    attributes: Mapping[str, Any]


def of(call: Call, fit: Fit, account: Account, notes: Notes) -> dict[str, Any]:
    estimate, table, options = fit.estimate, fit.sample.table, fit.estimate.options
    if own := [
        name for name, value in fit.sample.observed.context.borrowed.items() if (name, id(value)) != ("np", id(np))
    ]:
        raise DataError(
            f"The formula uses `{listing(own)}` from your own code, which a file cannot hold. Put its values in a "
            "column, or write them into the formula, and fit again."
        )
    if fit.drawn is not None:
        raise DataError("A bootstrap draw cannot be saved. Save the fit that it was drawn from.")
    arguments = {name: _argument(name, value) for name, value in call.arguments.items()}
    test = estimate.overidentification
    return {
        "class": call.kind,
        "formula": call.formula,
        "data": table.uncut.columns.frame,
        "arguments": arguments,
        "attributes": call.attributes,
        "instruments": fit.estimator.instruments(),
        "fingerprint": fit.family.fingerprint(),
        "endogenous": fit.sample.design.endogenous,
        "options": {name: getattr(options, name) for name in _OPTIONS}
        | {"center": options.errors.centred, "small_sample": options.errors.small_sample},
        "estimate": {name: getattr(estimate, name) for name in _FIGURES},
        "test": test and [test.name, test.statistic, test.df, test.pvalue],
        "estimate_notes": _notes(estimate.notes),
        "notes": _notes(notes),
        "account": {name: getattr(account, name) for name in _ACCOUNT},
    }


def arguments_in(record: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(record["arguments"])
    return arguments | ({"micro": [Micro(**moment) for moment in arguments["micro"]]} if arguments.get("micro") else {})


def estimate_in(record: dict[str, Any], estimator: Estimator) -> Estimate:
    sample, given = estimator.sample, record["options"] | {"n_jobs": 1, "progress": "auto"}
    given["cluster"] = list(given["cluster"])
    options = Options.read(sample.table, sample.design, estimator.names, **given)
    test = record["test"] and ChiSquareTest(*record["test"])
    return Estimate(
        **record["estimate"], overidentification=test, options=options, notes=notes_in(record["estimate_notes"])
    )


def notes_in(stored: list[list[Any]]) -> Notes:
    notes = Notes()
    for text, kind in stored:
        notes.add(Note(text, category=kind and getattr(errors, kind)))
    return notes


def _notes(notes: Notes) -> list[list[Any]]:
    return [[str(note), note.category and note.category.__name__] for note in notes]


def _argument(name: str, value: Any) -> Any:
    if name == "micro" and value is not None:
        moments = [value] if isinstance(value, Micro) else value
        return [{field.name: getattr(moment, field.name) for field in fields(moment)} for moment in moments]
    is_table = hasattr(value, "columns") or getattr(getattr(value, "dtype", None), "names", None)
    return as_frame(value, name) if is_table and not isinstance(value, pd.DataFrame) else value
