from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._data import arguments
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._data.selection import fate_name

from ._canvas import COLORS, GREY, PAGE, Canvas, nothing_to_show
from ._forest import name_rows
from ._text import LABEL_SIZE, n_lines, width_of, wrapped

_MOST_FATES = 12
_BARS_WIDTHS, _ROW_HEIGHT = (1.15, 1.8), 0.13


def driver_genes(
    adata: AnnData,
    fates: Any = None,
    *,
    n_top: int = 10,
    alpha: float = 0.05,
    key: str = "timo",
    axes: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot the genes that go most with each fate, by name.

    The bars are the highest scores of `get.table(adata, "driver_genes")`. That of a gene that is not significant
    is hollow: every fate has top genes, whether or not anything predicts it.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.driver_genes` has run on.
    fates
        A fate that was tested, or several. By default all, or the 12 whose top genes score highest.
    n_top
        The number of genes for each fate.
    alpha
        The false discovery rate below which a bar is filled.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    axes
        One axes for each fate; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

    Returns
    -------
    The axes, one for each fate.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.driver_genes(adata, ["A", "B"], source=2, target=4, groups="Stem")
    >>> axes = tm.pl.driver_genes(adata)
    """
    n_top, alpha = arguments.count("n_top", n_top), arguments.within("alpha", alpha, 0, 1)
    table = get.table(adata, "driver_genes", key=key)
    tested = {str(fate): rows.nlargest(n_top, "score") for fate, rows in table.groupby("fate", sort=False)}
    if fates is None:
        best = pd.Series({fate: rows["score"].max() for fate, rows in tested.items()})
        shown = best.index[best.index.isin(best.fillna(-np.inf).nlargest(_MOST_FATES).index)].tolist()
    else:
        names = [fate_name(arguments.several(fate)) for fate in arguments.several(fates)]
        shown = [str(name) for name in arguments.some("fates", names)]
        if absent := [fate for fate in shown if fate not in tested]:
            raise NotFoundError(
                f"The fate {listing(absent)} has not been tested. Choose from {listing(tested, 100)}, "
                "or run `tm.tl.driver_genes` on it."
            )
    panels = [tested[fate].dropna(subset="score")[::-1] for fate in shown]

    words = [word for fate in shown for word in fate.split()]
    bars_width = float(np.clip(1.1 * width_of(words, LABEL_SIZE), *_BARS_WIDTHS))  # so that titles break between words
    panel_width = bars_width + max(width_of(rows["gene"]) for rows in panels)
    n_rows = math.ceil(len(shown) / max(PAGE // panel_width, 1))
    n_columns = math.ceil(len(shown) / n_rows)
    titles = [wrapped(fate, int(bars_width / width_of(["x"], LABEL_SIZE))) for fate in shown]
    row_height = _ROW_HEIGHT * max(3, *map(len, panels)) + 0.14 * max(map(n_lines, titles)) + 0.45
    size = max(n_columns * panel_width, 2.4), n_rows * row_height + 0.3
    canvas = Canvas(axes, len(shown), size, n_columns=n_columns)
    for ax, rows, title in zip(canvas.axes, panels, titles, strict=True):
        significant = rows["pvalue_adj"] < alpha
        fills, edges = np.where(significant, COLORS[0], "white"), np.where(significant, COLORS[0], GREY)
        ax.barh(name_rows(ax, rows["gene"].tolist()), rows["score"], 0.7, color=fills, edgecolor=edges, linewidth=0.6)
        for label in ax.get_yticklabels():
            label.set_fontstyle("italic")
        ax.set(title=title, xlabel="score")
        ax.locator_params(axis="x", nbins=3)
        if rows.empty:
            nothing_to_show(ax, "The fate\ndoes not vary.")
    canvas.remark(f"Filled bars: FDR < {alpha:g}.")
    if fates is None and len(shown) < len(tested):
        canvas.remark(f"Shown are the {len(shown)} of {len(tested)} fates with the highest scores.")
    return canvas.finish(show)
