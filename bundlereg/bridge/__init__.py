"""The Python side of the R package: calls whose arguments and results travel as plain lists and bytes."""

import contextlib
import inspect
import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bundlereg
from bundlereg.bridge import reports, sandwich, values
from bundlereg.bridge.advice import in_r
from bundlereg.bridge.lm_names import LmNames, Variables, term_labels
from bundlereg.errors import BundleRegError, BundleRegWarning, CallError, InvalidModelError
from bundlereg.files import archive
from bundlereg.formula.columns.context import without_borrowing
from bundlereg.models import loading
from bundlereg.models.catalogue import MODELS
from bundlereg.models.signature import argument_names
from bundlereg.results.explanation import Explanation
from bundlereg.results.results import Results

__all__ = ["reports", "sandwich"]

#: Rises whenever the R package must change with this one.
PROTOCOL = 3


def call(target: Any, path: str, given: Any, named: Any) -> dict[str, Any]:
    """Follow a dotted `path` from `target`, and call what it ends in, if that is a function.

    The answer has the `value` or the `error`, and the `warnings`, each with its category, text, code and remedy.
    Without a target, paths start from this package.
    """
    answer: dict[str, Any] = {}
    names = LmNames.carried_by(target)
    with warnings.catch_warnings(record=True) as caught, without_borrowing():
        warnings.simplefilter("always", BundleRegWarning)
        try:
            value = bundlereg if target is None else target
            for name in filter(None, path.split(".")):
                value = getattr(value, name)
            if callable(value):
                arguments = values.from_r(given)
                keywords = dict(values.from_r(named))
                names = LmNames.carried_by([target, arguments, keywords])
                value = names.calling(value, arguments, keywords)
            answer["value"] = values.to_r(names.shown(value))
            names = LmNames.carried_by([target, value])
        except CallError as error:  # R's handlers know it by the classes that it derives from
            answer["error"] = [["DataError", "TypeError"], in_r(names.in_text(str(error)))]
        except (BundleRegError, BundleRegWarning, TypeError, AttributeError) as error:  # a warning can fail a draw
            answer["error"] = [type(error).__name__, in_r(names.in_text(str(error)))]
    unique = {str(record.message): record.message for record in caught if isinstance(record.message, BundleRegWarning)}
    answer["warnings"] = [_condition(warning, names) for warning in unique.values()]
    return answer


def _condition(warning: BundleRegWarning, names: LmNames) -> dict[str, str | None]:
    remedy = None if warning.remedy is None else in_r(names.in_text(str(warning.remedy))).strip("`")
    text = in_r(names.in_text(str(warning)))
    return {"category": type(warning).__name__, "text": text, "code": warning.code, "remedy": remedy}


def fit(kind: str, formula: str, data: Any, variables: Variables | None, /, **arguments: Any) -> Results:
    """Build and fit in one call. An argument goes to whichever of the two takes it.

    Given the formula's `variables`, the coefficients go by `lm`'s names.
    """
    fit_takes = inspect.signature(MODELS[kind].fit).parameters
    model_takes = argument_names(MODELS[kind])
    for_fit = {name: value for name, value in arguments.items() if name in fit_takes}
    for_model = {name: value for name, value in arguments.items() if name not in fit_takes or name in model_takes}
    model = MODELS[kind](formula, data, **for_model)
    names = LmNames() if variables is None else LmNames.of(model.internals, variables)
    try:
        return named_as_lm(model.fit(**names.arguments(for_fit)), variables)
    except BundleRegError as error:
        raise type(error)(names.in_text(str(error))) from None


def calibrate(kind: str, formula: str, data: Any, variables: Variables | None, /, **arguments: Any) -> Results:
    names = LmNames() if variables is None else LmNames.of_variables(variables, list(data.columns))
    return named_as_lm(MODELS[kind].calibrate(formula, data, **names.arguments(arguments)), variables)


def named_as_lm(res: Results, variables: Variables | None) -> Results:
    if variables is not None:
        LmNames.of(res.internals.estimator, variables).attach(res)
    return res


def term_tests(res: Results, variables: Variables | None, /, *given: Any, **arguments: Any) -> pd.DataFrame:
    """The table of `wald_test_terms`, whose rows are terms and not coefficients."""
    table = res.wald_test_terms(*given, **arguments).table
    if variables is None:
        return table
    return table.rename(index=term_labels(res.internals.sample.design.regressors, variables))


def explained(res: Results, variables: Variables | None, formula: str, /, **arguments: Any) -> Explanation:
    """`explain_effects`. The `variables` are those of its own formula."""
    found = res.explain_effects(formula, **arguments)
    if variables is not None:
        LmNames.of_formula(found.params.index, formula, res.internals.sample.table.columns, variables).attach(found)
    return found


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


def stored(res: Results, with_data: bool) -> bytes:
    """The fit's stored form. Where R holds the data itself, a second copy would cost much time for nothing."""
    record = res.record()
    return archive.to_bytes(record if with_data else record | {"data": None}, compress=False)


def restored(content: bytes, data: pd.DataFrame | None) -> Results:
    stored_format, record = archive.read(content)
    return loading.from_record(stored_format, record if record["data"] is not None else record | {"data": data})


def facts(res: Results, with_data: bool) -> dict[str, Any]:
    """What R needs to know of a fit. As in `lm`, the `omitted` rows are counted from 1 among those of the subset."""
    sample = res.internals.sample
    table = sample.table
    is_used = np.zeros(len(table.source_index), bool)
    is_used[table.source_rows] = sample.design.used
    chosen = slice(None) if sample.observed.subset is None else sample.observed.subset.chosen
    labels = [name for name in (table.roles.firm, table.roles.product) if name in table.source]
    omitted = np.flatnonzero(~is_used[chosen])
    return {
        "kind": type(res.model).__name__,
        "df": res.internals.estimate.df_tests,
        "labels": table.source[labels] if with_data else labels,
        "omitted": pd.Series(omitted + 1, table.source_index[chosen][omitted]),
    }


def used_rows(res: Results) -> pd.Series:
    """The places of the regression's rows in the data, counted from 1."""
    sample = res.internals.sample
    places = np.arange(len(sample.table.source_index))[sample.table.source_rows]
    return pd.Series(places[sample.design.used] + 1)


def account(res: Results) -> str:
    """What `assuming` gave, in words."""
    return str(res.internals.settings.account)


def checks(res: Any) -> Any:
    """The fit's checks, with their advice in R's syntax."""
    frame = res.checks()
    return frame.assign(detail=frame["detail"].map(LmNames.carried_by(res).in_text).map(in_r))
