"""Samples up to a paper's own number, within a budget of processor time."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

import bundlereg as br


def arguments(tables: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("table", nargs="?", choices=tables, help="default: all")
    parser.add_argument("--minutes", type=float, default=30, help="of one core, for each table")
    return parser.parse_args()


def samples(
    trial: Callable[..., Any], rows: Sequence[tuple], most: int, minutes: float
) -> Iterator[tuple[tuple, pd.DataFrame]]:
    """Each row with its `trial(*row, seed)` for seeds from zero. A row takes an equal part of the time that is left."""
    warnings.simplefilter("ignore", br.BundleRegWarning)
    end = time.process_time() + 60 * minutes
    for place, row in enumerate(rows):
        now, found = time.process_time(), []
        while len(found) < 2 or (len(found) < most and time.process_time() < now + (end - now) / (len(rows) - place)):
            found.append(trial(*row, len(found)))
        yield row, pd.DataFrame(found)


def line(*cells: Any) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
