"""The flow of mass between cell types over a course."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array

from timo_sc._store.result import Result
from timo_sc._tables import colors
from timo_sc._tables.subset import Subset

from . import _verdict
from ._canvas import Canvas
from ._lanes import ALONG, S_CURVE, Lanes
from ._style import ink
from ._text import column_text

#: Half of a block's width, in intervals of time.
_HALF_BLOCK = 0.07
#: Inches: of all lanes' tallest blocks together, and between two lanes.
_MASS_HEIGHT, _GAP = 3.0, 0.04


def draw_flow(result: Result, subset: Subset, edges: pd.DataFrame, ax: Axes | None) -> Canvas:
    """Draw the edges of `get.lineage` as bands as wide as their mass, between blocks for the shares of the types."""
    lanes, types = Lanes(edges, subset), subset.types
    left, right = lanes.shares, lanes.shares.copy()
    for column, t in enumerate(subset.counts.columns[:-1]):
        growth = pd.Series(result.type_growth(t, types), types.names[result.type_sizes(t, types)[0]])
        right[:, column] *= growth.reindex(lanes.names, fill_value=0).to_numpy()
    tallest = np.maximum(left, right).max(axis=1)
    scale = _MASS_HEIGHT / tallest.sum() / (1 if len(tallest) <= 40 else 2)  # many names fill a page already
    canvas, y = lanes.canvas(ax, column_text(result.params["time_key"]), scale * tallest + _GAP, scale)
    (ax,) = canvas.axes
    fills = to_rgba_array(colors.of_names(result.adata, types, lanes.names))

    bands = pd.DataFrame({"t": lanes.starts, "source": lanes.sources, "target": lanes.targets})
    bands["width"] = edges["share"].to_numpy() * left[lanes.targets, lanes.starts + 1]
    bands["start"] = y[lanes.sources] + _stacked(bands, "source", "target")
    bands["end"] = y[lanes.targets] + _stacked(bands, "target", "source")
    for verdict, (dashes, opacity) in _verdict.STROKES.items():
        own = bands[_verdict.verdicts(edges) == verdict].sort_values("width", ascending=False)  # thin bands on top
        outlines, color = (
            [_band(*band) for band in own[["t", "start", "end", "width"]].to_numpy()],
            fills[own["source"]],
        )
        faces, rims = color * (1, 1, 1, 0.8 * opacity), color * (1, 1, 1, (1 + opacity) / 2)
        ax.add_collection(PolyCollection(outlines, fc=faces, ec=rims, linestyles=[dashes], lw=0.45, gid=verdict))

    lane, time = np.nonzero(left)
    blocks = [_block(t, y[i], left[i, t], right[i, t]) for i, t in zip(lane, time, strict=True)]
    ax.add_collection(PolyCollection(blocks, fc=fills[lane], ec=ink(0.8), linewidths=0.3, zorder=3, gid="types"))
    canvas.legend(_verdict.legend_entries(edges, ["present"], "band"), above=True)
    canvas.notes += ["Height: share of cells, before and after growth.", _verdict.note(edges)]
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
