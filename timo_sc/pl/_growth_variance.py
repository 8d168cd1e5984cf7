from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from timo_sc import metrics
from timo_sc._data import obs
from timo_sc._store import colors
from timo_sc._store.result import Result

from ._canvas import COLORS, GREY, MOST_COLORS, Canvas, dot, guide, legend, legend_size, nothing_to_show
from ._text import column_text

_NO_VARIANCE = 1e-12


def growth_variance(
    adata: AnnData,
    reference: str | None = None,
    *,
    groupby: str | None = None,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot how much growth rates vary within cell types: per time point, and pooled.

    Each point is one type at one time point, from :func:`timo_sc.metrics.growth_distortion`. A type
    without variance, such as one of a single metacell, has no logarithm: it is left out and counted.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    reference
        The obs column of another method's growth rates, with mean 1 at each time point. The plot then shows
        log10 of its variance over TIMO's, as in the paper; otherwise log10 of TIMO's own.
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
    The two axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.timo(adata, metacell_key=None, key_added="cells")
    >>> axes = tm.pl.growth_variance(adata, "cells_growth_rate")
    """
    result = Result(adata, key)
    types, times = result.types(groupby), result.timeline.labels[:-1]
    table = metrics.growth_distortion(adata, groupby=groupby, key=key)
    value, label = (
        np.log10(table["variance"].where(table["variance"] > _NO_VARIANCE)),
        "log₁₀ variance of growth\nwithin a type",
    )
    if reference is not None:
        obs.numbers(adata, reference, "reference")  # so that an error names this argument
        other = metrics.growth_distortion(adata, reference, groupby=groupby, key=key)["variance"]
        value, label = (
            np.log10(other.where(other > _NO_VARIANCE)) - value,
            f"log₁₀ variance ratio\n({column_text(reference)} / TIMO)",
        )
    kept = table.assign(value=value).dropna(subset="value")
    names = types.names[types.names.isin(kept["type"])]
    named = 0 < len(names) <= MOST_COLORS

    width = float(np.clip(0.42 * len(times), 2.6, 4.5))
    legend_width, legend_height = legend_size(names if named else [])
    canvas = Canvas(axes, 2, (width + 2.6 + legend_width, max(2.2, legend_height) + 0.9), width_ratios=[width, 1.6])
    by_time, pooled = canvas.axes
    palette = colors.of_types(adata, types)
    for x, time in enumerate(times):
        group = kept[kept["time"] == time]
        if len(group):
            lines: dict[str, Any] = {
                f"{part}props": {"color": "black", "linewidth": 0.8} for part in ("box", "whisker", "cap")
            }
            by_time.boxplot(
                group["value"],
                positions=[x],
                widths=0.6,
                showfliers=False,
                manage_ticks=False,
                medianprops={"color": "black", "linewidth": 1.5},
                **lines,
            )
            spread = np.linspace(-0.2, 0.2, len(group) + 2)[1:-1]
            fills = [palette[name] for name in group["type"]] if named else COLORS[0]
            by_time.scatter(
                x + spread,
                group["value"],
                s=16 if named else 5,
                c=fills,
                linewidths=0,
                alpha=0.9 if named else 0.6,
                zorder=3,
            )
    by_time.set(xlim=(-0.6, len(times) - 0.4), xlabel=column_text(result.params["time_key"]), ylabel=label)
    canvas.category_ticks(by_time, times)
    low, high = (kept["value"].min() - 0.05, kept["value"].max() + 0.05) if len(kept) else (-1, 1)
    bins = np.linspace(low, high, int(np.clip(2 * np.sqrt(len(kept)), 5, 30)) + 1).tolist()
    pooled.hist(kept["value"], bins=bins, color=COLORS[0], edgecolor="white", linewidth=0.5)
    pooled.set(xlabel=label, ylabel="types × time points", ylim=(0, None))
    pooled.locator_params(axis="x", nbins=4)
    pooled.yaxis.set_major_locator(MaxNLocator(integer=True))
    if reference is not None:
        guide(by_time, y=0)
        guide(pooled, x=0)
    if named:
        legend(pooled, [(name, dot(palette[name])) for name in names])
    if kept.empty:
        nothing_to_show(by_time, "No type varies in its growth:\neach needs two or more metacells.")
    if len(kept) < len(table):
        by_time.set_title(f"{len(table) - len(kept)} of {len(table)} left out: no variance", color=GREY)
    return canvas.finish(show)
