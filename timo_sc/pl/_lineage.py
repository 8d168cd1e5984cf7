from __future__ import annotations

from typing import Any, Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from timo_sc._store.result import Result
from timo_sc._tables import colors
from timo_sc._tables.lineage import lineage_table
from timo_sc._tables.subset import read_subset

from . import _verdict
from ._lanes import ALONG, S_CURVE, Lanes
from ._style import dot, ink
from ._text import SMALL_SIZE, column_text


def lineage(
    adata: AnnData,
    *,
    groupby: str | None = None,
    threshold: float = 0.2,
    groups: Any = None,
    direction: Literal["both", "ancestors", "descendants"] = "both",
    span: tuple[Any, Any] | None = None,
    key: str = "timo",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Plot the lineage tree of the cell types over time.

    Each type has a row, with a point whose area counts its cells. The edges are those of
    :func:`timo_sc.get.lineage`, and are the wider the more cells they rest on. One that is certified as present is
    solid, and any other is dashed.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groupby, threshold, groups, direction, span, key
        As in :func:`timo_sc.get.lineage`.
    ax, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> ax = tm.pl.lineage(adata, groups="A")
    """
    result = Result(adata, key)
    subset = read_subset(result, groupby, groups, span)
    edges = lineage_table(result, subset, threshold, direction)
    lanes = Lanes(edges, subset)
    numbered = len(lanes.names) <= 30 and len(subset.times) <= 12  # the numbers of more would not fit on a page
    if isinstance(ax, Axes):  # a third of the user's axes may go to the legend and the notes
        numbered &= ax.bbox.height / ax.figure.dpi > 0.4 * len(lanes.names)
    room, diameter = (0.27, 9) if numbered else (0.1, 6.5)  # inches for a lane, and points for the largest type
    canvas, y = lanes.canvas(ax, column_text(result.params["time_key"]), np.full(len(lanes.names), room))
    (ax,) = canvas.axes
    fills, most = np.array(colors.of_names(adata, subset.types, lanes.names)), lanes.counts.max()

    def size(n_cells: Any) -> Any:
        """Give a diameter in points, such that the area follows the cells and a single cell still shows."""
        return np.maximum(diameter * np.sqrt(n_cells / most), 1.5)

    ends = zip(lanes.starts, y[lanes.sources], y[lanes.targets], strict=True)
    curves = np.array([np.column_stack([t + ALONG, start + (end - start) * S_CURVE]) for t, start, end in ends])
    # An edge rests on the cells at its thinner end, however far they multiply.
    cells = np.minimum(edges["n_source_cells"], edges["share"] * edges["n_target_cells"]).to_numpy()
    for verdict, (dashes, opacity) in _verdict.STROKES.items():
        if (own := _verdict.verdicts(edges) == verdict).any():
            look = {"colors": fills[lanes.targets[own]], "linewidths": size(cells[own]) * 0.35, "linestyles": [dashes]}
            ax.add_collection(LineCollection(list(curves[own]), alpha=(1 + opacity) / 2, gid=verdict, **look))

    lane, time = np.nonzero(lanes.counts)
    counts = lanes.counts[lane, time]
    ax.scatter(time, y[lane], size(counts) ** 2, fills[lane], edgecolors=ink(0.8), lw=0.3, zorder=3, gid="types")
    veil = {"facecolor": ink(0), "alpha": 0.75, "linewidth": 0, "pad": 0}
    for t, middle, n in zip(time.tolist(), y[lane], counts, strict=True) if numbered else ():
        ax.text(t, middle + (size(n) / 2 + 1) / 72, f"{n:,}", ha="center", va="top", size=SMALL_SIZE, bbox=veil)
    rounds = 10 ** np.arange(int(np.log10(most)) + 1)[-2:]
    sizes = [] if numbered else [(f"{n:,} cells", dot(ink(0.5), size=size(n))) for n in rounds]
    canvas.legend([*_verdict.legend_entries(edges, ["present"], "line"), *sizes], above=True)
    canvas.notes += [f"{'Numbers, sizes' if numbered else 'Sizes'} and widths show cells.", _verdict.note(edges)]
    return canvas.finish(show)[0]
