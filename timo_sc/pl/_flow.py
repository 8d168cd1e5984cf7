"""The flow of mass between cell types over a course."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array

from timo_sc._store import colors
from timo_sc._store.result import Result
from timo_sc._store.subset import Subset
from timo_sc._store.transitions import type_table

from ._canvas import Canvas
from ._lanes import ALONG, S_CURVE, Lanes
from ._text import column_text

_HALF_BLOCK = 0.07
#: Inches: of all lanes' widest blocks together, and between two lanes.
_MASS_HEIGHT, _GAP = 3.2, 0.04


def draw_flow(result: Result, subset: Subset, edges: pd.DataFrame, ax: Axes | None) -> Canvas:
    """Draw the edges of `get.lineage` as bands as wide as their mass, between blocks for the shares of the types."""
    lanes = Lanes(edges, subset)
    shares = subset.shares.loc[lanes.names]
    leaving = shares.copy()
    for t in shares.columns[:-1]:
        leaving[t] = type_table(result, subset.types, t, t + 1, None).sum(axis=1).reindex(lanes.names, fill_value=0)
    left, right = shares.to_numpy() * lanes.present, leaving.to_numpy() * lanes.present
    widest = np.maximum(left, right).max(axis=1)
    scale = _MASS_HEIGHT / widest.sum()
    lanes.widen(scale * widest + _GAP)
    canvas = lanes.canvas(ax, column_text(result.params["time_key"]), unit=scale)
    (ax,) = canvas.axes
    y = lanes.centres / scale
    palette = colors.of_types(result.adata, subset.types)
    fills = to_rgba_array([palette[name] for name in lanes.names])

    starts, sources, targets = lanes.locate(edges)
    bands = pd.DataFrame({"t": starts, "source": sources, "target": targets})
    bands["width"] = edges["share"].to_numpy() * left[targets, starts + 1]
    bands["start"] = y[sources] + _stacked(bands, "source", "target")
    bands["end"] = y[targets] + _stacked(bands, "target", "source")
    bands = bands.sort_values("width", ascending=False)  # thin bands on top
    outlines = [_band(*band) for band in bands[["t", "start", "end", "width"]].to_numpy()]
    rims = fills * (0.65, 0.65, 0.65, 1)  # so that a pale colour of the user's still shows
    faces, borders = fills[bands["source"]], rims[bands["source"]]
    ax.add_collection(
        PolyCollection(outlines, facecolors=faces, edgecolors=borders, linewidths=0.25, alpha=0.55, gid="bands")
    )

    lane, time = np.nonzero(lanes.present)
    blocks = [_block(t, y[i], left[i, t], right[i, t]) for i, t in zip(lane, time, strict=True)]
    style: dict[str, Any] = {"edgecolors": rims[lane], "linewidths": 0.3, "zorder": 3}
    ax.add_collection(PolyCollection(blocks, facecolors=fills[lane], gid="types", **style))
    return canvas


def _stacked(bands: pd.DataFrame, end: str, other_end: str) -> pd.Series:
    """Give each band's upper edge from the middle of its block, in the order of the other ends: none cross there."""
    widths = bands.sort_values(other_end).groupby(["t", end])["width"]
    return widths.cumsum() - bands["width"] - widths.transform("sum") / 2


def _band(t: float, start: float, end: float, width: float) -> np.ndarray:
    x = t + _HALF_BLOCK + (1 - 2 * _HALF_BLOCK) * ALONG
    top = start + (end - start) * S_CURVE
    return np.column_stack([np.r_[x, x[::-1]], np.r_[top, top[::-1] + width]])


def _block(t: Any, y: float, left: float, right: float) -> np.ndarray:
    return np.column_stack([t + _HALF_BLOCK * np.array([-1, 1, 1, -1]), y + np.array([-left, -right, right, left]) / 2])
