from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._data import selection
from timo_sc._store.result import Result
from timo_sc._tables import colors

from ._canvas import PAGE, Canvas, legend_size
from ._style import dot, ink
from ._text import column_text, time_text, width_of

#: More lines, or more bands, than this hide each other.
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
        As in :func:`timo_sc.pl.transitions`.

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
    types, stop = result.types(groupby), selection.final(result.timeline, target)
    present, sizes = result.type_sizes(stop, types)
    if capped := fates is None and len(present) > _MOST_FATES:
        fates = types.names[np.sort(present[np.argsort(-sizes, kind="stable")[:_MOST_FATES]])]
    expression: dict[str, Any] = {"layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols}
    table = get.gene_trends(adata, genes, fates, target=target, groupby=groupby, key=key, **expression)
    names = table["fate"].unique().tolist()
    own = [name for name in names if name in types.names]
    palette = dict(zip(own, colors.of_names(adata, types, own), strict=True))
    # A group of types has no colour, and takes one that no other line has.
    spare = (color for color in colors.distinct(2 * len(names)) if color not in palette.values())
    entries = [(name, dot(palette.get(name) or next(spare))) for name in names]

    times, gaps = result.timeline.labels[: stop + 1], result.timeline.gaps()[:stop]
    unknown = np.isnan(gaps)
    x = np.r_[0, np.where(unknown, 1 if unknown.all() else np.nanmedian(gaps), gaps).cumsum()]
    n_genes, banded = table["gene"].nunique(), len(names) <= _MOST_BANDS
    legend_width, legend_height = legend_size(entries)
    n_columns = min(n_genes, int((PAGE - legend_width) / np.clip(0.16 * len(times), 1.7, 2.4)))
    height = (1.95 + width_of(map(time_text, times))) * math.ceil(n_genes / n_columns)
    canvas = Canvas(axes, n_genes, (2.8 * n_columns + legend_width, max(height, legend_height)), n_columns=n_columns)
    for i, (ax, (gene, rows)) in enumerate(zip(canvas.axes, table.groupby("gene", sort=False), strict=True)):
        for (_, trend), (_, mark) in zip(rows.groupby("fate", sort=False), entries, strict=True):
            mean, sd, floor = trend["mean"], trend["sd"], 0 if (rows["mean"] >= 0).all() else None
            ax.plot(x, mean, color=mark.get_color(), marker="o", markersize=2.5, linewidth=1.1)
            if banded:
                ax.fill_between(x, (mean - sd).clip(lower=floor), mean + sd, color=mark.get_color(), alpha=0.16, lw=0)
        for pair in np.flatnonzero(unknown & ~unknown.all()):
            ax.axvspan(x[pair], x[pair + 1], facecolor="none", edgecolor=ink(0.15), hatch="////", lw=0, zorder=0)
        ax.set_title(gene, fontstyle="italic")
        ylabel = "expression (mean ± sd)" if banded else "mean expression"
        ax.set(xlabel=column_text(result.params["time_key"]), ylabel="" if i % n_columns else ylabel)
        canvas.category_ticks(ax, times, x)
    canvas.legend(entries, title="ancestors of")
    if capped:
        canvas.notes.append(f"Shown are the {_MOST_FATES} largest of {len(present)} fates.")
    if unknown.any():
        where = "Time is" if unknown.all() else "Hatched intervals are"
        canvas.notes.append(f"{where} not to scale: the labels give no duration.")
    return canvas.finish(show)
