"""A fit and its counterfactual on standard output. Text and LaTeX are rounded; CSV and JSON keep every digit."""

import io
import json
import math
import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from bundlereg.cli.advice import reworded
from bundlereg.report.summary import Summary, spreadsheet_text
from bundlereg.results.counterfactual import INHERITED, Counterfactual
from bundlereg.results.results import Results


def write(res: Results, after: Counterfactual | None, form: str = "text", table: str | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # text is for the console, and the others are for files
        sys.stdout.reconfigure(encoding=None if form == "text" else "utf-8", errors="replace")
    if form in ("text", "latex"):
        summaries = [res.summary()] if after is None else [res.summary(), _beneath(res, after)]
        summaries = [replace(summary, notes=list(map(reworded, summary.notes))) for summary in summaries]
        print(*(summary.as_text() if form == "text" else summary.as_latex() for summary in summaries), sep="\n\n")
        return
    tables = {"params": res.tidy()}
    notes = [*res.notes]
    if after is not None:
        tables["effects"] = after.effects.rename_axis(["measure", "firms"]).reset_index()
        tables |= {"products": after.products, "markets": after.markets.reset_index()}
        notes += [note for note in after.notes if note.removeprefix(INHERITED) not in res.notes]
    if form == "json":
        document: dict[str, Any] = {"fit": _records(res.glance())[0]}
        document |= {name: _records(frame) for name, frame in tables.items()}
        document["notes"] = [reworded(note) for note in notes]
        document["warnings"] = [
            {"code": note.code, "category": note.category.__name__, "note": reworded(note)}
            for note in notes
            if note.category is not None
        ]
        print(json.dumps(document, indent=1, default=str, allow_nan=False))
        return
    default = "params" if after is None else "effects"
    frame = tables[table or default].rename(columns=_cell).map(_cell)
    frame.to_csv(sys.stdout, index=False, lineterminator="\n")
    for note in notes:
        print(f"bundlereg: note: {reworded(note)}", file=sys.stderr)


def show_warning(message: object) -> None:
    print(f"bundlereg: warning: {reworded(str(message))}", file=sys.stderr)


def _beneath(res: Results, after: Counterfactual) -> Summary:
    """The counterfactual's summary, which refers to the fit's warnings and does not repeat them."""
    summary = after.summary()
    references = {
        INHERITED + note: f"{INHERITED}see its note [{place}] above." for place, note in enumerate(res.notes, 1)
    }
    return replace(summary, notes=[references.get(note, note) for note in summary.notes])


def _cell(value: Any) -> Any:
    return spreadsheet_text(value) if isinstance(value, str) else value


def _records(frame: pd.DataFrame) -> list[dict[Hashable, Any]]:
    """JSON has no number that is not finite, so those become null."""
    return [
        {name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in row.items()}
        for row in frame.to_dict("records")
    ]
