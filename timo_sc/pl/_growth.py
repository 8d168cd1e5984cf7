from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._store import colors
from timo_sc._store.result import Result
from timo_sc._store.subset import read_subset

from ._canvas import GREY, MOST_COLORS, OUTLINE, SHADE, Canvas, dot, guide, legend, legend_size
from ._growth_scale import growth_limits, growth_ticks
from ._text import column_text, time_text, width_of

_OTHERS = "#c4c4c4"
_MOST_STRETCH = 2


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
    """Plot the growth of each cell type over time, on a logarithmic scale.

    The points are those of :func:`timo_sc.get.growth`, with their intervals after :func:`timo_sc.tl.bootstrap`.
    After :func:`timo_sc.tl.sensitivity`, a point is hollow if other assumptions put it on the other side of 1.
    Growth below 0.01 is a triangle at 0.01, so that a type that dies out does not flatten the others.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groups
        The types to show. By default all; but of more than 12, only the largest have a colour and intervals.
    span
        The first and the last time label to include; by default the whole course.
    per, population_sizes, times, groupby, key
        As in :func:`timo_sc.get.growth`.
    ax
        The axes to draw on; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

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
    table = get.growth(adata, per=per, population_sizes=population_sizes, times=times, groupby=groupby, key=key)
    unit = table.attrs["unit"] if per == "time" else "interval"
    starts = subset.times[:-1]
    table = table.assign(x=pd.Index(starts).get_indexer(table["source_time"]))
    table = table[(table["x"] >= 0) & table["type"].isin(subset.chosen)]
    named = subset.chosen[subset.chosen.isin(table["type"])]
    if groups is not None and len(named) < len(subset.chosen):
        raise NotFoundError(
            f"{listing(subset.chosen.drop(named))} first appears at {subset.times[-1]}, the last time point shown, "
            "and so has no growth. Leave it out of `groups`."
        )
    if groups is None and len(named) > MOST_COLORS:
        sizes = subset.shares.loc[named].iloc[:, :-1].sum(axis=1)
        named = named[named.isin(sizes.nlargest(MOST_COLORS if len(starts) <= 8 else MOST_COLORS // 2).index)]
    shown, others = table[table["type"].isin(named)], table[~table["type"].isin(named)]

    palette = colors.of_types(adata, subset.types)
    entries = [(name, dot(palette[name])) for name in named]
    if len(others):
        entries.append((f"{others['type'].nunique()} smaller types", dot(_OTHERS, size=3)))
    if (table["growth"] < DIES_OUT).any():
        entries.append((f"below {DIES_OUT}: dies out", dot(GREY, marker="v")))
    if "stable" in shown and not shown["stable"].all():
        entries.append(("depends on assumptions", dot(GREY, filled=False)))
    legend_width, legend_height = legend_size(name for name, _ in entries)
    height = max(2.2, legend_height) + 0.6 + width_of(map(time_text, subset.times))
    canvas = Canvas(ax, 1, (max(2.8, 0.9 * len(starts)) + legend_width + 0.6, height))
    (ax,) = canvas.axes

    if len(others):
        scatter = np.random.default_rng(0).uniform(-0.35, 0.35, len(others))
        _points(ax, others["x"] + scatter, others["growth"], s=4, color=_OTHERS, linewidths=0, zorder=1)
    for name, offset in zip(named, np.linspace(-0.4, 0.4, len(named) + 2)[1:-1], strict=True):
        _series(ax, shown[shown["type"] == name], offset, palette[name])
    # The interval of one small type must not flatten all the estimates.
    (low, high), ends = growth_limits(table["growth"]), shown.filter(["ci_low", "ci_high"]).to_numpy().ravel()
    limits = growth_limits(np.r_[table["growth"], ends.clip(low / _MOST_STRETCH, high * _MOST_STRETCH)])
    ax.set(yscale="log", ylim=limits, xlim=(-0.5, len(starts) - 0.5))
    growth_ticks(ax.yaxis, *limits)
    guide(ax, y=1)
    ax.set_ylabel(f"{'relative growth' if population_sizes is None else 'growth'}\n(fold change per {unit})")
    ax.set_xlabel(column_text(result.params["time_key"]))
    # The ticks are the time points, so growth lies between them.
    canvas.category_ticks(ax, subset.times, np.arange(len(subset.times)) - 0.5)
    for x in range(1, len(starts), 2):
        ax.axvspan(x - 0.5, x + 0.5, color=SHADE, linewidth=0, zorder=0)
    legend(ax, entries)
    if "ci_low" in shown:
        canvas.remark("Bars are bootstrap intervals, which cover sampling only.")
        if ((ends < limits[0]) | (ends > limits[1])).any():
            canvas.remark("Some run off the axis.")
    return canvas.finish(show)[0]


def _series(ax: Axes, rows: pd.DataFrame, offset: float, color: str) -> None:
    """Draw one type. Its line breaks at a time point where it has no cells."""
    line = rows.set_index("x")["growth"].reindex(range(rows["x"].min(), rows["x"].max() + 1))
    ax.plot(line.index + offset, line.clip(lower=DIES_OUT), color=color, linewidth=0.6, alpha=0.6)
    x = rows["x"] + offset
    if "ci_low" in rows:  # an interval that reaches 0 runs off the axis
        low, high = (rows[end].clip(lower=DIES_OUT / 2) for end in ("ci_low", "ci_high"))
        ax.vlines(x, low, high, color=color, linewidth=1.1, gid="intervals")
    stable = rows["stable"].to_numpy(bool) if "stable" in rows else np.ones(len(rows), bool)
    style: dict[str, Any] = {"s": 15, "zorder": 3}
    _points(ax, x[stable], rows["growth"][stable], facecolors=color, edgecolors=OUTLINE, linewidths=0.3, **style)
    _points(ax, x[~stable], rows["growth"][~stable], facecolors="white", edgecolors=color, linewidths=0.9, **style)


def _points(ax: Axes, x: pd.Series, rates: pd.Series, **style: Any) -> None:
    dying = rates < DIES_OUT
    for which, marker in ((~dying, "o"), (dying, "v")):
        if which.any():
            ax.scatter(x[which], rates[which].clip(lower=DIES_OUT), marker=marker, **style)
