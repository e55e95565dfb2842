"""A table as rows of text, and what its forms need to know of a cell."""

import re
from typing import Any

import pandas as pd

from bundlereg.errors import plain

#: The header, and then the body. Each row starts with its label.
Cells = list[list[str]]

NUMBER = r"[-+]?[\d.,]+(e[-+]\d+)?"


def cells_of(table: pd.DataFrame) -> Cells:
    header = [str(table.index.name or ""), *map(title_of, table.columns)]
    return [header, *([title_of(label), *row] for label, row in zip(table.index, table.to_numpy().tolist()))]


def title_of(label: Any) -> str:
    """A row's or a column's label as a user would write it. The parts of a label of several levels get commas."""
    return ", ".join(map(title_of, label)) if isinstance(label, tuple) else str(plain(label))


def tail(cell: str) -> str:
    """What follows a number's last digit: stars or a bracket."""
    match = re.fullmatch(rf"\(?{NUMBER}(?P<tail>\)|\*+)", cell)
    return match["tail"] if match else ""


def padded(cells: Cells, space: str = " ") -> Cells:
    """Cells with space on their right, so that a column's last digits line up under the end of its heading."""
    columns = [[row[0] for row in cells]]
    for column in list(zip(*cells))[1:]:
        most = max(len(tail(cell)) for cell in column)
        columns.append([cell + space * (most - len(tail(cell))) for cell in column])
    return [list(row) for row in zip(*columns)]


def aligned(cells: Cells) -> list[str]:
    """The lines of a table in a font of fixed width."""
    cells = padded(cells)
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = []
    for label, *figures in cells:
        right = "".join(cell.rjust(width + 2) for cell, width in zip(figures, widths[1:]))
        lines.append(label.ljust(widths[0]) + right)
    return lines


def with_rows_beneath(upper: pd.DataFrame, lower: pd.DataFrame) -> pd.DataFrame:
    """Each row of `upper`, and under it the same row of `lower` with no title, as errors stand under estimates."""
    lines = []
    titles = []
    for place, label in enumerate(upper.index):
        lines += [upper.iloc[place].tolist(), lower.iloc[place].tolist()]
        titles += [title_of(label), ""]
    return pd.DataFrame(lines, pd.Index(titles, name=upper.index.name), upper.columns, dtype=object)
