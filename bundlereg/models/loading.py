"""A stored fit, made a result again."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bundlereg.economy.account import Account
from bundlereg.errors import BundleRegWarning, DataError
from bundlereg.estimators.interface import Estimator
from bundlereg.files import archive
from bundlereg.fitting.fit import Fit
from bundlereg.formula.columns.context import without_borrowing
from bundlereg.models import calibration
from bundlereg.models.catalogue import MODELS
from bundlereg.models.fitted import result_of
from bundlereg.results import record
from bundlereg.results.results import Results


def load(path: Any) -> Results:
    """The fit that `save` wrote to `path`, by this release or an earlier one. Nothing is estimated again.

    The file's formulas are run as code, so load only what you trust.
    """
    stored = archive.read(path)
    if not isinstance(stored, dict) or stored.get("class") not in MODELS:
        raise DataError("This file holds no fit. Pass one that `save` wrote.")
    with warnings.catch_warnings(), without_borrowing():
        warnings.simplefilter("ignore", BundleRegWarning)  # the notes have them
        model = MODELS[stored["class"]](stored["formula"], stored["data"], **record.arguments_in(stored))
    vars(model).update(stored["attributes"], call=replace(model.call, attributes=stored["attributes"]))
    estimator = _with_instruments(model.internals, stored)
    if stored["estimate"]["targets"] is not None:
        estimator = calibration.prepare(estimator, {"game": stored["estimate"]["game"]})[0]
    estimate, notes = record.estimate_in(stored, estimator), record.notes_in(stored["notes"])
    family = estimate.laid(estimator.family)
    if not np.allclose(family.fingerprint(), stored["fingerprint"], rtol=1e-9):
        text = (
            "This version of scipy draws other integration nodes than the saved fit had. The estimates are the saved "
            "ones, and elasticities and counterfactuals differ by the error of integration. Fit again to remove that."
        )
        notes.warn("other-nodes", text)
        estimate.notes.add(notes[-1])
        estimate = replace(estimate, delta=None)
    return result_of(model, Fit(estimator, estimate, family), Account(**stored["account"]), notes)


def _with_instruments(estimator: Estimator, stored: dict[str, Any]) -> Estimator:
    """The stored instruments, where the formula does not give them: added, optimal or the lasso's."""

    def same(one: dict[str, Any], other: dict[str, Any]) -> bool:
        return list(one) == list(other) and all(np.array_equal(one[k], other[k], equal_nan=True) for k in one)

    if all(same(columns, stored["instruments"][side]) for side, columns in estimator.instruments().items()):
        return estimator
    estimator = estimator.with_instruments(stored["instruments"])
    return estimator.on(
        replace(estimator.sample, design=replace(estimator.sample.design, endogenous=stored["endogenous"]))
    )
