"""numpy's record arrays and dictionaries of arrays, in which PyBLP keeps its data, as frames."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.errors import DataError
from bundlereg.files.text.decoding import decoded
from bundlereg.files.text.layout import refuse_repeats
from bundlereg.notes import Notes


def from_fields(fields: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    """A frame of named fields. One with several columns, such as `nodes`, becomes `nodes0`, `nodes1` and so on."""
    columns: list[tuple[Any, Any]] = []
    for name, values in fields.items():
        if not isinstance(values, np.ndarray) or not values.ndim:
            columns.append((name, values))
            continue
        values = values if np.ma.isMaskedArray(values) else np.asarray(values)
        parts = values.reshape(len(values), math.prod(values.shape[1:])).T
        columns += [(name if len(parts) == 1 else f"{name}{k}", _plain(part)) for k, part in enumerate(parts)]
    refuse_repeats([name for name, _ in columns], f"In `{argument}`, the columns of a matrix are numbered from 0.")
    try:
        return pd.DataFrame(dict(columns), copy=True).infer_objects()
    except ValueError as error:
        raise DataError(f"`{argument}` must hold columns of one length: {error}.") from None


def _plain(values: Any) -> Any:
    if values.dtype.kind == "S" and not np.ma.is_masked(values):
        return decoded(values.tolist(), None, Notes())
    return values.astype(values.dtype.newbyteorder("="), copy=False)
