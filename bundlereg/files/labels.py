"""The numbers behind Stata's value labels, which a frame carries in its `attrs`."""

import json
from collections.abc import Mapping

import pandas as pd

_KEY = "bundlereg.codes"

Codes = Mapping[str, int]


def keep_codes(frame: pd.DataFrame, codes: Mapping[str, Codes]) -> None:
    """Record each labelled column's codes, by label. They are one text, as pandas copies `attrs` at every step."""
    if codes:
        frame.attrs[_KEY] = json.dumps(codes)


def all_codes(frame: pd.DataFrame) -> Mapping[str, Codes]:
    """What `keep_codes` recorded."""
    return json.loads(frame.attrs.get(_KEY, "{}"))


def codes_of(frame: pd.DataFrame, name: str) -> Codes | None:
    """The codes of a column, if it still holds the labels that it was read with."""
    if _KEY not in frame.attrs or not isinstance(frame[name].dtype, pd.CategoricalDtype):
        return None
    codes = all_codes(frame).get(name)
    return codes if codes and frame[name].cat.categories.isin(codes).all() else None


def as_codes(column: pd.Series, codes: Codes) -> pd.Series:
    """A column with each label replaced by its code. Numbers stay as they are."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return column
    return pd.to_numeric(column.astype(object).map(lambda label: codes.get(label, label)))
