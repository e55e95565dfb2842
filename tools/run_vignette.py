"""Run a vignette at its quick size, and save its cells with what each printed and drew.

Usage: python tools/run_vignette.py vignettes/NAME.py CELLS.json
"""

import base64
import contextlib
import io
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import jupytext
import matplotlib.pyplot as plt


class Recorder(io.StringIO):
    """Standard output, warnings and figures, in the order in which they came."""

    def __init__(self) -> None:
        super().__init__()
        self._outputs: list[tuple[str, str]] = []

    def show(self, *_: Any, **__: Any) -> None:
        self._end_text()
        for number in plt.get_fignums():
            png = io.BytesIO()
            plt.figure(number).savefig(png, format="png", dpi=130, bbox_inches="tight")
            self._outputs.append(("figure", base64.b64encode(png.getvalue()).decode()))
        plt.close("all")

    def warn(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        """Print a warning without its file and line, which belong to the machine that runs it."""
        self.write(f"{category.__name__}: {message}\n")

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
    plt.show, warnings.showwarning, sys.argv = recorder.show, recorder.warn, [str(script)]
    names = {"__name__": "__main__", "__file__": str(script)}
    cells = []
    for number, cell in enumerate(jupytext.read(script, fmt="py:percent").cells, 1):
        if cell.cell_type == "code":
            with contextlib.redirect_stdout(recorder):
                exec(compile(cell.source, f"<{script.name}, cell {number}>", "exec"), names)
        cells.append({"kind": cell.cell_type, "source": cell.source, "outputs": recorder.take()})
    return cells


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    target.write_text(json.dumps(run(source)), encoding="utf-8")
