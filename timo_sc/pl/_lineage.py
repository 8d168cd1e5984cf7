from __future__ import annotations

from typing import Any, Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from timo_sc import get
from timo_sc._store import colors
from timo_sc._store.ranges import read_threshold
from timo_sc._store.result import Result
from timo_sc._store.subset import read_subset

from ._canvas import GREY, OUTLINE, legend_above, stroke
from ._lanes import ALONG, S_CURVE, Lanes
from ._text import column_text

_THICKEST = 2.0
_DASHED = (0, (2, 1.5))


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

    Each type has a row, with a point wherever it has cells. The edges are those of :func:`timo_sc.get.lineage`,
    as wide as their share of the later type's ancestors. After :func:`timo_sc.tl.sensitivity`, an edge that
    depends on the assumptions is dashed.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groupby, threshold, groups, direction, span, key
        As in :func:`timo_sc.get.lineage`.
    ax
        The axes to draw on; by default a new figure, sized for the number of types.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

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
    groups = None if groups is None else subset.chosen
    edges = get.lineage(
        adata, groupby=groupby, threshold=threshold, groups=groups, direction=direction, span=span, key=key
    )
    lanes = Lanes(edges, subset)
    lanes.widen(min(0.22, 4 / len(lanes.names)))
    canvas = lanes.canvas(ax, column_text(result.params["time_key"]), above=0.35)
    (ax,) = canvas.axes
    palette = colors.of_types(adata, subset.types)
    fills, y = np.array([palette[name] for name in lanes.names]), lanes.centres

    starts, sources, targets = lanes.locate(edges)
    stable = edges["stable"].to_numpy(bool) if "stable" in edges else np.ones(len(edges), bool)
    curves = [
        np.column_stack([t + ALONG, y[source] + (y[target] - y[source]) * S_CURVE])
        for t, source, target in zip(starts, sources, targets, strict=True)
    ]
    if curves:
        ax.add_collection(
            LineCollection(
                curves,
                colors=fills[targets].tolist(),
                linewidths=_THICKEST * edges["share"].to_numpy(),
                linestyles=["solid" if holds else _DASHED for holds in stable],
                gid="edges",
            )
        )
    lane, time = np.nonzero(lanes.present)
    size = 22 if len(subset.times) <= 10 and len(lanes.names) <= 30 else 9
    ax.scatter(time, y[lane], s=size, c=fills[lane], edgecolors=OUTLINE, linewidths=0.3, zorder=3, gid="types")

    entries = [("100% of ancestors", stroke(GREY, _THICKEST)), ("25%", stroke(GREY, _THICKEST / 4))]
    if "stable" in edges:
        entries += [("stable", stroke(GREY, 1.2)), ("depends on assumptions", stroke(GREY, 1.2, _DASHED))]
        least = read_threshold(result)
        canvas.remark(f"A stable edge gives at least {100 * least:g}% of the ancestors under every setting.")
    legend_above(ax, entries, n_columns=2)
    return canvas.finish(show)[0]
