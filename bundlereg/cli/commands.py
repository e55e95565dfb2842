"""What the `fit` command does with its flags. It returns whether everything converged."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bundlereg.cli import advice, flags, output
from bundlereg.errors import BundleRegWarning, DataError, listing
from bundlereg.files.reader import read
from bundlereg.models.base import Model
from bundlereg.models.signature import argument_names


def fit(given: dict[str, Any]) -> bool:
    given = given | {name: _by_name(name, given[name]) for name in ("demographics", "start", "fixed") if name in given}
    policy = _among(given, flags.POLICY)
    if "table" in given:
        lacks_policy = given["table"] != "params" and not policy
        if given.get("format") != "csv" or lacks_policy:
            raise DataError(
                "`--table` needs `--format csv`, and all but `params` need a counterfactual, such as `--merge`."
            )
    model = _model(given)
    res = model.fit(**_among(given, flags.FIT))
    table = model.internals.sample.table
    if "merge" in policy and table.roles.firm in table.columns:
        policy["merge"] = [_labels(names, table.columns.frame[table.roles.firm]) for names in policy["merge"]]
    after = res.counterfactual(**policy, n_jobs=given.get("n_jobs", 1)) if policy else None
    output.write(res, after, given.get("format", "text"), given.get("table"))
    return res.converged and (after is None or after.converged)


def _by_name(argument: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A term may be given several times for its traits, which add up. A parameter has one value."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if values.setdefault(name, value) == value:
            continue
        if argument != "demographics":
            raise DataError(f"`{flags.spelling(argument)}` gives {name} both {values[name]} and {value}. Keep one.")
        values[name] = f"{values[name]} + {value}"
    return values


def _model(given: dict[str, Any]) -> Model:
    kind = flags.MODELS[given["model"]]
    arguments = _among(given, flags.MODEL)
    for name in arguments:
        if name not in argument_names(kind):
            takers = [label for label, other in flags.MODELS.items() if name in argument_names(other)]
            raise DataError(
                f"{kind.__name__} takes no `{flags.spelling(name)}`. Choose a `--model` that does: {listing(takers)}."
            )
    for name in argument_names(kind, required=True):
        if name not in arguments:
            raise DataError(f"{kind.__name__} needs `{flags.spelling(name)}`.")
    if "seed" in given and "seed" in argument_names(kind):
        arguments["seed"] = given["seed"]
    for name in ("agents", "bundles"):
        if Path(arguments.get(name, "")).suffix:
            arguments[name] = _read(arguments[name], None)
    return kind(given["formula"], _read(given["file"], _among(given, flags.FILE)), **arguments)


def _read(path: str, options: dict[str, Any] | None) -> pd.DataFrame:
    """Read a file, and print the reader's warnings at once, since no summary will show them.

    `options` is None for a file to which the flags for reading do not apply.
    """
    worded = partial(advice.about_file, has_flags=options is not None)
    with warnings.catch_warnings():
        warnings.simplefilter("always", BundleRegWarning)
        warnings.showwarning = lambda message, *_: output.show_warning(f"{path}: {worded(str(message))}")
        try:
            return read(path, **options or {})
        except DataError as error:
            raise DataError(worded(str(error))) from None


def _among(given: dict[str, Any], group: flags.Flags) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name in group}


def _labels(names: list[str], column: pd.Series) -> list[Any]:
    """Typed names as the column holds them: `7` may be text or a number."""
    return [flags.number_or_text(name) if pd.api.types.is_numeric_dtype(column) else name for name in names]
