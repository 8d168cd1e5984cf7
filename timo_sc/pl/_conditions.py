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

from ._canvas import Canvas
from ._rows import name_rows, row_names, rows_height
from ._style import COLORS, FEW_CELLS, dot, guide, ink, nothing_to_show
from ._text import width_of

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

    A small type, of fewer than 20 cells in a condition, has its count beside its name and does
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
    axes
        Two axes to draw on; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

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
    dies = (table["quantity"] == "growth") & (table[["reference", "other"]].min(axis=1) < DIES_OUT)
    dies = dies.groupby([table["source_time"], table["source"]], sort=False).transform("any")
    table = table.assign(n_cells=_fewest_cells(result, table), marked=table["pvalue_adj"] < alpha)
    table = table[(table["quantity"] == "growth") | ~dies].dropna(subset="pvalue")
    table["small"], table["rank"] = table["n_cells"] < FEW_CELLS, table["pvalue"]
    table.loc[table["marked"], "rank"] = -table["difference"].abs()
    table = table.sort_values(["marked", "small", "rank"], ascending=[False, True, True])
    panels = [table[table["quantity"] == quantity][:n_top].sort_values("difference") for quantity in _TITLES]
    names = [row_names(panels[0]), row_names(panels[1].drop(columns="target"))]

    heights = [rows_height(texts) for texts in names]
    canvas = Canvas(axes, 2, (max(map(width_of, names)) + 4.4, sum(heights) + 1.5), n_columns=1, height_ratios=heights)
    for ax, rows, texts, title in zip(canvas.axes, panels, names, _TITLES.values(), strict=True):
        counts = [f", n = {n:.0f}" if n < FEW_CELLS else "" for n in rows["n_cells"]]
        _differences(ax, rows, name_rows(ax, [text + count for text, count in zip(texts, counts, strict=True)]))
        ax.set(title=title, xlabel=f"{other} − {reference} ({100 * confidence:g}% interval)")
    canvas.legend([(f"FDR < {alpha:g}", dot(COLORS[1])), ("not significant", dot(ink(0.6), filled=False))])
    return canvas.finish(show)


def _fewest_cells(result: Result, table: pd.DataFrame) -> np.ndarray:
    """Count the cells of each row's source in the condition that has fewer; NaN if the columns are gone."""
    adata, params, n_cells = result.adata, table.attrs, np.full(len(table), np.nan)
    if obs.has_column(adata, params["groupby"]) and obs.has_column(adata, params["condition_key"]):
        types, arms = result.types(params["groupby"]), obs.labels(adata, params["condition_key"], "condition_key")
        for time, cells in zip(result.timeline.labels, result.timeline.cells, strict=True):
            sides = [cells[arms.codes[cells] == arms.find(name)] for name in params["conditions"]]
            sides = [side for side in sides if len(side)] or [cells]  # a shared start belongs to neither condition
            counts = np.min([np.bincount(types.codes[side], minlength=len(types.names)) for side in sides], axis=0)
            rows = (table["source_time"] == time).to_numpy()
            n_cells[rows] = counts[types.names.get_indexer(table["source"][rows])]
    return n_cells


def _differences(ax: Axes, rows: pd.DataFrame, y: np.ndarray) -> None:
    guide(ax, x=0)
    if rows.empty:
        nothing_to_show(ax, "The conditions share no source type.")
        return
    ends = rows.loc[~rows["small"] | rows["small"].all(), ["difference", "ci_low", "ci_high"]].to_numpy(float)
    low, high = (extreme(ends[np.isfinite(ends)], initial=0) for extreme in (np.min, np.max))
    limits = np.array([low, high]) + np.array([-1, 1]) * (0.08 * (high - low) or 0.01)
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlim(*limits)
    edges, fills = (np.where(rows["marked"], COLORS[1], plain).tolist() for plain in (ink(0.6), ink(0)))
    ax.hlines(y, rows["ci_low"].clip(*limits), rows["ci_high"].clip(*limits), colors=edges, linewidth=1.2)
    ax.scatter(rows["difference"], y, s=16, facecolors=fills, edgecolors=edges, linewidths=0.9, zorder=3)
    for limit, marker, beyond in zip(
        limits, "<>", (rows["ci_low"] < limits[0], rows["ci_high"] > limits[1]), strict=True
    ):
        for i in np.flatnonzero(beyond):
            ax.plot(limit, y[i], marker=marker, color=edges[i], markersize=4, clip_on=False)
