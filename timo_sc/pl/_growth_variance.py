from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import metrics
from timo_sc._data import obs
from timo_sc._store.result import Result

from ._canvas import Canvas, legend_size
from ._embedding import label_legend
from ._style import COLORS, guide, ink, nothing_to_show
from ._text import column_text

#: A variance below this is the rounding of equal rates.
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
    axes
        Two axes to draw on; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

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
    value = np.log10(table["variance"].where(table["variance"] > _NO_VARIANCE))
    label = "log₁₀ variance of growth\nwithin a type"
    if reference is not None:
        obs.numbers(adata, reference, "reference")  # so that an error names this argument
        other = metrics.growth_distortion(adata, reference, groupby=groupby, key=key)["variance"]
        value = np.log10(other.where(other > _NO_VARIANCE)) - value
        label = f"log₁₀ variance ratio\n({column_text(reference)} / TIMO)"
    kept = table.assign(value=value, code=types.names.get_indexer(table["type"])).dropna(subset="value")
    palette, entries, too_many = label_legend(adata, types, kept["code"].to_numpy())
    palette, entries = ([COLORS[0]] * len(palette), []) if too_many else (palette, entries)

    width, (legend_width, legend_height) = float(np.clip(0.42 * len(times), 2.6, 4.5)), legend_size(entries)
    canvas = Canvas(axes, 2, (width + 2.6 + legend_width, max(2.2, legend_height) + 0.9), width_ratios=[width, 1.6])
    by_time, pooled = canvas.axes
    line = {"color": ink(), "linewidth": 0.8}
    lines: dict[str, Any] = {f"{part}props": line for part in ("box", "whisker", "cap", "median")}
    for x, time in enumerate(times):
        if len(group := kept[kept["time"] == time]):
            by_time.boxplot(group["value"], positions=[x], widths=0.6, showfliers=False, manage_ticks=False, **lines)
            spread, fills = np.linspace(-0.2, 0.2, len(group) + 2)[1:-1], np.array(palette)[group["code"]]
            by_time.scatter(x + spread, group["value"], 5 if too_many else 16, fills, lw=0, alpha=0.8, zorder=3)
    by_time.set(xlim=(-0.6, len(times) - 0.4), xlabel=column_text(result.params["time_key"]), ylabel=label)
    canvas.category_ticks(by_time, times)
    pooled.hist(kept["value"].round(6), bins="sturges", color=COLORS[0], edgecolor=ink(0), linewidth=0.5)
    pooled.set(xlabel=label, ylabel="types × time points", ylim=(0, None))
    pooled.locator_params(nbins=4, integer=True)
    if reference is not None:
        guide(by_time, y=0)
        guide(pooled, x=0)
    canvas.legend(entries)
    if kept.empty:
        nothing_to_show(by_time, "No type varies in its growth:\neach needs two or more metacells.")
    if len(kept) < len(table):
        canvas.notes.append(f"{len(table) - len(kept)} of {len(table)} left out: no variance.")
    return canvas.finish(show)
