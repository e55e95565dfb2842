"""What crossing from R adds to a fit. `from_r.R` times both sides in one process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from large_fits import panel
from measure import main, report

FOLDER = Path(__file__).parent


def table(regressors: int) -> pd.DataFrame:
    """The million rows of `large_fits`, with products and firms as text, and only so many exogenous regressors."""
    data = panel()[0].drop(columns=[f"x{k}" for k in range(regressors, 11)])
    return data.assign(product="p" + data["product"].astype(str), firm="f" + (data["product"] % 20).astype(str))


def crossing() -> None:
    with tempfile.TemporaryDirectory() as library:
        subprocess.run(["R", "CMD", "INSTALL", "-l", library, FOLDER.parent / "r"], check=True, capture_output=True)
        settings = os.environ | {"RETICULATE_PYTHON": sys.executable}
        command = ["Rscript", str(FOLDER / "from_r.R"), library, str(FOLDER)]
        lines = subprocess.run(command, check=True, env=settings, stdout=subprocess.PIPE, text=True).stdout
    for line in lines.splitlines():
        regressors, in_r, in_python = map(float, line.split())
        name = f"Logit from R over Python, a million rows, {regressors + 1:g} regressors"
        report(name, in_r / in_python, most=1.5, detail=f"{in_r:.2f} s against {in_python:.2f} s of processor time")


if __name__ == "__main__":
    main(crossing)
