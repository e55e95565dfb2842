"""Run a vignette at its quick size, or a page's Python blocks, and save its cells with what each printed and drew.

Usage: python tools/run_vignette.py SCRIPT_OR_PAGE CELLS.json
"""

import base64
import contextlib
import io
import json
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import jupytext
import matplotlib.pyplot as plt
import pandas as pd


class Recorder(io.StringIO):
    """Standard output, warnings and figures, in the order in which they came."""

    def __init__(self) -> None:
        super().__init__()
        self._outputs: list[tuple[str, str]] = []
        self._warned: set[str] = set()

    def show(self, *_: Any, **__: Any) -> None:
        self._end_text()
        for number in plt.get_fignums():
            png = io.BytesIO()
            plt.figure(number).savefig(png, format="png", dpi=130, bbox_inches="tight")
            self._outputs.append(("figure", base64.b64encode(png.getvalue()).decode()))
        plt.close("all")

    def warn(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        """Print a warning once, without its file and line, which belong to the machine that runs it."""
        if (text := f"{category.__name__}: {message}") not in self._warned:
            self._warned.add(text)
            self.write(textwrap.fill(text, 100, subsequent_indent="  ") + "\n")

    def take(self) -> list[tuple[str, str]]:
        """The outputs since the last call."""
        self._end_text()
        outputs, self._outputs = self._outputs, []
        return outputs

    def _end_text(self) -> None:
        if text := self.getvalue().strip("\n"):
            self._outputs.append(("text", text))
        self.seek(0)
        self.truncate()


def run(script: Path) -> list[dict[str, Any]]:
    """The script's cells, each with its kind, source and outputs."""
    recorder = Recorder()
    plt.switch_backend("Agg")
    pd.set_option("display.width", 115, "display.max_columns", 30)
    plt.show, warnings.showwarning, sys.argv = recorder.show, recorder.warn, [str(script)]
    names = {"__name__": "__main__", "__file__": str(script)}
    cells = []
    for number, (kind, source) in enumerate(split(script), 1):
        if kind == "code":
            with contextlib.redirect_stdout(recorder):
                exec(compile(source, f"<{script.name}, cell {number}>", "exec"), names)
            recorder.show()
        cells.append({"kind": kind, "source": source, "outputs": recorder.take()})
    return cells


def split(file: Path) -> list[tuple[str, str]]:
    if file.suffix == ".py":
        return [(cell.cell_type, cell.source) for cell in jupytext.read(file, fmt="py:percent").cells]
    parts = re.split(r"(?ms)^```python\n(.*?)^```$", file.read_text(encoding="utf-8"))
    return [("code" if k % 2 else "markdown", part) for k, part in enumerate(parts)]


if __name__ == "__main__":
    source, target = (Path(name).resolve() for name in sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for the files that examples write
        target.write_text(json.dumps(run(source)), encoding="utf-8")
