from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._core.arrays import Floats
from timo_sc._data import selection
from timo_sc._store import colors
from timo_sc._store.result import Result

from ._canvas import GREY, PAGE, PALE, Canvas, legend_size
from ._text import column_text, time_text, width_of

_MOST_FATES, _MOST_BANDS = 6, 3


def gene_trends(
    adata: AnnData,
    genes: str | Sequence[str],
    fates: Any = None,
    *,
    target: Any = None,
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    groupby: str | None = None,
    key: str = "timo",
    axes: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot the expression of genes over time, along the ancestors of some fates.

    Lines are the means from :func:`timo_sc.get.gene_trends`. For up to three fates, bands are one standard deviation
    over the cells: their spread, not the error of the mean. Time is to scale, except where the labels do not tell how
    much of it passes: such intervals are hatched.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    fates
        A cell type at `target`, or several, or groups of them as in :func:`timo_sc.tl.driver_genes`. By default the
        six largest.
    genes, target, layer, use_raw, gene_symbols, groupby, key
        As in :func:`timo_sc.get.gene_trends`.
    axes
        One axes for each gene; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

    Returns
    -------
    The axes, one for each gene.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> axes = tm.pl.gene_trends(adata, ["gene_15", "gene_30"], ["A1", "B"])
    """
    result = Result(adata, key)
    types = result.types(groupby)
    stop = selection.final(result.timeline, target)
    counts = np.bincount(types.codes[result.timeline.cells[stop]], minlength=len(types.names))
    capped = fates is None and np.count_nonzero(counts) > _MOST_FATES
    if capped:
        fates = types.names[np.sort(np.argsort(-counts, kind="stable")[:_MOST_FATES])]
    table = get.gene_trends(
        adata,
        genes,
        fates,
        target=target,
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
        groupby=groupby,
        key=key,
    )
    times = result.timeline.labels[: stop + 1]
    palette = _palette(colors.of_types(adata, types), table["fate"].unique().tolist())
    n_genes, banded = table["gene"].nunique(), table["fate"].nunique() <= _MOST_BANDS
    gaps = result.timeline.gaps()[:stop]
    x, unknown = _positions(gaps), np.flatnonzero(np.isnan(gaps))

    legend_width, legend_height = legend_size(table["fate"].unique())
    panel_width = float(np.clip(0.16 * len(times), 1.7, 2.4))
    n_columns = min(n_genes, int((PAGE - legend_width) / panel_width))
    row_height = 1.95 + width_of(map(time_text, times))
    size = (
        1.4 * panel_width * n_columns + legend_width,
        max(row_height * math.ceil(n_genes / n_columns), legend_height + 0.3),
    )
    canvas = Canvas(axes, n_genes, size, n_columns=n_columns)
    lines, ylabel = {}, "expression (mean ± sd)" if banded else "mean expression"
    for i, (ax, (gene, rows)) in enumerate(zip(canvas.axes, table.groupby("gene", sort=False), strict=True)):
        floor = 0 if (rows["mean"] >= 0).all() else None
        for fate, trend in rows.groupby("fate", sort=False):
            mean, sd = trend["mean"], trend["sd"]
            if banded:
                low, high = (mean - sd).clip(lower=floor), mean + sd
                ax.fill_between(x, low, high, color=palette[fate], alpha=0.16, linewidth=0)
            (lines[fate],) = ax.plot(x, mean, color=palette[fate], marker="o", markersize=2.5, linewidth=1.1)
        ax.set_title(gene, fontstyle="italic")
        ax.set(xlabel=column_text(result.params["time_key"]), ylabel="" if i % n_columns else ylabel)
        canvas.category_ticks(ax, times, x)
        if len(unknown) < len(gaps):
            for pair in unknown:
                ax.axvspan(x[pair], x[pair + 1], facecolor="none", edgecolor=PALE, hatch="////", linewidth=0, zorder=0)
    canvas.legend(list(lines.items()), title="ancestors of")
    if capped:
        canvas.remark(f"Shown are the {_MOST_FATES} largest of {np.count_nonzero(counts)} fates.")
    if len(unknown):
        where = "Time is" if len(unknown) == len(gaps) else "Hatched intervals are"
        canvas.remark(f"{where} not to scale: the labels give no duration.")
    return canvas.finish(show)


def _palette(of_types: dict[Any, str], fates: list[Any]) -> dict[Any, str]:
    """Give each fate its type's colour. A group of types has none, and takes one that no other line has."""
    taken = {of_types[fate] for fate in fates if fate in of_types}
    spare = cycle([color for color in colors.distinct(len(fates)) if color not in taken] or [GREY])
    return {fate: of_types[fate] if fate in of_types else next(spare) for fate in fates}


def _positions(gaps: Floats) -> Floats:
    """Place the time points from 0 on, giving an interval of unknown length that of a typical one."""
    known = ~np.isnan(gaps)
    typical = np.median(gaps[known]) if known.any() else 1.0
    return np.r_[0, np.where(known, gaps, typical).cumsum()]
