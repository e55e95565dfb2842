"""A record of stored format 1, brought to the present format."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from bundlereg.files.labels import keep_codes


def from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no codes on its notes, no verdicts, no fingerprint of the design, and no mark on a runaway."""
    options = stored["options"]
    estimate = stored["estimate"]
    notes: list[list[Any]] = [[text, category, None, None] for text, category in stored["notes"]]
    estimate_notes: list[list[Any]] = [[text, category, None, None] for text, category in stored["estimate_notes"]]
    # FIL's result made this check again whenever it was built.
    estimate_notes += [note for note in notes if note[0].startswith("The data reject the restrictions")]
    texts = [text for text, *_ in estimate_notes]
    # A parameter that ran away was stored as fixed, with a note that says so.
    ran_away = tuple(name for name in estimate["fixed"] if any(text.startswith(f"{name} runs to") for text in texts))
    arguments = stored["arguments"]
    if (arguments.get("supply") or "").lstrip().startswith("cost"):  # it weighed money and utility alike
        arguments = arguments | {"cost_unit": 1.0}
    if stored["class"] == "ZeroShareBounds":  # left out, `shrink` was false
        arguments = {"shrink": False} | arguments
    return stored | {
        "arguments": arguments,
        "settings": options,
        "search": {},
        "estimate": estimate | {"ran_away": ran_away},
        "checks": None,
        "design": None,
        "notes": notes,
        "estimate_notes": estimate_notes,
    }


def with_usual_codes(data: pd.DataFrame, names: list[str]) -> Iterator[pd.DataFrame]:
    """Format 1 lost the codes behind Stata's value labels. These are the data with codes from 1 up, and from 0 up."""
    for first in (1, 0):
        coded = data.copy()
        codes = {}
        for name in names:
            codes[name] = {label: code for code, label in enumerate(data[name].cat.categories, first)}
        keep_codes(coded, codes)
        yield coded
