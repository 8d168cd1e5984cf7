"""Panels with a named row for each estimate: forest plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from timo_sc._core.transport.chain import DIES_OUT

from . import _verdict
from ._canvas import Canvas
from ._style import COLORS
from ._text import height_of, time_text, wrapped

#: What a transition's value is, for each `normalize`.
MEANING = {
    "source": "share of the source's descendants",
    "target": "share of the target's ancestors",
    None: "joint mass",
}
#: Characters in a line of a name, which then takes a third of a page.
_NAME_LINE = 48
_BAND: dict[str, Any] = {"color": COLORS[5], "linewidth": 5, "alpha": 0.5}


def row_names(table: pd.DataFrame, *, dated: bool = True) -> list[str]:
    """Name each transition or type, and its interval of time. A long name breaks before the arrow."""
    names = []
    for row in table.to_dict("records"):
        start = str(row["source"] if "source" in row else row["type"])
        rest = f"→ {row['target']}" if "target" in row else ""
        rest += f" ({time_text(row['source_time'])} to {time_text(row['target_time'])})" if dated else ""
        names.append(wrapped(start + (" " if len(start + rest) < _NAME_LINE else "\n") + rest.strip(), _NAME_LINE))
    return names


def rows_height(names: Sequence[str]) -> float:
    """Give the inches that a panel's rows need."""
    return max(0.6, len(names) * (max(map(height_of, names), default=0) + 0.05))


def name_rows(ax: Axes, names: Sequence[str]) -> np.ndarray:
    """Name the rows from the top down, and give their positions."""
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return np.arange(len(names))


def draw_estimates(canvas: Canvas, ax: Axes, rows: pd.DataFrame, value: str, names: list[str], part: str) -> Line2D:
    """Draw rows with their verdict and range, over a band for one `part` of it: "ci" or "range". Give its mark."""
    y = name_rows(ax, names)
    ax.hlines(y, rows[f"{part}_low"].clip(lower=1e-9), rows[f"{part}_high"], gid=part, **_BAND)
    _verdict.draw_ranges(canvas, ax.hlines, rows, y)
    _verdict.draw_points(ax, rows, rows[value], y)
    return Line2D([], [], solid_capstyle="butt", **_BAND)


def leading(edges: pd.DataFrame, n: int, chosen: pd.Index) -> pd.DataFrame:
    """Choose the `n` transitions with the most mass, from or to `chosen` types and not from one that dies out.

    On a large course the largest are all of a type to itself, so half of the places are kept for changes of type:
    those that give their target at least a hundredth of its ancestors.
    """
    of_target = edges["mass"] / edges.groupby(["target_time", "target"], sort=False)["mass"].transform("sum")
    edges = edges.assign(change=(edges["source"] != edges["target"]) & (of_target >= 0.01))
    edges = edges[(edges["source"].isin(chosen) | edges["target"].isin(chosen)) & (edges["source_growth"] >= DIES_OUT)]
    edges = edges.sort_values("mass", ascending=False, kind="stable")
    reserved = edges.index[edges["change"]][: n // 2]
    rest = edges.index.drop(reserved)[: n - len(reserved)]
    return edges[edges.index.isin(reserved.append(rest))]
