from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments, obs
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._store import tables
from timo_sc._store.result import Result

from ._canvas import COLORS, GREY, Canvas, dot, guide, legend, nothing_to_show
from ._forest import height_of, name_rows, row_name
from ._text import SMALL_SIZE, width_of

#: A type is small if a condition has fewer of its cells than this number, or than this share of its time point.
_FEW_CELLS, _SMALL_SHARE = 20, 0.005
_MOST_LINEAR = 6
_TITLES = {"transition": "transition probability", "growth": "relative growth"}


def conditions(
    adata: AnnData,
    source: Any = None,
    *,
    n_top: int = 10,
    alpha: float = 0.05,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot the clearest differences between two conditions, in transitions and in growth, with their intervals.

    A small type, of fewer than 20 cells or 0.5% of the cells in a condition, has its count beside its name and does
    not set the scale: what lies beyond the axis is an arrowhead. A type that dies out has no transitions to show.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.compare_conditions` has run on.
    source
        Show only the pair that starts at this time label.
    n_top
        How many rows each panel has: the significant differences from the largest down, then the rest by p-value.
        In each of the two, small types come last.
    alpha
        The false discovery rate below which a difference is marked.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    axes
        Two axes to draw on; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

    Returns
    -------
    The two axes.

    Examples
    --------
    >>> adata = tm.datasets.mixture()
    >>> adata.obs["arm"] = ["control", "treated"] * 900
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.compare_conditions(adata, "arm", n_boot=50)
    >>> axes = tm.pl.conditions(adata)
    """
    n_top, alpha = arguments.count("n_top", n_top), arguments.within("alpha", alpha, 0, 1)
    result = Result(adata, key)
    table = tables.load(result, "compare_conditions")
    (reference, other), confidence = table.attrs["conditions"], table.attrs["confidence"]
    if source is not None:
        starts = table["source_time"] == result.timeline.labels[result.timeline.find(source, "source")]
        if not starts.any():
            raise NotFoundError(
                f"No compared pair starts at {source!r}. Choose from {listing(table['source_time'].unique())}."
            )
        table = table[starts]
    table = _with_sizes(result, _without_dying(table).dropna(subset="pvalue"))
    table["marked"] = table["pvalue_adj"] < alpha
    table["rank"] = table["pvalue"].mask(table["marked"], -table["difference"].abs())
    table = table.sort_values(["marked", "small", "rank"], ascending=[False, True, True])
    panels = [table[table["quantity"] == quantity][:n_top].sort_values("difference") for quantity in _TITLES]
    names = [[_name(row) for row in rows.itertuples()] for rows in panels]

    heights = [height_of(texts) for texts in names]
    size = max(map(width_of, names)) + 4.4, sum(heights) + 1.4
    canvas = Canvas(axes, 2, size, n_columns=1, height_ratios=heights)
    for ax, rows, texts, title in zip(canvas.axes, panels, names, _TITLES.values(), strict=True):
        ax.set(title=title, xlabel=f"{other} − {reference} ({100 * confidence:g}% interval)")
        ax.locator_params(axis="x", nbins=5)
        guide(ax, x=0)
        _differences(ax, rows, name_rows(ax, texts))
    legend(canvas.axes[0], [(f"FDR < {alpha:g}", dot(COLORS[1])), ("not significant", dot(GREY, filled=False))])
    return canvas.finish(show)


def _without_dying(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the transitions of a type that dies out in either condition, but keep its growth."""
    is_growth = table["quantity"] == "growth"
    dies = is_growth & (table[["reference", "other"]].min(axis=1) < DIES_OUT)
    source_dies = dies.groupby([table["source_time"], table["source"]], sort=False).transform("any")
    return table[is_growth | ~source_dies]


def _with_sizes(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Add `n_cells`, of each row's source in the condition that has fewer, and whether that is `small`."""
    adata, params = result.adata, table.attrs
    n_cells, small = np.zeros(len(table), int), np.zeros(len(table), bool)
    if obs.has_column(adata, params["groupby"]) and obs.has_column(adata, params["condition_key"]):
        types, arms = result.types(params["groupby"]), obs.labels(adata, params["condition_key"], "condition_key")
        for time, cells in zip(result.timeline.labels, result.timeline.cells, strict=True):
            sides = [cells[arms.codes[cells] == arms.find(name)] for name in params["conditions"]]
            sides = [side for side in sides if len(side)] or [cells]  # a shared start belongs to neither condition
            counts = np.array([np.bincount(types.codes[side], minlength=len(types.names)) for side in sides])
            few = counts < np.maximum(_FEW_CELLS, _SMALL_SHARE * counts.sum(axis=1, keepdims=True))
            rows = (table["source_time"] == time).to_numpy()
            codes = types.names.get_indexer(table["source"][rows])
            n_cells[rows], small[rows] = counts.min(axis=0)[codes], few.any(axis=0)[codes]
    return table.assign(n_cells=n_cells, small=small)


def _name(row: Any) -> str:
    target = row.target if row.quantity == "transition" else None
    return row_name(row.source, target, (row.source_time, row.target_time), f"n = {row.n_cells}" if row.small else "")


def _differences(ax: Axes, rows: pd.DataFrame, y: np.ndarray) -> None:
    edges = [COLORS[1] if marked else GREY for marked in rows["marked"]]
    fills = np.where(rows["marked"], COLORS[1], "white")
    ax.hlines(y, rows["ci_low"], rows["ci_high"], colors=edges, linewidth=1.2)
    ax.scatter(rows["difference"], y, s=16, facecolors=fills, edgecolors=edges, linewidths=0.9, zorder=3)
    if rows.empty:
        nothing_to_show(ax, "The conditions share no source type.")
    if rows["small"].all():
        return
    extent = np.ma.masked_invalid(rows.loc[~rows["small"], ["difference", "ci_low", "ci_high"]].to_numpy(float))
    low, high = min(extent.min(), 0), max(extent.max(), 0)
    margin = 0.08 * (high - low) or 0.01
    if high - low > _MOST_LINEAR:  # a type that multiplies would flatten the rest, however many cells it has
        _compress(ax)
        limits = min(1.3 * low, low - 0.3), max(1.3 * high, high + 0.3)
    else:
        limits = low - margin, high + margin
    ax.set_xlim(limits)
    for sign, limit, marker, end in ((-1, limits[0], "<", "ci_low"), (1, limits[1], ">", "ci_high")):
        for i in np.flatnonzero(sign * rows[end] > sign * limit):
            ax.plot(limit, y[i], marker=marker, color=edges[i], markersize=4, clip_on=False, zorder=4)
            if sign * (difference := rows["difference"].iloc[i]) > sign * limit:
                place: dict[str, Any] = {"textcoords": "offset points", "ha": "right" if sign > 0 else "left"}
                box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
                text = f"{difference:+.3g}".replace("-", "−")
                ax.annotate(text, (limit, y[i]), (-5 * sign, 0), va="center", fontsize=SMALL_SIZE, bbox=box, **place)


def _compress(ax: Axes) -> None:
    ax.set_xscale("symlog", linthresh=1)
    steps = np.array([1, 3, 10, 30, 100, 1000])
    ax.set_xticks(np.r_[-steps[::-1], 0, steps])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
    ax.set_xlabel(f"{ax.get_xlabel()}\nlogarithmic beyond ±1")
