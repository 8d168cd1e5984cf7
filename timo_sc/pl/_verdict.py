"""How every figure shows a verdict: what is certified is filled and solid, and all else is hollow and dashed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ._canvas import Canvas, Entries
from ._style import dot, ink

#: The line style and the opacity of an edge. They differ in grey, whatever the colour.
STROKES: dict[str, tuple[Any, float]] = {"absent": (":", 0.1), "undecided": ((0, (3, 2)), 0.2), "present": ("-", 1)}
_DASHED = STROKES["undecided"][0]
_MARKERS = {"present": "o", "absent": "X", "gains": "^", "loses": "v", "undecided": "o"}
_RANGES = {
    ("low", "high"): "Lines: the range left open.",
    ("range_low", "range_high"): "Lines: assumptions alone.",
    ("ci_low", "ci_high"): "Lines: sampling error alone.",
}


def verdicts(table: pd.DataFrame) -> np.ndarray:
    """Give each row's verdict. Until both steps have run, all are undecided."""
    return table["verdict"].to_numpy(str) if "verdict" in table else np.full(len(table), "undecided")


def range_columns(table: pd.DataFrame) -> tuple[str, ...]:
    """Name the ends of the fullest range that a table has, if it has any."""
    return next((ends for ends in _RANGES if ends[0] in table), ())


def draw_points(
    ax: Axes, table: pd.DataFrame, x: Any, y: Any, colors: Any = None, size: float = 20, zorder: int = 4
) -> None:
    """Mark each row of a table with its verdict. `colors` is one colour, or one for each row."""
    colors, said = np.broadcast_to(ink() if colors is None else colors, len(table)), verdicts(table)
    for verdict, marker in _MARKERS.items():
        if (own := said == verdict).any():
            hollow = verdict == "undecided"
            style: dict[str, Any] = {"s": size * (0.6 if hollow else 1), "linewidths": 0.7 if hollow else 0.3}
            style |= {"facecolors": ink(0) if hollow else colors[own], "edgecolors": colors[own] if hollow else ink()}
            place = np.asarray(x)[own], np.asarray(y)[own]
            ax.scatter(*place, marker=marker, gid=verdict, zorder=zorder, clip_on=False, **style)


def draw_ranges(canvas: Canvas, lines: Any, table: pd.DataFrame, positions: Any, colors: Any = None) -> None:
    """Draw each row's range with `lines`, the `hlines` or `vlines` of an axes, and say what it spans."""
    if (ends := range_columns(table)) and len(table):
        certified = verdicts(table) != "undecided"
        style = {"linewidths": np.where(certified, 1.5, 0.55), "linestyles": ["-" if c else _DASHED for c in certified]}
        low, high = (table[end].clip(1e-9, 1e9) for end in ends)  # a logarithmic axis has no 0 and no infinity
        lines(positions, low, high, colors=ink() if colors is None else colors, gid="ranges", zorder=3, **style)
        if (note := _RANGES[ends[0], ends[1]]) not in canvas.notes:
            canvas.notes.append(note)


def legend_entries(table: pd.DataFrame, certified: list[str], shape: str = "point") -> Entries:
    """Explain the verdicts as a "point", a "line" or a "band"; none before there are any."""
    entries: Entries = []
    rare = ["absent"] if "absent" in verdicts(table) else []
    for verdict in dict.fromkeys([*certified, *rare, "undecided"] if "verdict" in table else []):
        sure, (dashes, opacity) = verdict != "undecided", STROKES.get(verdict, ("-", 1))
        handle = {
            "point": dot(ink(), filled=sure, marker=_MARKERS[verdict], size=4.5 if sure else 3.5),
            "line": Line2D([], [], color=ink(0.8), linewidth=1.4, linestyle=dashes),
            "band": Patch(facecolor=ink(0.7 * opacity), edgecolor=ink(0.7), linewidth=0.5, linestyle=dashes),
        }[shape]
        entries.append((f"certified: {verdict}" if sure else verdict, handle))
    return entries


def note(table: pd.DataFrame) -> str:
    """Say what a verdict means, or which step is missing for one."""
    if "verdict" in table:
        return "Certified: holds under sampling error and other assumptions."
    return f"Nothing is certified yet: run {' and '.join(table.attrs['missing'])}."
