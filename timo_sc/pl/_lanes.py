"""A lane for each cell type, along which time runs: the frame of the flow and of the lineage."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from timo_sc._tables.subset import Subset

from ._canvas import Canvas
from ._style import ink
from ._text import SMALL_SIZE, TICK_SIZE, height_of, time_text, width_of, wrapped

#: A smooth step from 0 to 1: its x and its y.
ALONG = np.linspace(0, 1, 24)
S_CURVE = ALONG**2 * (3 - 2 * ALONG)


class Lanes:
    """The types of a table of `get.lineage`, in the order of a tree.

    `counts` and `shares` are of each lane (rows) at each time point, and 0 where it is not drawn: a chosen type is
    drawn wherever it has cells, and any other at the ends of its edges. Edge i leads from the lane `sources[i]` at
    the time point `starts[i]` to the lane `targets[i]`.
    """

    def __init__(self, edges: pd.DataFrame, subset: Subset) -> None:
        names, self.times = subset.counts.index, subset.times
        self.starts = pd.Index(self.times).get_indexer(edges["source_time"])
        sources, targets = names.get_indexer(edges["source"]), names.get_indexer(edges["target"])
        drawn = np.tile(names.isin(subset.chosen)[:, None], len(self.times))
        drawn[sources, self.starts] = drawn[targets, self.starts + 1] = True
        shares = subset.shares.to_numpy() * drawn
        by_time = np.lexsort((-edges["share"].to_numpy(), self.starts))
        order = pd.Index(_tree_order(shares, sources[by_time], targets[by_time]))
        self.names, self.shares, self.counts = names[order], shares[order], (subset.counts.to_numpy() * drawn)[order]
        self.sources, self.targets = order.get_indexer(sources), order.get_indexer(targets)

    def canvas(self, ax: Axes | None, xlabel: str, room: np.ndarray, unit: float = 1) -> tuple[Canvas, np.ndarray]:
        """Make the frame, with `room` inches to draw each lane in, and `unit` inches to 1 on the y axis.

        A name stands at the end of its lane, or, if the type has dwindled by then, above its peak. Also gives the
        middle of each lane.
        """
        first, last = np.flatnonzero(self.counts.any(axis=0))[[0, -1]]
        texts = [wrapped(name, 60) for name in self.names]
        size = TICK_SIZE if len(texts) <= 40 and width_of(texts) < 2.5 else SMALL_SIZE  # to stay within a page
        lines = np.array([height_of(text, size) for text in texts])
        lasts = self.shares[:, last] >= self.shares.max(axis=1) / 20
        room = np.where(lasts, np.maximum(room, lines), room)
        bottoms = (room + ~lasts * lines).cumsum()
        y = (bottoms - room / 2) / unit
        width = max(3.4, 0.7 * (last - first)) + width_of(texts, size) + 0.3
        canvas = Canvas(ax, 1, (width, bottoms[-1] + 1 + width_of(map(time_text, self.times))))
        (ax,) = canvas.axes
        margin = 0.15 + 0.015 * (last - first)
        ax.set(xlim=(first - margin, last + margin), ylim=(bottoms[-1] / unit, 0), yticks=[], xlabel=xlabel)
        ax.spines[["left", "bottom"]].set_visible(False)
        canvas.category_ticks(ax, self.times[first : last + 1], range(first, last + 1))
        born, ends = (self.counts > 0).argmax(axis=1), len(self.times) - 1 - (self.counts[:, ::-1] > 0).argmax(axis=1)
        ax.hlines(y, born, ends, colors=ink(0.13), linewidth=0.5, zorder=0)  # ties stray cells to their name
        style: dict[str, Any] = {"size": size, "zorder": 5, "annotation_clip": False}
        veil = {"facecolor": ink(0), "alpha": 0.75, "linewidth": 0, "pad": 0.3}
        for lane, (text, peak) in enumerate(zip(texts, self.shares.argmax(axis=1), strict=True)):
            if lasts[lane]:
                ax.annotate(text, (last + margin, y[lane]), va="center", **style)
            else:
                x, align = (peak - margin / 2, "left") if peak == first else (peak, "center")
                ax.annotate(text, (x, y[lane] - room[lane] / unit / 2), ha=align, va="bottom", bbox=veil, **style)
        return canvas, y


def _tree_order(shares: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> list[int]:
    """Put each type beside its first parent. Later children lie nearer, so that no branch crosses an older one."""
    # A type is born when it has a tenth of its peak, so not with a stray cell. Of twins the larger is the older.
    peaks = shares.max(axis=1)
    oldest_first = np.lexsort((-peaks, (shares >= peaks[:, None] / 10).argmax(axis=1)))
    rank = oldest_first.argsort()
    forward = rank[sources] < rank[targets]  # a parent is older, so there is no cycle
    parent = dict(zip(targets[forward][::-1], sources[forward][::-1], strict=True))
    branches: dict[int, list[list[int]]] = defaultdict(list)
    for lane in oldest_first[peaks[oldest_first] > 0][::-1].tolist():
        above: list[int] = []
        below: list[int] = []
        for branch in branches[lane]:
            above, below = (branch + above, below) if len(above) <= len(below) else (above, below + branch)
        branches[parent.get(lane, -1)].append([*above, lane, *below])
    return [lane for tree in branches[-1][::-1] for lane in tree]
