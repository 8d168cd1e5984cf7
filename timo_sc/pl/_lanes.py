"""A lane for each cell type, along which time runs. Names stand in the margin, where they cover nothing."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from timo_sc._store.subset import Subset

from ._canvas import PALE, Canvas
from ._text import LEADING, SMALL_SIZE, TICK_SIZE, n_lines, time_text, width_of, wrapped

_NAME_CHARACTERS = 60
_MANY = 40
#: A smooth step from 0 to 1: its x and its y.
ALONG = np.linspace(0, 1, 24)
S_CURVE = ALONG**2 * (3 - 2 * ALONG)


class Lanes:
    """The types of a lineage in the order of a tree, with inches of room for each.

    `edges` is a table of `get.lineage`. `present` marks the types (rows) that are drawn at each time point.
    """

    def __init__(self, edges: pd.DataFrame, subset: Subset) -> None:
        present, self.times = _present(edges, subset), subset.times
        self.names = present.index[_tree_order(edges, present, subset)]
        self.present = present.loc[self.names].to_numpy()
        self._texts = [wrapped(name, _NAME_CHARACTERS) for name in self.names]
        self._size = TICK_SIZE if len(self.names) <= _MANY and width_of(self._texts) < 2.5 else SMALL_SIZE
        self.heights = np.array([n_lines(text) for text in self._texts]) * LEADING * self._size / 72

    @property
    def centres(self) -> np.ndarray:
        """The middle of each lane, in inches from the top."""
        return np.asarray(self.heights.cumsum() - self.heights / 2)

    def widen(self, heights: Any) -> None:
        """Give the lanes at least these heights."""
        self.heights = np.maximum(self.heights, heights)

    def canvas(self, ax: Axes | None, xlabel: str, *, above: float = 0, unit: float = 1) -> Canvas:
        """Make the frame: time below, and each name at the end of its lane.

        `above` is the inches to leave for a legend, and `unit` the inches that make 1 on the y axis.
        """
        first, last = np.flatnonzero(self.present.any(axis=0))[[0, -1]]
        centres = self.centres / unit
        width = max(3.0, 0.8 * (last - first)) + width_of(self._texts, self._size) + 0.3
        canvas = Canvas(ax, 1, (width, self.heights.sum() + above + 0.45 + width_of(map(time_text, self.times))))
        (ax,) = canvas.axes
        margin = 0.12 + 0.015 * (last - first)
        ax.set(xlim=(first - margin, last + margin), ylim=(self.heights.sum() / unit, 0), yticks=[], xlabel=xlabel)
        ax.spines[["left", "bottom"]].set_visible(False)
        ends = len(self.times) - 1 - self.present[:, ::-1].argmax(axis=1)
        ax.hlines(centres, ends, last + margin, colors=PALE, linewidth=0.5, zorder=0)
        place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        for text, y in zip(self._texts, centres, strict=True):
            ax.annotate(text, (1, y), (2, 0), va="center", fontsize=self._size, annotation_clip=False, **place)
        canvas.category_ticks(ax, self.times[first : last + 1], range(first, last + 1))
        return canvas

    def locate(self, edges: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each edge's starting time, and the lanes of its source and target."""
        starts = pd.Index(self.times).get_indexer(edges["source_time"])
        return starts, self.names.get_indexer(edges["source"]), self.names.get_indexer(edges["target"])


def _present(edges: pd.DataFrame, subset: Subset) -> pd.DataFrame:
    """Mark where each type is drawn: a chosen one wherever it has cells, and any other at the ends of its edges."""
    names, times = subset.counts.index, pd.Index(subset.times)
    present = (subset.counts.to_numpy() > 0) & names.isin(subset.chosen)[:, None]
    for end in ("source", "target"):
        present[names.get_indexer(edges[end]), times.get_indexer(edges[f"{end}_time"])] = True
    return pd.DataFrame(present, names).loc[present.any(axis=1)]


def _tree_order(edges: pd.DataFrame, present: pd.DataFrame, subset: Subset) -> list[int]:
    """Put each type beside its main parent. Later children lie nearer, so that no branch crosses an older one."""
    born = present.to_numpy().argmax(axis=1)
    # Of types that appear together, the larger counts as the older. A parent is older, so there is no cycle.
    oldest_first = np.lexsort((-subset.shares.loc[present.index].max(axis=1), born))
    rank = oldest_first.argsort()
    links = pd.DataFrame({end: present.index.get_indexer(edges[end]) for end in ("source", "target")})
    links["time"], links["share"] = pd.Index(subset.times).get_indexer(edges["target_time"]), edges["share"]
    links = links[rank[links["source"]] < rank[links["target"]]]
    founding = links.sort_values(["time", "share"], ascending=[True, False]).drop_duplicates("target")
    parent = dict(zip(founding["target"], founding["source"], strict=True))

    children: dict[int, list[int]] = defaultdict(list)
    branch: dict[int, list[int]] = {}
    for lane in oldest_first[::-1].tolist():
        above: list[int] = []
        below: list[int] = []
        for child in children[lane]:
            if len(above) <= len(below):
                above = branch.pop(child) + above
            else:
                below = below + branch.pop(child)
        branch[lane] = [*above, lane, *below]
        if lane in parent:
            children[parent[lane]].append(lane)
    return [lane for root in sorted(branch) for lane in branch[root]]
