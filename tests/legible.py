"""Measures the text that a plain `savefig` really draws. Any plot's test can call `assert_legible`."""

import io
from itertools import combinations
from unittest.mock import patch

from matplotlib.text import Text


def drawn_texts(figure):
    """Each text of the saved picture, with its box in pixels."""
    drawn = {}
    draw = Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = Text.get_window_extent(text, renderer).frozen()

    figure.savefig(io.BytesIO(), format="raw")
    with patch.object(Text, "draw", record), patch.object(figure, "artists", []), figure._cm_set(layout_engine="none"):
        figure.draw_without_rendering()  # as it was left, with nothing fitted again
    return drawn


def faults(figure):
    """The texts that leave the figure, cover one another, or lie on the data without being an annotation."""
    boxes = {text: box.padded(-0.5) for text, box in drawn_texts(figure).items()}
    found = [
        f"{text.get_text()!r} is clipped"
        for text, box in boxes.items()
        if (box.min < figure.bbox.min).any() or (box.max > figure.bbox.max).any()
    ]
    for one, other in combinations(boxes, 2):
        if boxes[one].overlaps(boxes[other]):
            found.append(f"{one.get_text()!r} covers {other.get_text()!r}")
    annotations = {text for ax in figure.axes for text in ax.texts}
    insets = [inset for ax in figure.axes for inset in ax.child_axes]
    for ax in figure.axes + insets:
        for text, box in boxes.items():
            if text not in annotations and box.overlaps(ax.bbox):
                found.append(f"{text.get_text()!r} lies on the data")
    return found


def assert_legible(ax):
    found = faults(ax.figure.figure)
    assert not found, found
