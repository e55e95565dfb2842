"""Keeps the text of a plot legible, on axes of any size. A plot needs only `plot.Plot`."""

from bundlereg.require import require_extra

require_extra("matplotlib", "plot")
