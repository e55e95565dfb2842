"""Per-product arguments: a number, a column name, or a series on the data's index."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.columns import as_list, simplified
from bundlereg.data.table import Table
from bundlereg.errors import DataError, counted, plain, unknown
from bundlereg.notes import Notes


def per_row(value: Any, table: Table, argument: str) -> pd.Series:
    """The argument's value for each row of the table, by position. Rows that a series leaves out are missing."""
    if isinstance(value, str):
        return table.columns[value]
    if value is None or isinstance(value, int | float | np.number | np.bool_):
        return pd.Series(np.full(len(table), np.nan if value is None else value))
    if isinstance(value, dict):
        value = pd.Series(value)
        _report_ambiguous_keys(value.index, table, argument)
    if isinstance(value, pd.Series) and _keyed_by_columns(value.index, table):
        keys = [table.columns[name] for name in value.index.names]
        key_of_row = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else keys[0]
        return simplified(value.reindex(key_of_row).reset_index(drop=True))
    whole = table.source_index
    if not isinstance(value, pd.Series):
        if np.ndim(value) != 1 or len(value) != len(whole):
            raise DataError(
                f"`{argument}` must be a number, a column name, or one value for each of the {len(whole):,} rows."
            )
        value = pd.Series(np.asarray(value), whole)
    if value.index.equals(whole):
        value = value.iloc[table.source_rows]
    elif not value.index.equals(table.index):
        if not (whole.is_unique and value.index.is_unique):
            raise DataError(
                f"`{argument}` cannot be matched to the rows, because an index repeats labels. Pass a column name, "
                "or a series in exactly the data's order."
            )
        if (stray := ~value.index.isin(whole)).any():
            raise DataError(
                f"`{argument}` has {counted(stray.sum(), 'label')} that the data's index lacks (first: "
                f"{plain(value.index[stray][0])!r}). Build it from the same frame, or pass a column name."
            )
        value = value.reindex(table.index)
    return simplified(value.reset_index(drop=True))


def numbers(value: Any, table: Table, argument: str, required: Mask | None = None) -> Floats:
    """A numeric per-product argument. It may be missing, except in the `required` rows."""
    values = table.columns.with_codes(value) if isinstance(value, str) else per_row(value, table, argument)
    if not pd.api.types.is_numeric_dtype(values.dtype) and values.notna().any():
        raise DataError(f"`{argument}` must hold numbers, not {plain(values.dropna().iloc[0])!r}.")
    result = np.array(values, float)
    bad = np.isinf(result)
    if required is not None:
        bad |= np.isnan(result) & required
    if bad.any():
        raise DataError(
            f"`{argument}` is missing or infinite in {table.columns.where(bad)}. Give every row a value, "
            "with 0 where it does not apply."
        )
    return result


def flags(value: Any, table: Table, argument: str, required: Mask) -> Mask:
    """A true/false per-product argument."""
    values = numbers(value, table, argument, required)
    if not np.isin(values[required], (0, 1)).all():
        raise DataError(f"`{argument}` must be true or false for each row, as in `data['product'] == 'a'`.")
    return required & (values == 1)


def chosen_products(value: Any, table: Table, argument: str, required: Mask) -> Mask:
    """The rows that an argument picks: by true and false, or by the labels of products."""
    if not _lists_labels(value, table):
        return flags(value, table, argument, required)
    if not table.has_products:
        raise DataError(
            f"`{argument}` must be true or false for each of the {len(table.source_index):,} rows, or name such a "
            "column. To list products instead, name their column with `product=`."
        )
    products = table.products
    if isinstance(value, str) and value not in map(plain, products.labels):
        raise DataError(unknown("product or column", value, [*products.labels, *table.columns.names]))
    return required & np.isin(products.codes, products.locate(as_list(value), "product"))


def _lists_labels(value: Any, table: Table) -> bool:
    """Whether a value names products. A lone 0 or 1 does if it is a product's label, and is else false or true."""
    if isinstance(value, str):
        return value not in table.columns
    if isinstance(value, pd.Series | dict):
        return False
    if isinstance(value, Real) and not isinstance(value, bool) and value in (0, 1):
        return table.has_products and value in table.products.labels
    listed = as_list(value)
    if not all(np.isscalar(label) and not isinstance(label, bool | np.bool_) for label in listed):
        return False
    is_number_by_row = len(listed) == len(table.source_index) and not isinstance(listed[0], str)
    is_mask_of_wrong_length = set(listed) <= {0, 1} and len(set(listed)) < len(listed)
    return not (is_number_by_row or is_mask_of_wrong_length)


def fraction(value: Any, argument: str) -> float:
    """One number from 0 to 1."""
    if not isinstance(value, int | float | np.number) or not 0 <= value <= 1:
        raise DataError(f"`{argument}` must be one number from 0 to 1, not {plain(value)!r}.")
    return float(value)


def _keyed_by_columns(index: pd.Index, table: Table) -> bool:
    """Whether an index holds values of some columns, as one from `groupby("firm")` does, and not rows' labels."""
    named = all(name in table.columns for name in index.names)
    return named and index.is_unique and list(index.names) != list(table.source_index.names)


def _report_ambiguous_keys(keys: pd.Index, table: Table, argument: str) -> None:
    if not len(keys) or not table.index.is_unique or not keys.isin(table.index).all():
        return
    for name in (table.roles.firm, table.roles.product):
        if name not in table.columns or not keys.isin(table.columns[name]).all():
            continue
        if (table.columns[name].iloc[table.index.get_indexer(keys)] != keys).any():
            Notes().warn(
                "ambiguous-keys",
                f"The keys of `{argument}` were read as rows' index labels. If they are values of {name!r}, pass "
                f"`data[{name!r}].map(...)` instead; if not, pass a series.",
            )
            return
