"""The axes of one plot, with text that is never clipped and never collides."""

from collections.abc import Sequence
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from bundlereg.errors import DataError
from bundlereg.report.figure import parts, text
from bundlereg.report.figure.layout import Fitter

#: The most inches that a new figure adds for names. Longer ones are wrapped or shortened.
_MOST_INCHES_FOR_NAMES = 3.5
#: The width of a colour bar, and its distance from the axes.
_BAR_INCHES = 0.1
#: The points that a colour bar takes with its numbers and label, roughly.
_COLOUR_BAR = 50.0


class Plot:
    """A plot draws its data on `plot.ax`, gives every text to these methods unescaped, and returns `plot.finish()`.

    Without `ax` it gets a new figure, whose `width` and `height` are in inches.
    """

    def __init__(self, ax: Any, *, xlabel: str, ylabel: str = "", width: float = 6.4, height: float = 4.0) -> None:
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        if not isinstance(ax, Axes):
            raise DataError(f"`ax` takes one matplotlib axes, such as `axes[0]`, not this {type(ax).__name__}.")
        ax.spines[["top", "right"]].set_visible(False)
        self.ax = ax
        self._x = parts.Caption(ax.xaxis, xlabel)
        self._y = parts.Caption(ax.yaxis, ylabel)
        self._rankings: list[parts.Ranking] = []
        self._names: list[parts.Names] = []
        self._scales = [parts.Scale(ax.xaxis), parts.Scale(ax.yaxis)]
        self._captions = [self._x, self._y]
        self._others: list[parts.Annotations | parts.Legend] = []

    def rows(self, names: Sequence[Any], *, first_of: int | None = None) -> None:
        """Name the positions 0, 1, 2, ... on the y axis, from the top.

        If they are the most important of `first_of` rows, small axes show fewer of them rather than fewer names.
        """
        self.ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
        if first_of:
            self._rankings.append(parts.Ranking(self.ax, len(names), first_of, self._y))
        self._names.append(parts.Names(self.ax.yaxis, names, self._y))

    def columns(self, names: Sequence[Any]) -> None:
        """Name the positions 0, 1, 2, ... on the x axis."""
        self.ax.set_xlim(-0.5, len(names) - 0.5)
        self._names.append(parts.Names(self.ax.xaxis, names, self._x))

    def legend(self, entries: dict[Any, Any]) -> None:
        """`entries` maps each label to what was drawn for it."""
        self._others.append(parts.Legend(self.ax, entries))

    def annotations(self, texts: Sequence[Any], *, essential: bool = False, widen: bool = False) -> None:
        """Look after what `ax.text` or `ax.bar_label` returned, as `parts.Annotations` describes."""
        self._others.append(parts.Annotations(self.ax, texts, essential=essential, widen=widen))

    def colour_bar(self, image: Any, label: str) -> Any:
        """A colour bar beside the rows. As an inset it moves with the axes, and leaves the user's grid as it is."""
        ax = self.ax
        inches_from_right_edge = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)
        beside = blended_transform_factory(inches_from_right_edge, ax.transAxes)
        bar = ax.figure.colorbar(image, cax=ax.inset_axes((_BAR_INCHES, 0, _BAR_INCHES, 1), transform=beside))
        bar.ax.tick_params(labelsize="small")
        self._scales.append(parts.Scale(bar.ax.yaxis))
        self._captions.append(parts.Caption(bar.ax.yaxis, label))
        for names in self._names:
            if names.axis is self.ax.yaxis:
                names.reserved = _COLOUR_BAR
        return bar

    def finish(self) -> Any:
        """The axes, whose text is fitted now and again whenever their figure is drawn."""
        Fitter.of(self.ax).plots[self.ax] = self
        self.fit()
        return self.ax

    def fit(self) -> None:
        for part in (*self._rankings, *self._names, *self._scales, *self._captions, *self._others):
            part.fit()


def inches_for(names: Sequence[Any]) -> float:
    """The width that a new figure should add for these names."""
    longest = sorted(map(text.as_text, names), key=len)[-10:]  # the widest is among them, or nearly
    points = text.width(longest, FontProperties(size=rcParams["ytick.labelsize"]))
    return min(points / parts.POINTS_PER_INCH, _MOST_INCHES_FOR_NAMES)
