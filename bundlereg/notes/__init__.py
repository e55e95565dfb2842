"""Warnings as data, the remarks under a summary, and the checks that give them."""

from bundlereg.notes.checks import Check, Finding, NotMade, Stage, Verdict, check
from bundlereg.notes.filters import as_errors, held_back, library_warnings, silenced
from bundlereg.notes.notes import Note, Notes
from bundlereg.notes.remedy import Remedy

__all__ = [
    "Check",
    "Finding",
    "NotMade",
    "Note",
    "Notes",
    "Remedy",
    "Stage",
    "Verdict",
    "as_errors",
    "check",
    "held_back",
    "library_warnings",
    "silenced",
]
