from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments
from timo_sc._data.messages import NotFoundError
from timo_sc._store.ranges import read_threshold
from timo_sc._store.result import Result
from timo_sc._store.subset import read_subset

from ._canvas import COLORS, GREY, Canvas, dot, guide, nothing_to_show, stroke
from ._forest import MEANING, height_of, leading, name_rows, row_name
from ._growth_scale import growth_limits, growth_ticks
from ._text import SMALL_SIZE, parameter_text, width_of

_RANGE, _RANGE_WIDTH = "#f2c894", 5


def sensitivity(
    adata: AnnData,
    *,
    groups: Any = None,
    span: tuple[Any, Any] | None = None,
    n_top: int = 10,
    normalize: Literal["source", "target"] | None = "source",
    groupby: str | None = None,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot transitions and growth with both of their errors: that of sampling, and that of the assumptions.

    The point is the estimate, hollow unless all runs lie on one side of the dashed line. The broad band is the range
    over the runs, and beside it stands the factor that moves it most. After :func:`timo_sc.tl.bootstrap`, the thin
    line is the sampling interval. The values are those of :func:`timo_sc.get.transition_edges` and
    :func:`timo_sc.get.growth`.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.sensitivity` has run on.
    groups
        Show only these types, and the transitions from or to them.
    span
        The first and the last time label to include; by default the whole course.
    n_top
        How many rows each panel has: the largest types, and the transitions that carry the most mass, with half of
        the places kept for changes of type.
    normalize
        As in :func:`timo_sc.get.transitions`.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    axes
        Two axes to draw on; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

    Returns
    -------
    The two axes: transitions, then growth.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.sensitivity(adata, lambda1=1, epsilon=[], graining=[], n_seeds=0)
    >>> axes = tm.pl.sensitivity(adata)
    """
    n_top, result = arguments.count("n_top", n_top), Result(adata, key)
    subset = read_subset(result, groupby, groups, span)
    edges = get.transition_edges(adata, groupby=groupby, normalize=normalize, key=key)
    if "range_low" not in edges:
        raise NotFoundError(
            f"There are no ranges for the types in obs[{subset.types.key!r}]. Run `tm.tl.sensitivity` on them first."
        )
    edges = leading(edges[edges["source_time"].isin(subset.times[:-1])], n_top, subset.chosen).sort_index(
        ascending=False
    )
    rates = get.growth(adata, groupby=groupby, key=key)
    rates = rates[rates["source_time"].isin(subset.times[:-1]) & rates["type"].isin(subset.chosen)]
    rates = rates.nlargest(n_top, "n_cells").sort_index(ascending=False)
    names = [
        [row_name(row.source, row.target, (row.source_time, row.target_time)) for row in edges.itertuples()],
        [row_name(row.type, None, (row.source_time, row.target_time)) for row in rates.itertuples()],
    ]

    heights = [height_of(texts) for texts in names]
    canvas = Canvas(axes, 2, (max(map(width_of, names)) + 4, sum(heights) + 1.7), n_columns=1, height_ratios=heights)
    top, bottom = canvas.axes
    _rows(top, edges.rename(columns={"probability": "estimate"}), names[0])
    top.set(xlabel=MEANING[normalize], title="transitions")
    if normalize is not None:
        top.set_xlim(-0.03, 1.03)
        guide(top, x=read_threshold(result))

    rates = rates.rename(columns={"growth": "estimate"})
    values = rates.columns.intersection(["estimate", "ci_low", "ci_high", "range_low", "range_high"])
    rates[values] = rates[values].clip(lower=DIES_OUT)
    _rows(bottom, rates, names[1])
    limits = growth_limits(rates[values])
    bottom.set(xscale="log", xlim=limits, xlabel="relative growth (fold change per interval)", title="growth")
    growth_ticks(bottom.xaxis, *limits)
    guide(bottom, x=1)
    if (rates[values] == DIES_OUT).any(axis=None):
        canvas.remark(f"Growth below {DIES_OUT} is drawn at {DIES_OUT}.")

    entries = [("stable", dot("black")), ("depends on assumptions", dot("black", filled=False))]
    entries.append(("range over assumptions", stroke(_RANGE, _RANGE_WIDTH)))
    if "ci_low" in edges:
        entries.append(("sampling interval", stroke(COLORS[0], 1.2)))
    canvas.legend(entries, above=True)
    return canvas.finish(show)


def _rows(ax: Axes, rows: pd.DataFrame, names: list[str]) -> None:
    y = name_rows(ax, names)
    if rows.empty:
        nothing_to_show(ax, "These types have none here.")
        return
    ax.hlines(y, rows["range_low"], rows["range_high"], color=_RANGE, linewidth=_RANGE_WIDTH, gid="ranges")
    if "ci_low" in rows:
        ax.hlines(y, rows["ci_low"], rows["ci_high"], color=COLORS[0], linewidth=1.2, gid="intervals")
    fills = np.where(rows["stable"], "black", "white")
    ax.scatter(rows["estimate"], y, s=13, facecolors=fills, edgecolors="black", linewidths=0.7, zorder=3)
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": SMALL_SIZE, "color": GREY}
    ax.annotate("moved\nmost by", (1, 1), (4, 2), xycoords="axes fraction", va="bottom", fontstyle="italic", **style)
    for row, factor in zip(y, rows["factor"], strict=True):
        ax.annotate(parameter_text(factor), (1, row), (4, 0), xycoords=ax.get_yaxis_transform(), va="center", **style)
