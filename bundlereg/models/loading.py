"""A stored fit, made a result again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import Columns
from bundlereg.errors import BundleRegError, DataError, InvalidModelWarning, listing
from bundlereg.estimators.interface import Estimator
from bundlereg.files import archive, zones
from bundlereg.fitting.fit import Fit
from bundlereg.formula.columns.context import without_borrowing
from bundlereg.formula.columns.labelled import used_as_numbers
from bundlereg.formula.language import dialects
from bundlereg.memory import explains_memory
from bundlereg.models import calibration, migration
from bundlereg.models.base import Model
from bundlereg.models.catalogue import MODELS
from bundlereg.models.fitted import result_of
from bundlereg.notes import Notes, Verdict, silenced
from bundlereg.results import record
from bundlereg.results.results import Results

#: Two designs are the same if their fingerprints agree to this part, which allows for another machine's rounding.
SAME_DESIGN = 1e-9
#: Two estimates are the same if they agree to this part, which allows for a search that stops a little elsewhere.
SAME_ESTIMATE = 1e-4


@explains_memory
def load(path: Any) -> Results:
    """The fit that `save` wrote to `path`, by this release or an earlier one. Its estimates are the stored ones.

    The file's formulas are run as code, so load only what you trust.
    """
    return from_record(*archive.read(path))


def from_record(stored_format: int, stored: Any) -> Results:
    if not isinstance(stored, dict) or str(stored.get("class")) not in MODELS:
        raise DataError("This file holds no fit. Pass one that `save` wrote.")
    try:
        return _result(stored_format, stored)
    except BundleRegError:
        raise
    except archive.MALFORMED as error:
        raise DataError(
            f"A part of this stored fit is missing or damaged ({type(error).__name__}: {error}). Copy or save it again."
        ) from error


def _result(stored_format: int, stored: dict[str, Any]) -> Results:
    doubts = Notes()
    if stored_format == 1:
        stored = _with_lost_codes(migration.from_format_1(stored), doubts)
    model, fit = _rebuilt(stored)
    for name, column in stored["data"].items():
        if zones.is_lost(column) and record.mentions(stored, name):
            doubts.warn(
                "unknown-time-zone",
                f"Column {name!r} is now in UTC, because the file does not say which time zone it had. The estimates "
                "are the saved ones. If the model uses its days or hours, fit again.",
            )
    changed = [] if stored["design"] is None else _changed_columns(stored["design"], fit)
    if changed:
        doubts.warn(
            "design-changed",
            f"The stored data and formula no longer give the columns that were fitted: {listing(changed)}. The "
            "estimates are the saved ones, but elasticities, costs and counterfactuals are wrong. Fit again.",
            InvalidModelWarning,
        )
    if not np.allclose(fit.family.fingerprint(), stored["fingerprint"], rtol=SAME_DESIGN):
        doubts.warn(
            "other-nodes",
            "This version of scipy draws other integration nodes than the saved fit had. The estimates are the saved "
            "ones, and elasticities and counterfactuals differ by the error of integration. Fit again to remove that.",
        )
        # The stored mean utilities fit the old nodes only, so they are found again.
        recovered = replace(fit.estimate.recovered, delta=None)
        fit = replace(fit, estimate=replace(fit.estimate, recovered=recovered))
    notes = record.notes_in(stored["notes"])
    for doubt in doubts:
        notes.add(doubt)
        fit.notes.add(doubt)
    return result_of(model, fit, notes)


def _rebuilt(stored: dict[str, Any]) -> tuple[Model, Fit]:
    with silenced(), without_borrowing():  # the notes have the warnings
        model = MODELS[stored["class"]](stored["formula"], stored["data"], **record.arguments_in(stored))
    vars(model).update(stored["attributes"], call=replace(model.call, attributes=stored["attributes"]))
    estimator = _with_instruments(model.internals, stored)
    if stored["estimate"]["targets"] is not None:
        estimator = calibration.prepare(estimator, {"game": stored["estimate"]["game"]})[0]
    settings = record.settings_in(stored, estimator.names)
    estimate = record.estimate_in(stored, replace(settings.options(estimator.sample), **stored["search"]))
    notes = record.notes_in(stored["estimate_notes"])
    if stored["checks"] is None:
        why = "The fit was stored by release 0.2, which kept only its notes."
        return model, Fit.unchecked(estimator, estimate, settings, notes, why)
    verdicts = tuple(Verdict(*verdict) for verdict in stored["checks"])
    return model, Fit(estimator, estimate, estimate.family_at_shares(estimator.family), settings, notes, verdicts)


def _changed_columns(fitted: dict[str, list[float]], fit: Fit) -> list[str]:
    """The names of the columns whose fingerprints differ from those that were `fitted`."""
    now = record.design_fingerprint(fit.sample)
    changed = [name for name in {**fitted, **now} if name not in fitted or name not in now]
    for name in [name for name in fitted if name in now]:
        if not np.allclose(now[name], fitted[name], rtol=0, atol=SAME_DESIGN * fitted[name][0]):
            changed.append(name or "the shares")
    return changed


def _with_lost_codes(stored: dict[str, Any], doubts: Notes) -> dict[str, Any]:
    """A format-1 record, with the codes behind Stata's value labels put back if its formula calculates with them.

    That format did not store the codes. The usual ones are tried, and are kept if they give the stored estimate.
    """
    data = stored["data"]
    labelled = [name for name in data if isinstance(data[name].dtype, pd.CategoricalDtype)]
    if not labelled or stored["estimate"]["targets"] is not None:
        return stored
    price = stored["arguments"].get("price", "price")
    specification = dialects.read(stored["formula"], price, Columns(data).names, Notes.quiet(), [])
    names = used_as_numbers([*specification.regressors, *specification.instruments], labelled)
    if not names:
        return stored
    for frame in [data, *migration.with_usual_codes(data, names)]:
        candidate = stored | {"data": frame}
        if _gives_its_estimate(candidate):
            return candidate
    lost = (
        f"Release 0.2 stored the value labels of {listing(names)} without their codes, with which the formula "
        "calculates. Fit again from the Stata file."
    )
    try:
        _rebuilt(stored)
    except BundleRegError:
        stored = stored | {"data": next(migration.with_usual_codes(data, names))}
    text = f"{lost} The estimates are the saved ones, but elasticities, costs and counterfactuals are wrong."
    doubts.warn("design-changed", text, InvalidModelWarning)
    return stored


def _gives_its_estimate(stored: dict[str, Any]) -> bool:
    try:
        fit = _rebuilt(stored)[1]
        params = fit.estimate.params
        again = fit.estimator.again(replace(fit.estimate.options, start=dict(params), starts=1)).params
    except BundleRegError:
        return False
    return again.index.equals(params.index) and bool(np.allclose(again, params, rtol=SAME_ESTIMATE))


def _with_instruments(estimator: Estimator, stored: dict[str, Any]) -> Estimator:
    """The stored instruments, where the formula does not give them: added, optimal or the lasso's."""

    def same(one: dict[str, Any], other: dict[str, Any]) -> bool:
        return list(one) == list(other) and all(np.array_equal(one[k], other[k], equal_nan=True) for k in one)

    if all(same(columns, stored["instruments"][side]) for side, columns in estimator.instruments().items()):
        return estimator
    estimator = estimator.with_instruments(stored["instruments"])
    design = replace(estimator.sample.design, endogenous=stored["endogenous"])
    return estimator.on(replace(estimator.sample, design=design))
