"""A last row of totals, which is left out before it can affect the type of any column."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.files.options import ReadOptions
from bundlereg.files.text.cells import tidy, typed
from bundlereg.files.text.numbers import NUMBER, in_ascii, value
from bundlereg.notes import Notes

_TOTAL = re.compile(
    r"((grand )?totals?|total g[eé]n[eé]ral|totale|totaal|sum|summe|gesamt(ergebnis|summe)?|insgesamt) ?:?", re.I
)


def total_label(cells: Iterable[Any]) -> int | None:
    """The place of the first cell that says `Total` or the like."""
    return next((at for at, cell in enumerate(cells) if isinstance(cell, str) and _TOTAL.fullmatch(tidy(cell))), None)


def table(columns: Mapping[str, Any], options: ReadOptions, sep: str | None, mark: str | None = None) -> pd.DataFrame:
    """The typed frame, less a last row of totals."""
    if _ends_in_total(columns, options, sep, mark):
        columns = {name: cells[:-1] for name, cells in columns.items()}
    frame = typed(columns, options, sep, mark)
    if options.dates and not any(dtype.kind == "M" for dtype in frame.dtypes):
        options.notes.warn(
            "unused-date-format", f"No column holds dates of the form dates={options.dates!r}. Check the format."
        )
    return frame


def _ends_in_total(columns: Mapping[str, Any], options: ReadOptions, sep: str | None, mark: str | None) -> bool:
    """Whether the last row is labelled as a total, and adds up a column or has its label among numbers or dates."""
    last = {name: cells[-1] for name, cells in columns.items()}
    place = total_label(last.values())
    if place is None:
        return False
    name = list(last)[place]
    if len(columns[name]) < 3:
        return False
    label = tidy(last[name])
    without_last = {key: cells[:-1] for key, cells in columns.items()}
    above = typed(without_last, replace(options, notes=Notes.quiet()), sep, mark)
    if (above[name] == label).any():
        return False
    if any(_adds_up(above[key], last[key]) for key in above.select_dtypes("number").columns):
        options.notes.warn("total-row-dropped", f"The last row, {label!r}, adds up the others and was left out.")
        return True
    if above[name].dtype.kind in "ifM" and above[name].notna().all():
        options.notes.warn(
            "total-row-dropped",
            f"The last row has {label!r} in column {name!r}, which holds no labels, and was left out.",
        )
        return True
    options.notes.warn(
        "possible-total-row", f"The last row is labelled {label!r}. If it is not a product, leave it out with `skip`."
    )
    return False


def _adds_up(column: pd.Series, cell: Any) -> bool:
    totals = [cell]
    if isinstance(cell, str):
        text = in_ascii(tidy(cell))
        totals = [value(text, mark) for mark in ".," if len(text) < 100 and NUMBER[mark].fullmatch(text)]
    return any(total and np.isclose(float(column.sum()), float(total), rtol=1e-6, atol=0) for total in totals)
