"""The columns that play the default roles under a name in another case, such as `MARKET`."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bundlereg.data.columns import as_list

#: Each of these arguments has its own name as its default.
DEFAULT_ROLES = ("market", "product", "firm", "price")
#: The columns that `br.baskets` writes and `PONL` knows by name: the instrument for lambda, the error of a pack's own
#: mean price, and the start of the names of a pooled schedule's errors.
PACK_INDEX = "pack_index"
PACK_NOISE = "pack_noise"
SCHEDULE_ERROR = "schedule_error_"


def in_any_case(name: str, frame: pd.DataFrame) -> str:
    """The only column that has this name in any case, or else the name."""
    found = [column for column in frame.columns if isinstance(column, str) and column.lower() == name]
    return found[0] if len(found) == 1 else name


def with_found_roles(formula: Any, frame: pd.DataFrame, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A model's arguments, with such a column for each role that they leave out.

    Product and price may be absent, so a column that could not play the role is left alone.
    """
    found = {role: in_any_case(role, frame) for role in DEFAULT_ROLES if role not in arguments}
    found = {role: name for role, name in found.items() if name != role}
    if "price" in found:
        names_another = re.search(r"\bprice\b", str(formula))  # as in a simulation, which writes that column
        if names_another or not pd.api.types.is_numeric_dtype(frame[found["price"]].dtype):
            del found["price"]
    if "product" in found:
        market = found.get("market", arguments.get("market", "market"))
        if not _tells_rows_apart(frame, [*as_list(market), *as_list(arguments.get("group")), found["product"]]):
            del found["product"]
    return found | dict(arguments)


def _tells_rows_apart(frame: pd.DataFrame, keys: list[Any]) -> bool:
    if not all(pd.api.types.is_hashable(key) and key in frame for key in keys):
        return False
    return bool(frame[keys].notna().all(axis=None)) and not frame.duplicated(keys).any()
