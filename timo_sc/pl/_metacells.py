from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._core.arrays import group_means
from timo_sc._data import obs
from timo_sc._data.course import Request, read_times
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._store.layout import recorded_params
from timo_sc._tables import colors

from ._canvas import Canvas, legend_size
from ._embedding import axis_labels, draw_labels, label_legend, plane, read_basis
from ._style import ink
from ._text import point_name


def metacells(
    adata: AnnData,
    time: Any = None,
    group: Any = None,
    *,
    basis: str | None = None,
    time_key: str | None = None,
    groupby: str | None = None,
    metacell_key: str = "metacell",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot the cells of one time point by type, beside one type by metacell.

    Parameters
    ----------
    adata
        An object with metacells, from :func:`timo_sc.pp.metacells` or any other method.
    time
        The time label; by default the last.
    group
        The type to show by metacell; by default the commonest at that time.
    basis
        The obsm key to draw, such as `"umap"`. By default `X_umap`, or else the embedding of the metacells.
    time_key, groupby
        The time column and the cell types; by default the recorded ones.
    metacell_key
        The obs column of metacells.
    axes
        Two axes to draw on; by default a new figure.
    show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The two axes. In the second, ringed points are the centroids.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.pp.metacells(adata, groupby="cell_type")
    >>> axes = tm.pl.metacells(adata, 4, "A")
    """
    obs.require_anndata(adata)
    if not obs.has_column(adata, metacell_key):
        raise NotFoundError(f"There is no obs[{metacell_key!r}]. Run `tm.pp.metacells` first, or pass `metacell_key=`.")
    params = recorded_params(adata, metacell_key)
    if groupby is None and params:
        groupby = params["groupby"] or params["population_key"]
    if groupby is None:
        raise InputError("No cell types are recorded. Pass `groupby=`, a column of cell types or clusters.")
    types, labels = obs.types(adata, groupby), obs.labels(adata, metacell_key, "metacell_key")
    time_key, timeline = read_times(adata, Request(time_key=time_key), params)
    t = len(timeline.labels) - 1 if time is None else timeline.find(time, "time")
    codes = types.codes[timeline.cells[t]]
    focus = int(np.bincount(codes).argmax()) if group is None else types.find(group)
    if focus not in codes:
        present = listing(types.names[np.unique(codes)])
        raise NotFoundError(f"There are no cells of {group!r} at {timeline.labels[t]}, only {present}.")

    def built_in() -> Embedding:
        choice = Choice.recorded(params) if params else Choice([("X_pca",)] * (len(timeline.labels) - 1))
        if absent := choice.absent(adata):
            raise NotFoundError(f"{listing(absent)} is not in `adata.obsm`. Pass `basis=`, an embedding to draw.")
        keys = choice.keys if choice.per_pair else choice.keys[:1] * (len(timeline.labels) - 1)
        return Embedding(adata, timeline, Choice([own[:1] for own in keys]))

    embedding = read_basis(adata, timeline, basis, built_in)
    points, (palette, entries, title) = plane(embedding, t), label_legend(adata, types, codes)
    legend_width, legend_height = legend_size(entries)
    canvas = Canvas(axes, 2, (5.6 + legend_width, max(2.5, legend_height) + 0.5))
    overview, detail = canvas.axes
    draw_labels(overview, points, codes, palette, 2.4)
    overview.set(title=point_name(time_key, timeline.labels[t]), xticks=[], yticks=[], **axis_labels(embedding))
    canvas.legend(entries, title=f"left: {title or 'types'}")

    used, member = np.unique(labels.codes[timeline.cells[t]][codes == focus], return_inverse=True)
    points, fills, size = points[codes == focus], colors.distinct(len(used)), np.clip(2_000 / len(used), 4, 45)
    draw_labels(detail, points, member, fills, 2.4)
    x, y = group_means(points, member, len(used)).T
    detail.scatter(x, y, size, fills, edgecolors=ink(), lw=size**0.5 / 8)
    counted = f"{len(points):,} cells in {len(used):,} metacell{'s' * (len(used) > 1)}"
    detail.set(title=f"{types.names[focus]}\n{counted}", xticks=[], yticks=[], **axis_labels(embedding))
    return canvas.finish(show)
