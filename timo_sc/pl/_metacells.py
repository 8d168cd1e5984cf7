from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from timo_sc._core.arrays import Floats, group_means
from timo_sc._data import obs
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._store import colors
from timo_sc._store.layout import recorded_params
from timo_sc._store.metacell_record import read_metacell_course

from ._canvas import Canvas, dot, legend, legend_labels, legend_size
from ._layout import point_style, read_layout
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
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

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
    if groupby is None and (params := recorded_params(adata, metacell_key)):
        groupby = params["groupby"] or params["population_key"]
    course, labels = read_metacell_course(adata, metacell_key, time_key, groupby, None)
    if (types := course.types) is None:
        raise InputError("No cell types are recorded. Pass `groupby=`, a column of cell types or clusters.")
    timeline = course.timeline
    t = len(timeline.labels) - 1 if time is None else timeline.find(time, "time")
    cells = timeline.cells[t]
    codes, counts = types.codes[cells], np.bincount(types.codes[cells], minlength=len(types.names))
    focus = int(counts.argmax()) if group is None else types.find(group)
    if not counts[focus]:
        raise NotFoundError(
            f"There are no cells of {group!r} at {timeline.labels[t]}, only {listing(types.names[counts > 0])}."
        )
    layout = read_layout(adata, timeline, basis, lambda: course.embedding)
    points = layout.points[t]
    listed, title = legend_labels(types, codes)

    legend_width, legend_height = legend_size(listed)
    canvas = Canvas(axes, 2, (5.6 + legend_width, max(2.5, legend_height) + 0.5))
    overview, detail = canvas.axes
    palette = colors.of_types(adata, types)
    _scatter(overview, points, np.array([palette[name] for name in types.names])[codes])
    legend(overview, [(name, dot(palette[name])) for name in listed], title=title)
    overview.set_title(point_name(course.params["time_key"], timeline.labels[t]))

    used, member = np.unique(labels.codes[cells][codes == focus], return_inverse=True)
    points, fills = points[codes == focus], np.array(colors.distinct(len(used)))
    _scatter(detail, points, fills[member])
    x, y = group_means(points, member, len(used)).T
    size = float(np.clip(2_000 / len(used), 4, 45))
    detail.scatter(
        x,
        y,
        s=size,
        c=fills,
        edgecolors="black",
        linewidths=size**0.5 / 8,
        zorder=3,
    )
    counted = f"{len(points):,} cells in {len(used):,} metacell{'s' * (len(used) > 1)}"
    detail.set_title(f"{types.names[focus]}\n{counted}")
    for ax in canvas.axes:
        ax.set(xlabel=layout.axis_names[0], ylabel=layout.axis_names[1], xticks=[], yticks=[])
    return canvas.finish(show)


def _scatter(ax: Axes, points: Floats, colors: np.ndarray) -> None:
    distinct, which = np.unique(colors, return_inverse=True)
    order = np.random.default_rng(0).permutation(len(points))  # so that no label hides the others
    x, y = points[order].T
    ax.scatter(x, y, c=to_rgba_array(distinct)[which[order]], **point_style(len(points), 2.4))
