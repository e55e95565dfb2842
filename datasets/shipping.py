"""Writes a data set into the package, byte for byte the same on every run."""

from pathlib import Path

import pandas as pd

FILES = Path(__file__).parent.parent / "bundlereg" / "datasets" / "files"


def ship(name: str, frame: pd.DataFrame) -> None:
    path = FILES / f"{name}.csv.gz"
    frame.to_csv(path, index=False, lineterminator="\n", compression={"method": "gzip", "mtime": 0})
    print(f"{name}: {len(frame):,} rows, {path.stat().st_size:,} bytes")


def short(name: str) -> str:
    """PyBLP's instruments as `z0`, `z1`, ... for demand and `v0`, `v1`, ... for supply."""
    return name.replace("demand_instruments", "z").replace("supply_instruments", "v")
