from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._data import arguments
from timo_sc._data.messages import NotFoundError
from timo_sc._store.result import Result
from timo_sc._tables.growth import growth_table
from timo_sc._tables.subset import read_subset
from timo_sc._tables.transitions import edges_table

from . import _verdict
from ._canvas import PAGE, Canvas
from ._growth import set_growth_axis
from ._rows import MEANING, draw_estimates, leading, row_names, rows_height
from ._style import guide, ink, nothing_to_show
from ._text import SMALL_SIZE, column_text, wrapped


def sensitivity(
    adata: AnnData,
    *,
    groups: Any = None,
    span: tuple[Any, Any] | None = None,
    n_top: int = 10,
    normalize: Literal["source", "target"] | None = "source",
    groupby: str | None = None,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot the largest transitions and types with their verdicts, and the reason for each.

    The values are those of :func:`timo_sc.get.transition_edges` and :func:`timo_sc.get.growth`. The line is the
    range from `low` to `high`, and the band is the part of it that comes from the assumptions. Before
    :func:`timo_sc.tl.bootstrap` there is no verdict, and each row names the factor that moves it most.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.sensitivity` has run on.
    groups
        Show only these types, and the transitions from or to them.
    span
        The first and the last time label to include; by default the whole course.
    n_top
        How many rows each panel has: the largest types, and the transitions that carry the most mass, with half of
        the places kept for changes of type.
    normalize
        As in :func:`timo_sc.get.transitions`.
    groupby
        The obs column of cell types; by default the recorded one.
    axes
        Two axes to draw on; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The two axes: transitions, then growth.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.sensitivity(adata, lambda1=1, epsilon=[], graining=[], n_seeds=0)
    >>> axes = tm.pl.sensitivity(adata)
    """
    n_top, result = arguments.count("n_top", n_top), Result(adata, key)
    subset = read_subset(result, groupby, groups, span)
    edges = edges_table(result, subset.types, [(t, t + 1) for t in subset.counts.columns[:-1]], normalize)
    if "range_low" not in edges:
        raise NotFoundError(
            f"There are no ranges for the types in obs[{subset.types.key!r}]. Run `tm.tl.sensitivity` on them first."
        )
    rates = growth_table(result, subset.types)
    rates = rates[rates["source_time"].isin(subset.times[:-1]) & rates["type"].isin(subset.chosen)]
    edges, rates = leading(edges, n_top, subset.chosen), rates.nlargest(n_top, "n_cells").sort_index()
    names = [row_names(edges), row_names(rates)]
    reasons = [
        [wrapped(why, 42) for why in rows.get("reason", "moved most by " + rows["factor"].map(column_text).astype(str))]
        for rows in (edges, rates)
    ]
    heights = [max(map(rows_height, texts)) for texts in zip(names, reasons, strict=True)]
    canvas = Canvas(axes, 2, (PAGE, sum(heights) + 1.5), n_columns=1, height_ratios=heights)
    top, bottom = canvas.axes

    top.set_xlabel(MEANING[normalize])
    if normalize is not None:
        top.set_xlim(-0.03, 1.03)
    band = draw_estimates(canvas, top, edges, "probability", names[0], "range")
    bottom.set(xlabel="relative growth (fold change per interval)")
    limits = set_growth_axis(canvas, bottom, "x", rates)
    draw_estimates(canvas, bottom, rates.assign(growth=rates["growth"].clip(*limits)), "growth", names[1], "range")
    guide(bottom, x=1)
    for ax, texts in zip(canvas.axes, reasons, strict=True):
        for y, why in enumerate(texts):
            ax.text(1.03, y, why, transform=ax.get_yaxis_transform(), va="center", size=SMALL_SIZE, color=ink(0.7))
        if not texts:
            nothing_to_show(ax, "These types have none here.")
    entries = _verdict.legend_entries(edges, ["present", "gains", "loses"])
    canvas.legend([*entries, ("assumptions alone", band)], above=True)
    canvas.notes.append(_verdict.note(edges))
    return canvas.finish(show)
