"""Reading a figure back: what it contains, and what a journal would return it for."""

from itertools import combinations
from unittest import mock

import numpy as np
from helpers import doubts_ignored, small, solved
from matplotlib.collections import PathCollection
from matplotlib.text import Text

PAGE_MM, SMALLEST_POINTS = 180, 6


def with_dying_type():
    """A solved course whose type `c` is gone at the second time point."""
    adata = small((0, 1))
    adata.obsm["X_pca"][adata.obs["kind"] == "c"] *= 3
    with doubts_ignored():
        return solved(adata[(adata.obs["time"] == 0) | (adata.obs["kind"] != "c")].copy())


def drawn(ax, gid):
    (collection,) = (c for c in ax.collections if c.get_gid() == gid)
    return collection


def points(ax):
    return np.vstack([c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)])


def named(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def notes(ax):
    """What is written beneath a figure, on one line."""
    return " ".join(ax.figure.get_supxlabel().split())


def texts(ax):
    """The texts of an axes' whole figure."""
    return [text.get_text() for text in drawn_texts(ax.figure)]


def drawn_texts(figure):
    """Draw a figure, and give each text that is on it with its box. Ticks beyond the limits exist but are not drawn."""
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            boxes[text] = Text.get_window_extent(text, renderer)

    with mock.patch.object(Text, "draw", record):
        figure.canvas.draw()
    return boxes


def faults(figure):
    """List whatever is too wide, too small, cut off or overlapping."""
    boxes, frame, found = drawn_texts(figure), figure.bbox.padded(0.5), []
    if 25.4 * figure.get_figwidth() > PAGE_MM:
        found.append(f"{25.4 * figure.get_figwidth():.0f} mm wide")
    for text, box in boxes.items():
        scale = 0.7 if text.get_parse_math() and "^" in text.get_text() else 1  # of an exponent
        if scale * text.get_fontsize() < SMALLEST_POINTS:
            found.append(f"{text.get_text()!r} is too small")
        if not all(frame.contains(*corner) for corner in box.corners()):
            found.append(f"{text.get_text()!r} is cut off")
    for (first, box), (second, other) in combinations(boxes.items(), 2):
        if box.fully_overlaps(other):
            found.append(f"{first.get_text()!r} overlaps {second.get_text()!r}")
    return found
