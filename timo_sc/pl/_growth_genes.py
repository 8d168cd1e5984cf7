from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._data import arguments
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._store import layout, tables
from timo_sc._store.result import Result

from ._callouts import call_out
from ._canvas import PAGE, Canvas, dot, guide, legend, legend_size
from ._text import column_text, time_text

_ALPHA = 0.05
_N_NAMED = 8


def growth_genes(
    adata: AnnData,
    reference: str | None = None,
    *,
    time_points: Any = None,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot how strongly growth goes with a gene set, for TIMO against another method.

    Each point is one gene at one time point: its absolute correlation, beside its adjusted p-value.
    Above the diagonal TIMO's is the stronger. If only one growth column was tested, the panels are its
    volcano plot, with the strongest genes named, and its number of significant genes. The figure says whether
    cells or metacells were tested.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.growth_genes` has run on.
    reference
        The other growth column, among those tested; by default the second.
    time_points
        Show only this time label, or these.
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
    >>> tm.tl.growth_genes(adata, growth=["timo_growth_rate", "true_growth_rate"])
    >>> axes = tm.pl.growth_genes(adata)
    """
    result = Result(adata, key)
    table, timeline = tables.load(result, "growth_genes"), result.timeline
    tested, level = table.attrs["growth"], table.attrs["level"]
    main = layout.growth_column(key) if layout.growth_column(key) in tested else tested[0]
    others = [name for name in tested if name != main]
    if reference is not None and reference not in others:
        raise NotFoundError(
            f"`reference={reference!r}` has not been tested. "
            f"Run `tm.tl.growth_genes` with `growth={[main, reference]}`."
        )
    reference = reference or next(iter(others), None)
    times = timeline.labels[:-1]
    if time_points is not None:
        times = [
            timeline.labels[timeline.find(label, "time_points")] for label in arguments.some("time_points", time_points)
        ]
        if timeline.labels[-1] in times:
            raise NotFoundError(
                f"There is no growth at the last time point. Choose from {listing(timeline.labels[:-1], 500)}."
            )
    table = table.assign(
        strength=table["correlation"].abs(),
        evidence=-np.log10(table["pvalue_adj"].clip(lower=1e-300)),
        twin=table.groupby(["growth", "time", "gene"], sort=False).cumcount(),  # genes may share a name
    )
    ours, theirs = (table[table["growth"] == name] for name in (main, reference))
    both = ours.merge(theirs, on=["time", "gene", "twin"], suffixes=("", "_other"))

    canvas = Canvas(axes, 2, (PAGE, max(2.5, legend_size(times)[1]) + 0.8))
    if level == "cell":
        canvas.remark("Cells of a metacell share their growth: at the cell level, most genes that vary at all pass.")
    left, right = canvas.axes
    colors = mpl.colormaps["viridis"](np.linspace(0, 0.88, len(times)))
    many = len(ours) > 5_000
    style: dict[str, Any] = {"s": 3 if many else 10, "linewidths": 0, "alpha": 0.75, "rasterized": many}
    for x, (time, color) in enumerate(zip(times, colors, strict=True)):
        if reference is None:
            rows = ours[ours["time"] == time]
            left.scatter(rows["correlation"], rows["evidence"], color=color, **style)
            right.bar(x, (rows["pvalue_adj"] < _ALPHA).sum(), color=color)
        else:
            rows = both[both["time"] == time]
            left.scatter(rows["strength_other"], rows["strength"], color=color, **style)
            right.scatter(rows["evidence_other"], rows["evidence"], color=color, **style)
    name = "TIMO" if main == layout.growth_column(key) else column_text(main)
    time_name = column_text(result.params["time_key"])
    legend(right, [(time_text(time), dot(color)) for time, color in zip(times, colors, strict=True)], title=time_name)
    if reference is None:
        left.set(xlabel=f"Spearman correlation\nwith growth ({name})", ylabel="−log₁₀ adjusted p")
        left.set(title=f"{level} level")
        left.margins(0.15)
        guide(left, y=-np.log10(_ALPHA))
        left.set_ylim(bottom=0)
        left.locator_params(nbins=5)
        right.set(xlabel=time_name, ylabel=f"genes with FDR < {_ALPHA}", ylim=(0, max(1, right.get_ylim()[1])))
        right.locator_params(axis="y", integer=True)
        canvas.category_ticks(right, times)
        drawn = ours[ours["time"].isin(times)].dropna(subset="evidence")
        top = drawn.sort_values(["evidence", "strength"], ascending=False).drop_duplicates("gene")[:_N_NAMED]
        canvas.settle()
        call_out(left, top["gene"], top[["correlation", "evidence"]].to_numpy())
    else:
        for ax, title in ((left, "absolute Spearman correlation"), (right, "−log₁₀ adjusted p")):
            ax.set(xlabel=column_text(reference), ylabel=name, title=f"{title}, {level} level")
            guide(ax)
    return canvas.finish(show)
