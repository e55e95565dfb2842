"""`panel` and `on_shelf` on five million rows and on a tenth of them, in processor time.

That leaves out the kernel's time for fresh memory, which varies tenfold between runs on a busy machine.
"""

import contextlib
import io
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from measure import allocated, main, report, resident_gb

import bundlereg as br

ROWS = 5_000_000
PRODUCTS = 250
WEEKS = 200


def receipts(lines: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table that they give has about as many rows as there are lines."""
    rng = np.random.default_rng(0)
    stores = lines // (PRODUCTS * WEEKS)
    count = lines // 2
    trips = {"trip": range(count), "store": rng.integers(stores, size=count), "week": rng.integers(WEEKS, size=count)}
    purchases = {
        "trip": rng.integers(count, size=lines),
        "product": rng.integers(PRODUCTS, size=lines),
        "quantity": rng.integers(1, 4, lines),
        "spend": rng.uniform(1, 5, lines),
    }
    return pd.DataFrame(purchases, copy=False), pd.DataFrame(trips, copy=False)


def movement(rows: int) -> pd.DataFrame:
    """The columns of Dominick's files, in random order, with a third of the rows unsold."""
    rng = np.random.default_rng(0)
    cell = rng.permutation(rows)
    sold = rng.random(rows) > 1 / 3
    columns = {"STORE": cell // (PRODUCTS * WEEKS), "UPC": cell // WEEKS % PRODUCTS, "WEEK": cell % WEEKS}
    columns |= {"MOVE": sold * rng.integers(1, 50, rows), "QTY": 1, "OK": 1}
    columns |= {"PRICE": sold * rng.uniform(1, 2, rows), "PROFIT": sold * rng.uniform(10, 40, rows)}
    return pd.DataFrame(columns, copy=False)


def processor_seconds(work: Callable[[Any], pd.DataFrame], data: Any) -> float:
    start = os.times().user
    work(data)
    return os.times().user - start


def scale(name: str, build: Callable[[int], Any], work: Callable[[Any], pd.DataFrame]) -> None:
    seconds = []
    peaks = []
    for rows in (ROWS // 10, ROWS):
        data = build(rows)
        with contextlib.redirect_stdout(io.StringIO()):
            seconds.append(min(processor_seconds(work, data) for _ in range(2)))
            peak = resident_gb()
            peaks.append(allocated(lambda data=data: work(data)))
    detail = f"{seconds[0]:.2f} s and {seconds[1]:.2f} s"
    report(f"{name}, ten times the rows: processor time", seconds[1] / seconds[0], most=12, detail=detail)
    report(f"{name}, ten times the rows: memory", peaks[1] / peaks[0], most=12)
    report(f"{name}, {ROWS:,} rows: peak GB", peak, most=2)


def shelf(data: pd.DataFrame) -> pd.DataFrame:
    fill = ["PRICE", "QTY", "PROFIT"]
    return br.on_shelf(data, outlet="STORE", period="WEEK", product="UPC", quantity="MOVE", fill=fill)


def panel() -> None:
    scale("panel", receipts, lambda tables: br.panel(*tables, market=["store", "week"]))


def on_shelf() -> None:
    scale("on_shelf", movement, shelf)


def only_sales() -> None:
    scale("on_shelf, adding the zeros", lambda rows: movement(rows * 3 // 2).query("MOVE > 0"), shelf)


if __name__ == "__main__":
    main(panel, on_shelf, only_sales)
