"""Fits the plots of a figure each time that it is drawn, since only then are their sizes and neighbours known.

Matplotlib's layout engine makes room for the labels, where the figure has one. A figure from a plain `plt.subplots`
has none, and is given none: that would move the user's other axes, and disable `subplots_adjust`. There a plot's own
axes shrink until their labels are clear of the edges and of the neighbours.
"""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.transforms import Bbox

from bundlereg.report.figure.parts import POINTS_PER_INCH

#: The text depends on the room, and the room on the text. They mostly agree after two or three rounds.
_MOST_ROUNDS = 6
#: The space that shrunken axes leave around their labels, in points.
_PAD = 5.0
#: Axes keep this much of their width and of their height, even if the labels then do not fit.
_LEAST_SHARE = 0.2
#: A move of fewer pixels than this cannot be seen.
_UNSEEN = 0.5


class Fitter(Artist):
    """An artist that draws nothing. It comes first in its figure, after the layout engine and before any axes."""

    zorder = -math.inf

    def __init__(self) -> None:
        super().__init__()
        self.set_in_layout(False)
        #: The plot that was last drawn on each axes.
        self.plots: dict[Any, Any] = {}
        #: For the axes that were shrunk, their positions before and after.
        self._moved: dict[Any, tuple[Any, Any]] = {}

    @classmethod
    def of(cls, ax: Any) -> "Fitter":
        figure = ax.figure.figure  # the whole figure, if the axes are in a subfigure
        for artist in figure.artists:
            if isinstance(artist, cls):
                return artist
        return figure.add_artist(cls())

    def draw(self, renderer: Any) -> None:
        figure = self.figure
        if not np.allclose(figure.transFigure.transform_bbox(Bbox.unit()).extents, figure.bbox.extents):
            return  # savefig has drawn the figure once, and is now cropping it to `bbox_inches`
        engine = figure.get_layout_engine()
        in_reading_order = sorted(
            (ax for ax in self.plots if ax in _all_axes(figure) and ax.get_visible()),
            key=lambda ax: (-round(self._frame(ax).y1), self._frame(ax).x0),
        )
        self._move_back()
        for _ in range(_MOST_ROUNDS):
            before = [ax.bbox.extents for ax in in_reading_order]
            for ax in in_reading_order:
                self.plots[ax].fit()
            self._move_back()
            if engine is not None:
                engine.execute(figure)
            for number, ax in enumerate(in_reading_order):
                room = _room(ax, in_reading_order[number + 1 :], renderer)
                for _ in range(_MOST_ROUNDS):  # smaller axes may get other ticks, with longer numbers
                    if not self._shrink(ax, room, renderer):
                        break
            if np.allclose(before, [ax.bbox.extents for ax in in_reading_order], rtol=0, atol=_UNSEEN):
                break

    def _frame(self, ax: Any) -> Any:
        """Where the user or the engine put the axes, in pixels."""
        position = self._moved[ax][0] if ax in self._moved else ax.get_position(original=True)
        return position.transformed(ax.figure.transSubfigure)

    def _move_back(self) -> None:
        """Undo the shrinking, except of axes that have been placed anew since."""
        for ax, (before, after) in self._moved.items():
            if np.array_equal(ax.get_position(original=True).extents, after.extents):
                _place(ax, before)
        self._moved.clear()

    def _shrink(self, ax: Any, room: Any, renderer: Any) -> bool:
        """Move each side of the axes in by as much as its labels stand out of the `room`. Say if any moved."""
        frame = self._frame(ax)
        taken = ax.get_tightbbox(renderer, for_layout_only=True)
        now = _pixels(ax)
        pad = _PAD * ax.figure.dpi / POINTS_PER_INCH
        left, bottom = now.min + np.where(taken.min < room.min, room.min - taken.min + pad, 0)
        right, top = now.max - np.where(taken.max > room.max, taken.max - room.max + pad, 0)
        if right - left < _LEAST_SHARE * frame.width:
            left = now.x0
            right = now.x1
        if top - bottom < _LEAST_SHARE * frame.height:
            bottom = now.y0
            top = now.y1
        if np.allclose([left, bottom, right, top], now.extents, rtol=0, atol=_UNSEEN):
            return False
        # Axes that share a scale with these, and were in line with them, stay in line.
        for other in ax.get_shared_x_axes().get_siblings(ax):
            box = _pixels(other)
            if np.allclose(box.intervalx, now.intervalx):
                self._move(other, Bbox.from_extents(left, box.y0, right, box.y1))
        for other in ax.get_shared_y_axes().get_siblings(ax):
            box = _pixels(other)
            if np.allclose(box.intervaly, now.intervaly):
                self._move(other, Bbox.from_extents(box.x0, bottom, box.x1, top))
        return True

    def _move(self, ax: Any, box: Any) -> None:
        before = self._moved[ax][0] if ax in self._moved else ax.get_position(original=True)
        after = box.transformed(ax.figure.transSubfigure.inverted())
        _place(ax, after)
        self._moved[ax] = (before, after)


def _all_axes(figure: Any) -> list[Any]:
    """With the insets, which the figure does not list."""
    return [*figure.axes, *(inset for ax in figure.axes for inset in ax.child_axes)]


def _pixels(ax: Any) -> Any:
    return ax.get_position(original=True).transformed(ax.figure.transSubfigure)


def _place(ax: Any, position: Any) -> None:
    in_layout = ax.get_in_layout()
    ax.set_position(position)
    ax.set_in_layout(in_layout)  # `set_position` would hide the axes from a later layout engine


def _room(ax: Any, later: list[Any], renderer: Any) -> Any:
    """The box that the axes and their labels may fill: up to the figure's edges and whatever stands beside them.

    The labels of the `later` axes do not count, since those will make way in their turn.
    """
    figure = ax.figure
    others = [other for other in figure.axes if other is not ax and other.get_visible() and other.figure is figure]
    neighbours = [
        (_pixels(other), _pixels(other) if other in later else other.get_tightbbox(renderer, for_layout_only=True))
        for other in others
    ]
    for artist in (*figure.texts, *figure.legends):
        if artist.get_visible():
            neighbours.append((artist.get_window_extent(renderer),) * 2)

    own = _pixels(ax)
    left, bottom, right, top = figure.bbox.extents
    for frame, taken in neighbours:
        is_level = frame.y0 < own.y1 and own.y0 < frame.y1
        is_in_column = frame.x0 < own.x1 and own.x0 < frame.x1
        if is_level and frame.x1 <= own.x0:
            left = max(left, taken.x1)
        elif is_level and frame.x0 >= own.x1:
            right = min(right, taken.x0)
        elif is_in_column and frame.y1 <= own.y0:
            bottom = max(bottom, taken.y1)
        elif is_in_column and frame.y0 >= own.y1:
            top = min(top, taken.y0)
    return Bbox.from_extents(left, bottom, right, top).padded(-_UNSEEN)
