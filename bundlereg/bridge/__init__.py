"""The Python side of the R package: calls whose arguments and results travel as plain lists and bytes."""

import contextlib
import inspect
import io
import warnings
from typing import Any

import bundlereg
from bundlereg.bridge import reports, values
from bundlereg.errors import BundleRegError, BundleRegWarning, CallError, InvalidModelError
from bundlereg.files import archive
from bundlereg.formula.columns.context import without_borrowing
from bundlereg.models.catalogue import MODELS
from bundlereg.models.signature import argument_names
from bundlereg.results.results import Results
from bundlereg.wording import in_r

__all__ = ["reports"]

#: Rises whenever the R package must change with this one.
PROTOCOL = 3


def call(target: Any, path: str, given: Any, named: Any) -> dict[str, Any]:
    """Follow a dotted `path` from `target`, and call what it ends in, if that is a function.

    The answer has the `value` or the `error`, and the `warnings`, each with its category, text, code and remedy.
    Without a target, paths start from this package.
    """
    answer: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught, without_borrowing():
        warnings.simplefilter("always", BundleRegWarning)
        try:
            value = bundlereg if target is None else target
            for name in filter(None, path.split(".")):
                value = getattr(value, name)
            if callable(value):
                value = value(*values.from_r(given), **dict(values.from_r(named)))
            answer["value"] = values.to_r(value)
        except CallError as error:  # R's handlers know it by the classes that it derives from
            answer["error"] = [["DataError", "TypeError"], in_r(str(error))]
        except (BundleRegError, BundleRegWarning, TypeError, AttributeError) as error:  # a warning can fail a draw
            answer["error"] = [type(error).__name__, in_r(str(error))]
    unique = {str(record.message): record.message for record in caught if isinstance(record.message, BundleRegWarning)}
    answer["warnings"] = [_condition(warning) for warning in unique.values()]
    return answer


def _condition(warning: BundleRegWarning) -> dict[str, str | None]:
    remedy = None if warning.remedy is None else in_r(str(warning.remedy)).strip("`")
    return {"category": type(warning).__name__, "text": in_r(str(warning)), "code": warning.code, "remedy": remedy}


def fit(kind: str, formula: str, data: Any, /, **arguments: Any) -> Results:
    """Build and fit in one call. An argument goes to whichever of the two takes it."""
    fit_takes = inspect.signature(MODELS[kind].fit).parameters
    model_takes = argument_names(MODELS[kind])
    for_fit = {name: value for name, value in arguments.items() if name in fit_takes}
    for_model = {name: value for name, value in arguments.items() if name not in fit_takes or name in model_takes}
    return MODELS[kind](formula, data, **for_model).fit(**for_fit)


def calibrate(kind: str, formula: str, data: Any, /, **arguments: Any) -> Results:
    return MODELS[kind].calibrate(formula, data, **arguments)


def of_statistic(res: Results, method: str, statistic: Any, /, **arguments: Any) -> Any:
    """A `method` that takes a statistic: text, or an R function.

    The function gives its `value`, or the message of the model's `failure`, which loses one draw or variant, or that of
    a `fault` in the user's own code, which stops the whole.
    """

    def measure(other: Results) -> Any:
        answer = statistic(other)
        if "failure" in answer:
            raise InvalidModelError(answer["failure"])
        if "fault" in answer:
            raise TypeError(f"The statistic stopped with an error: {answer['fault']}")
        return values.as_series(values.from_r(answer["value"]))

    return getattr(res, method)(measure if callable(statistic) else statistic, **arguments)


def prepared(name: str, /, *given: Any, **arguments: Any) -> dict[str, Any]:
    """The table of `panel` or `on_shelf`, and the account that it prints, which R gives as a message."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        data = getattr(bundlereg, name)(*given, **arguments)
    return {"data": data, "account": in_r(printed.getvalue())}


def simulate(kind: str, formula: str, data: Any, /, **arguments: Any) -> Any:
    return MODELS[kind].simulate(formula, data, **arguments)


def stored(res: Results) -> bytes:
    return archive.to_bytes(res.record(), compress=False)


def facts(res: Results) -> dict[str, Any]:
    """What R needs to know of a fit."""
    table = res.internals.sample.table
    frame = table.source
    df = res.internals.estimate.df_tests
    labels = [name for name in (table.roles.firm, table.roles.product) if name in frame]
    return {"kind": type(res.model).__name__, "formula": res.model.formula, "df": df, "labels": frame[labels]}


def checks(res: Any) -> Any:
    """The fit's checks, with their advice in R's syntax."""
    frame = res.checks()
    return frame.assign(detail=frame["detail"].map(in_r))
