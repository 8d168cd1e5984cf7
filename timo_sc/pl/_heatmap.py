"""A heatmap of types against types."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from timo_sc._core.arrays import Mask

from . import _verdict
from ._canvas import PAGE, Canvas
from ._style import ink
from ._text import SMALL_SIZE, height_of, width_of, wrapped

#: So many names fit across a page, beside long names of rows.
_MOST_TYPES = 32
#: Inches: the side of a field that holds a mark and a number, and the least that does.
_FIELD, _SMALLEST_FIELD = 0.36, 0.26


def largest(joint: np.ndarray, row_masses: np.ndarray) -> tuple[Mask, Mask]:
    """Mark as many rows and columns as can be named on a page: the largest rows, and the columns that they fill."""
    rows = (-row_masses).argsort(kind="stable").argsort() < _MOST_TYPES
    return rows, (-joint[rows].sum(axis=0)).argsort(kind="stable").argsort() < _MOST_TYPES


def draw_heatmap(
    table: pd.DataFrame, dying: Mask, meaning: str, top: float, ax: Axes | None, edges: pd.DataFrame | None = None
) -> Canvas:
    """Draw a table with values up to `top`; NaN is grey. `edges` has a row for each field, with its verdict."""
    (n_rows, n_columns), few = table.shape, max(table.shape) <= 12  # few names have room for several lines
    names = [f"{name} (dies out)" if dies else name for name, dies in zip(table.index, dying, strict=True)]
    rows = [wrapped(name, 30 if few else 48) for name in names]
    columns = [wrapped(name, 30) if few else str(name) for name in table.columns]
    margin = width_of(rows, SMALL_SIZE) + 1.3
    field = float(np.clip((PAGE - margin) / n_columns, height_of("", SMALL_SIZE), _FIELD))
    height = n_rows * max(field, *(height_of(name, SMALL_SIZE) for name in rows))
    size = max(field * n_columns, 2.2) + margin, max(height, 1.8) + width_of(columns, SMALL_SIZE) + 1.1
    canvas, own = Canvas(ax, 1, size, widest=size[0]), ax is None  # wider than a page only if the user asks for more
    (ax,) = canvas.axes
    if not own:  # a third of the user's axes may go to the names and the colour bar
        field = min(np.array(ax.bbox.size) / ax.figure.dpi * (0.7, 0.8) / (n_columns, n_rows))

    # A middling blue at the top, so that the style's text can be read on every field.
    shades = LinearSegmentedColormap.from_list("mass", [ink(0), "#3f8fd0"]).with_extremes(bad=ink(0.2))
    values = table.to_numpy(float)
    canvas.colorbar(ax.imshow(values, shades, vmin=0, vmax=top, aspect="auto", interpolation="none"), meaning)
    ax.set_yticks(range(n_rows), rows)
    ax.set_xticks(range(n_columns), columns, rotation=90 * (width_of(columns, SMALL_SIZE) > field - 0.05))
    ax.tick_params(length=0, labelsize=SMALL_SIZE)
    ax.spines[:].set(visible=True, color=ink(0.3))

    numbered, shift = field >= _SMALLEST_FIELD, 0.0
    if edges is not None and "verdict" in edges:
        y, x = np.divmod(np.arange(values.size), n_columns)
        marked, shift = _verdict.verdicts(edges) != "absent", 0.2 * numbered
        _verdict.draw_points(ax, edges[marked], x[marked], y[marked] - shift, size=min(22, 120 * field))
        canvas.legend(_verdict.legend_entries(edges[marked], ["present"]), above=True)
        canvas.notes.append("A field without a mark is certified absent.")
    digits = 3 if top < 0.2 else 2
    for row, column in np.argwhere(numbered & (values >= 0.5 * 10.0**-digits)):
        ax.text(column, row + shift, f"{values[row, column]:.{digits}f}", ha="center", va="center", size=SMALL_SIZE)
    return canvas
