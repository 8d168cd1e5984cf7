from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._store.result import Result
from timo_sc._tables import colors
from timo_sc._tables.growth import growth_table
from timo_sc._tables.subset import read_subset

from . import _verdict
from ._canvas import Canvas, Entries, legend_size
from ._style import FEW_CELLS, MOST_COLORS, dot, fold_ticks, guide, ink
from ._text import column_text, time_text, width_of


def growth(
    adata: AnnData,
    *,
    groups: Any = None,
    span: tuple[Any, Any] | None = None,
    per: Literal["interval", "time"] = "interval",
    population_sizes: Mapping[Any, float] | None = None,
    times: Mapping[Any, float] | None = None,
    groupby: str | None = None,
    key: str = "timo",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Plot the growth of each cell type in each interval of time, on a logarithmic scale.

    The points and their ranges are those of :func:`timo_sc.get.growth`. A filled triangle is certified to gain or
    to lose, and a hollow circle is undecided. A type that dies out, or has fewer than 20 cells, does not set the
    axis: what lies beyond it is drawn on its edge.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groups
        The types to show. By default all; but of more than 12, only the largest have a colour and a range.
    span
        The first and the last time label to include; by default the whole course.
    per, population_sizes, times, groupby, key
        As in :func:`timo_sc.get.growth`.
    ax, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> ax = tm.pl.growth(adata)
    """
    result = Result(adata, key)
    subset = read_subset(result, groupby, groups, span)
    table = growth_table(result, subset.types, per, population_sizes, times)
    unit = table.attrs["unit"] if per == "time" else "interval"
    arrow = "\n→ " if len(subset.times) <= 9 and width_of(subset.times) > 0.25 else " → "  # two lines, if they fit
    intervals = [arrow.join(map(time_text, pair)) for pair in pairwise(subset.times)]
    table = table.assign(x=pd.Index(subset.times[:-1]).get_indexer(table["source_time"]))
    table = table[(table["x"] >= 0) & table["type"].isin(subset.chosen)]
    named = subset.chosen[subset.chosen.isin(table["type"])]
    if groups is not None and len(named) < len(subset.chosen):
        raise NotFoundError(
            f"{listing(subset.chosen[~subset.chosen.isin(named)])} first appears at {subset.times[-1]}, the last time "
            "point shown, and so has no growth. Leave it out of `groups`."
        )
    if groups is None and len(named) > MOST_COLORS:  # half as many if the intervals are narrow
        sizes = subset.shares.iloc[:, :-1].sum(axis=1).reindex(named)
        named = named[named.isin(sizes.nlargest(MOST_COLORS if len(intervals) <= 8 else MOST_COLORS // 2).index)]
    shown, others = table[table["type"].isin(named)], table[~table["type"].isin(named)]

    palette = colors.of_names(adata, subset.types, named)
    entries: Entries = [(name, dot(color, marker="s")) for name, color in zip(named, palette, strict=True)]
    entries += [(f"{others['type'].nunique()} smaller types", dot(ink(0.3), marker="s"))] * bool(len(others))
    entries += _verdict.legend_entries(table, ["gains", "loses"])
    (legend_width, legend_height), width = legend_size(entries), max(3.2, 0.7 * len(intervals))
    canvas = Canvas(ax, 1, (width + legend_width + 0.6, max(2.2, legend_height) + 0.6 + width_of(intervals)))
    (ax,) = canvas.axes
    limits = set_growth_axis(canvas, ax, "y", shown)
    # The types of an interval stand side by side, well inside its stripe.
    place = shown.groupby("x")["x"]
    x = shown["x"] + (place.cumcount() - (place.transform("size") - 1) / 2) * min(0.12, 0.7 / place.size().max())
    fills = np.array(palette)[named.get_indexer(shown["type"])]
    _verdict.draw_ranges(canvas, ax.vlines, shown, x, fills)
    _verdict.draw_points(ax, shown, x, shown["growth"].clip(*limits), fills)
    x = others["x"] + np.random.default_rng(0).uniform(-0.35, 0.35, len(others))
    _verdict.draw_points(ax, others, x, others["growth"].clip(*limits), ink(0.3), size=6, zorder=2)

    guide(ax, y=1)
    for stripe in range(1, len(intervals), 2):
        ax.axvspan(stripe - 0.5, stripe + 0.5, color=ink(0.06), linewidth=0, zorder=0)
    ax.set(xlim=(-0.5, len(intervals) - 0.5), xlabel=column_text(result.params["time_key"]))
    ax.set_ylabel(f"{'relative growth' if population_sizes is None else 'growth'}\n(fold change per {unit})")
    canvas.category_ticks(ax, intervals)
    canvas.legend(entries)
    canvas.notes.append(_verdict.note(table))
    return canvas.finish(show)[0]


def set_growth_axis(canvas: Canvas, ax: Axes, axis: str, table: pd.DataFrame) -> tuple[float, float]:
    """Fit a logarithmic axis to 1 and to the types that have enough cells, and give its limits."""
    large = table[(table["n_cells"] >= min(FEW_CELLS, table["n_cells"].max())) & (table["growth"] >= DIES_OUT)]
    low, high = np.min(large["growth"].to_numpy(), initial=0.8), np.max(large["growth"].to_numpy(), initial=1.25)
    # One wide range must not flatten the estimates, so ranges stretch the axis threefold at most.
    ends = large[list(_verdict.range_columns(large))].to_numpy(float).clip(low / 3, high * 3)
    low, high = max(np.nanmin(ends, initial=low), DIES_OUT), min(np.nanmax(ends, initial=high), 1 / DIES_OUT**2)
    limits = low / (high / low) ** 0.05, high * (high / low) ** 0.05
    ax.set(**{f"{axis}scale": "log", f"{axis}lim": limits})
    fold_ticks(ax.xaxis if axis == "x" else ax.yaxis)
    if not table["growth"].between(*limits).all():
        canvas.notes.append(f"On the edge: off the scale (dies out, or under {FEW_CELLS} cells).")
    return limits
