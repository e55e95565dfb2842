"""The kinds of text on a plot. Each has a method `fit`, which suits it to the present size of its axes.

Lengths are in points. A part leaves alone what the user has since replaced, such as a label or the ticks.
"""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy

from bundlereg.report.figure import text
from bundlereg.report.figure.shorten import shortened

POINTS_PER_INCH = 72
#: The smallest type that can be read in print. Text that would need less is thinned or left out.
SMALLEST_TYPE = 7.0
#: The type to which a label falls before it is wrapped or cut.
_SMALL_TYPE = 8.0
#: The height of a line over the size of its type, with a little space between lines.
LINE_HEIGHT = 1.25
#: The least space between two labels side by side.
_GAP = 4.0
#: Names may take this much of their subplot's width or height, so that most of it is left to the data.
_SHARE_FOR_NAMES = 0.4
#: The numbers at the ends of bars may take this much of the axes' width, on each side.
_SHARE_FOR_NUMBERS = 0.3
#: The rows that even the smallest axes show of a ranking: two merging firms, say.
_FEWEST_ROWS = 2
#: The longest name within an axis label, in characters.
_LONGEST_WORD = 30


def in_points(ax: Any, pixels: float) -> float:
    return pixels * POINTS_PER_INCH / ax.figure.dpi


def axis_length(axis: Any) -> float:
    box = axis.axes.bbox
    return in_points(axis.axes, box.width if axis.axis_name == "x" else box.height)


def subplot_size(ax: Any) -> tuple[float, float]:
    """The width and height of the part of the figure that is there for these axes and their labels."""
    cell = ax.get_subplotspec()
    if cell is None:
        return axis_length(ax.xaxis), axis_length(ax.yaxis)
    outer = cell.get_topmost_subplotspec()  # the same cell, unless it is in a grid within a grid
    widths = outer.get_gridspec().get_width_ratios()
    heights = outer.get_gridspec().get_height_ratios()
    across = sum(widths[column] for column in outer.colspan) / sum(widths)
    down = sum(heights[row] for row in outer.rowspan) / sum(heights)
    across *= cell.get_position(ax.figure).width / outer.get_position(ax.figure).width
    down *= cell.get_position(ax.figure).height / outer.get_position(ax.figure).height
    return in_points(ax, across * ax.figure.bbox.width), in_points(ax, down * ax.figure.bbox.height)


class Caption:
    """The label of an axis. If it is longer than the axis, it is set in smaller type and wrapped."""

    def __init__(self, axis: Any, words: str) -> None:
        self.axis = axis
        self.words = words
        #: Said in brackets after the words.
        self.notes: dict[str, str] = {}
        #: A plot with no words for this axis keeps any that the user gave it.
        self._written = axis.label.get_text() if words else ""
        self._size = self._largest = axis.label.get_size()

    def fit(self) -> None:
        label = self.axis.label
        if label.get_text() != self._written:
            return
        note = ", ".join(filter(None, self.notes.values()))
        words = f"{self.words} ({note})" if self.words and note else self.words or note.capitalize()
        if not words and not self._written:
            return
        words = " ".join(shortened([word], _LONGEST_WORD)[0] for word in words.split())
        tex = text.uses_tex([words]) and label.get_usetex()
        room = axis_length(self.axis)
        if label.get_size() == self._size:  # or else the user has chosen one
            label.set_size(self._largest)
            if text.width([words], label.get_fontproperties()) > room:
                label.set_size(min(self._largest, _SMALL_TYPE))
            self._size = label.get_size()
        self._written = text.escaped(text.wrapped(words, room, label.get_fontproperties()), tex)
        label.set(text=self._written, usetex=tex)


class Names:
    """Names from the data as the ticks 0, 1, 2, ... of an axis.

    Where they are crowded their type shrinks, and then only one in so many is shown, as the `caption` says. Names
    under the axes are turned upright if they do not fit side by side.
    """

    def __init__(self, axis: Any, names: Sequence[Any], caption: Caption) -> None:
        self.axis = axis
        self.names = [text.as_text(name) for name in names]
        self.caption = caption
        #: The part of the subplot that a colour bar has taken.
        self.reserved = 0.0
        self._labels = dict(enumerate(self.names))
        self._locator = FixedLocator(range(len(names)))
        self._formatter = FuncFormatter(self._label)
        axis.set_major_locator(self._locator)
        axis.set_major_formatter(self._formatter)
        axis.set_minor_locator(FixedLocator([]))
        self._tex = text.uses_tex(self.names)
        self._size = self._largest = self._font().get_size()
        self._smallest = min(SMALLEST_TYPE, self._largest)
        self._rotation = 0

    def _label(self, position: float, _: Any = None) -> str:
        return self._labels.get(round(position), "")

    def _font(self) -> Any:
        return self.axis.majorTicks[0].label1.get_fontproperties().copy()

    def fit(self) -> None:
        if self.axis.get_major_formatter() is not self._formatter or not self.names:
            self.caption.notes.pop("labels", None)
            return
        font = self._font()
        if font.get_size() != self._size:  # the user has chosen a size
            self._smallest = self._largest = font.get_size()
        low, high = self.axis.get_view_interval()
        spacing = axis_length(self.axis) / abs(high - low)
        self._size = min(self._largest, max(self._smallest, _half_points(spacing / LINE_HEIGHT)))
        font.set_size(self._size)
        step = math.ceil(LINE_HEIGHT * self._size / spacing)

        is_below = self.axis.axis_name == "x"
        labels = self._side_by_side(spacing, font) if is_below and step == 1 else None
        rotation = 90 if is_below and labels is None else 0
        if labels is None:
            labels = self._stacked(spacing, step, font)
        self._size = font.get_size()

        self._labels = {position: text.escaped(label, self._tex) for position, label in enumerate(labels)}
        self._locator.locs = FixedLocator(range(0, len(labels), step)).locs
        self.caption.notes["labels"] = f"one in {step} is labelled" if step > 1 else ""
        for axis in self._sharing():
            axis.set_tick_params(labelsize=self._size)
            if rotation != self._rotation:
                axis.set_tick_params(labelrotation=rotation)
            for tick in axis.majorTicks:  # further ticks copy the first
                tick.label1.set_usetex(self._tex)
        self._rotation = rotation

    def _sharing(self) -> list[Any]:
        """This axis and those that share it, any of which may be the one that shows the names."""
        ax = self.axis.axes
        if self.axis is ax.xaxis:
            return [other.xaxis for other in ax.get_shared_x_axes().get_siblings(ax)]
        return [other.yaxis for other in ax.get_shared_y_axes().get_siblings(ax)]

    def _side_by_side(self, spacing: float, font: Any) -> list[str] | None:
        """The labels if they can stand side by side, and say as much as they would upright."""
        labels = text.fitted(self.names, 1, spacing - _GAP, 2, font)
        is_whole = text.are_whole(labels, self.names)
        if text.width(labels, font) <= spacing - _GAP and (is_whole or spacing - _GAP >= self._room()):
            return labels
        return None

    def _stacked(self, spacing: float, step: int, font: Any) -> list[str]:
        """The labels at right angles to the axis. Type shrinks in `font` before a name is cut."""
        room = self._room()
        while True:
            lines = 2 if spacing >= (2 * LINE_HEIGHT + 0.25) * font.get_size() else 1
            labels = text.fitted(self.names, step, room, lines, font)
            is_whole = text.are_whole(labels[::step], self.names[::step])
            if is_whole or font.get_size() - 1 < max(self._smallest, _SMALL_TYPE):
                return labels
            font.set_size(font.get_size() - 1)

    def _room(self) -> float:
        width, height = subplot_size(self.axis.axes)
        return _SHARE_FOR_NAMES * (min(width, height) if self.axis.axis_name == "x" else width - self.reserved)


class Ranking:
    """Rows that come in order of importance. Only the first stay in view, as many as can each have a name.

    They are the first of `total`, as the `caption` says.
    """

    def __init__(self, ax: Any, rows: int, total: int, caption: Caption) -> None:
        self.ax = ax
        self.rows = rows
        self.total = total
        self.caption = caption
        self._limits = ax.get_ylim()

    def fit(self) -> None:
        shown = self.rows
        if self.ax.get_ylim() == self._limits:
            fitting = int(axis_length(self.ax.yaxis) / (LINE_HEIGHT * _SMALL_TYPE))
            shown = min(self.rows, max(fitting, _FEWEST_ROWS))
            self._limits = self.ax.set_ylim(shown - 0.5, -0.5)
        self.caption.notes["rows"] = f"{shown} of {self.total:,}" if shown < self.total else ""


class Scale:
    """An axis of numbers. Matplotlib spaces them as if each had four digits, so longer ones need fewer ticks."""

    def __init__(self, axis: Any) -> None:
        self.axis = axis
        self._locator = axis.get_major_locator()
        self._pad = axis.labelpad

    def fit(self) -> None:
        if self.axis.get_major_locator() is not self._locator or not isinstance(self._locator, MaxNLocator):
            return
        for bins in range(len(self._shown()) - 1, 0, -1):
            if not self._is_crowded():
                break
            self._locator.set_params(nbins=bins, min_n_ticks=min(bins, 2))
        # A common factor, such as 1e-6, is written at the right end of the line that holds the axis label.
        factor = self.axis.get_offset_text()
        if self.axis.axis_name == "x" and self.axis.get_major_formatter().get_offset():
            self.axis.labelpad = max(self.axis.labelpad, self._pad + LINE_HEIGHT * factor.get_size())

    def _shown(self) -> list[str]:
        low, high = sorted(self.axis.get_view_interval())
        ticks = self._locator()
        labels = self.axis.get_major_formatter().format_ticks(ticks)
        return [label for tick, label in zip(ticks, labels) if low <= tick <= high]

    def _is_crowded(self) -> bool:
        font = self.axis.majorTicks[0].label1.get_fontproperties()
        low, high = self.axis.get_view_interval()
        ticks = self._locator()
        if len(self._shown()) < 2:
            return False
        spacing = axis_length(self.axis) * abs((ticks[1] - ticks[0]) / (high - low))
        if self.axis.axis_name == "y":
            return spacing < LINE_HEIGHT * font.get_size()
        digits = [label.removeprefix(r"$\mathdefault{").removesuffix("}$") for label in self._shown()]
        return spacing < text.width(digits, font) + font.get_size()


class Legend:
    """A legend under the axes, where it covers no data and no title, in as many columns as fit."""

    def __init__(self, ax: Any, entries: dict[Any, Any]) -> None:
        self.ax = ax
        self.handles = list(entries.values())
        self.names = [text.as_text(name) for name in entries]
        self._font = FontProperties(size="small")
        self._tex = text.uses_tex(self.names)
        self._legend = ax.get_legend()
        self._layout: tuple[list[str], int] | None = None

    def fit(self) -> None:
        ax = self.ax
        if ax.get_legend() is not self._legend:
            return
        key = 3.2 * self._font.get_size()  # an entry's handle and the space around it, as set below
        room = axis_length(ax.xaxis)
        labels = text.fitted(self.names, 1, max(room, subplot_size(ax)[0] / 2) - key, 2, self._font)
        entries = [text.width([label], self._font) + key for label in labels]
        columns = len(labels) if sum(entries) <= room else max(1, int(room // max(entries)))
        if (labels, columns) != self._layout:
            self._layout = (labels, columns)
            self._legend = ax.legend(
                self.handles,
                ["entry"] * len(labels),  # matplotlib would drop a label that starts with an underscore
                ncols=columns,
                prop=self._font,
                frameon=False,
                handlelength=1.4,
                handletextpad=0.6,
                columnspacing=1.2,
                borderpad=0,
                borderaxespad=0,
            )
            for shown, label in zip(self._legend.get_texts(), labels):
                shown.set(text=text.escaped(label, self._tex), usetex=self._tex)
        below = ax.xaxis.get_tightbbox()
        depth = in_points(ax, ax.bbox.y0 - below.y0) if below else 0
        under_axis = offset_copy(ax.transAxes, ax.figure, y=-max(depth, 0) - _GAP, units="points")
        is_wide = max(entries) > room  # it then reaches to the left, where the ticks have room
        self._legend.set_loc("upper right" if is_wide else "upper center")
        self._legend.set_bbox_to_anchor((1 if is_wide else 0.5, 0), under_axis)


class Annotations:
    """Texts within the axes. They shrink until all are inside and apart. If they cannot be, they are left out.

    Those that are `essential` are left out only where they would cover one another.
    With `widen`, the x axis gets the margins that they need, as at the ends of bars.
    """

    def __init__(self, ax: Any, texts: Sequence[Any], *, essential: bool, widen: bool) -> None:
        self.ax = ax
        self.texts = [shown for shown in texts if shown.get_text()]
        self.essential = essential
        self.widen = widen
        self._largest = max((shown.get_size() for shown in self.texts), default=SMALLEST_TYPE)
        for shown in self.texts:
            tex = text.uses_tex([shown.get_text()])
            shown.set(text=text.escaped(shown.get_text(), tex), usetex=tex, in_layout=False)

    def fit(self) -> None:
        texts = [shown for shown in self.texts if shown.axes is self.ax]
        for shown in texts:
            shown.set_visible(True)  # or it cannot be measured
            shown.set_visible(self.ax.bbox.containsy(shown.get_window_extent().intervaly.mean()))
        texts = [shown for shown in texts if shown.get_visible()]
        if not texts:
            return
        smallest = min(SMALLEST_TYPE, self._largest)
        for size in (self._largest, (self._largest + smallest) / 2, smallest):
            for shown in texts:
                shown.set(size=size, visible=True)
            if self.widen:
                self._make_margins(texts)
            clear = self._clear(texts)
            if len(clear) == len(texts):
                return
        for shown in texts:
            shown.set_visible(self.essential and shown in clear)
        if self.widen:
            self.ax.set_xmargin(0.05)

    def _make_margins(self, texts: list[Any]) -> None:
        needed = in_points(self.ax, max(shown.get_window_extent().width for shown in texts)) + 2 * _GAP
        share = min(needed / axis_length(self.ax.xaxis), _SHARE_FOR_NUMBERS)
        self.ax.set_xmargin(share / (1 - 2 * share))  # a margin is a share of the data's range, and there are two
        self.ax.get_xlim()  # applies it

    def _clear(self, texts: list[Any]) -> list[Any]:
        """The texts that lie within the axes and cover none before them."""
        pixels = 1 / in_points(self.ax, 1)
        clear = []
        boxes: list[Any] = []
        for shown in texts:
            box = shown.get_window_extent().padded(pixels * _GAP / 4, pixels * _GAP / 8)
            is_inside = self.ax.bbox.x0 <= box.x0 and box.x1 <= self.ax.bbox.x1
            if (is_inside or self.essential) and not box.count_overlaps(boxes):
                clear.append(shown)
                boxes.append(box)
        return clear


def _half_points(size: float) -> float:
    """Rounded down, so that a slight change in the layout does not change the type."""
    return math.floor(2 * size) / 2
