from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from timo_sc import get
from timo_sc._data import arguments
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._data.selection import fate_name

from ._canvas import PAGE, Canvas
from ._rows import name_rows
from ._style import COLORS, ink, nothing_to_show
from ._text import width_of

#: So many panels fill a page.
_MOST_FATES = 12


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
    is hollow: every fate has top genes, whether or not anything predicts it. One without a p-value is hatched.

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
    axes
        One axes for each fate; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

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
    best = pd.Series({fate: rows["score"].max() for fate, rows in tested.items()}).fillna(-np.inf)
    shown = best.index[best.index.isin(best.nlargest(_MOST_FATES).index)].tolist()
    if fates is not None:
        names = [fate_name(arguments.several(fate)) for fate in arguments.several(fates)]
        shown = [str(name) for name in arguments.some("fates", names)]
        if absent := [fate for fate in shown if fate not in tested]:
            raise NotFoundError(
                f"The fate {listing(absent)} has not been tested. Choose from {listing(tested, 100)}, "
                "or run `tm.tl.driver_genes` on it."
            )
    panels = [tested[fate].dropna(subset="score") for fate in shown]

    width = 1.5 + max(width_of(rows["gene"]) for rows in panels)
    n_rows = math.ceil(len(shown) / max(PAGE // width, 1))
    n_columns, height = math.ceil(len(shown) / n_rows), 0.13 * max(3, *map(len, panels)) + 0.75
    canvas = Canvas(axes, len(shown), (max(n_columns * width, 3), n_rows * height + 0.4), n_columns=n_columns)
    looks: dict[str, dict[str, Any]] = {
        f"FDR < {alpha:g}": {"facecolor": COLORS[0], "edgecolor": COLORS[0]},
        "not significant": {"facecolor": ink(0), "edgecolor": ink(0.6)},
        "no test: effect size only": {"facecolor": ink(0), "edgecolor": ink(0.6), "hatch": "/////"},
    }
    used = set()
    for ax, rows, fate in zip(canvas.axes, panels, shown, strict=True):
        bars = ax.barh(name_rows(ax, rows["gene"].tolist()), rows["score"], 0.7, linewidth=0.6)
        for bar, label, p in zip(bars, ax.get_yticklabels(), rows["pvalue_adj"], strict=True):
            used.add(outcome := list(looks)[2 if np.isnan(p) else int(p >= alpha)])
            bar.set(**looks[outcome])
            label.set_fontstyle("italic")
        ax.set(title=fate, xlabel="score")
        ax.locator_params(axis="x", nbins=3)
        if rows.empty:
            nothing_to_show(ax, "The fate\ndoes not vary.")
    canvas.legend([(name, Patch(**look, linewidth=0.6)) for name, look in looks.items() if name in used], above=True)
    if fates is None and len(shown) < len(tested):
        canvas.notes.append(f"Shown are the {len(shown)} of {len(tested)} fates with the highest scores.")
    return canvas.finish(show)
