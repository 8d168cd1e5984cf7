from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._core.transport.chain import DIES_OUT, NORMALIZATIONS, Normalize, normalised
from timo_sc._data import arguments
from timo_sc._data.messages import InputError
from timo_sc._store.result import Result
from timo_sc._tables.lineage import lineage_table
from timo_sc._tables.subset import choose, read_subset
from timo_sc._tables.transitions import edges_table

from . import _verdict
from ._canvas import Canvas
from ._flow import draw_flow
from ._heatmap import draw_heatmap, largest
from ._rows import MEANING
from ._text import point_name


def transitions(
    adata: AnnData,
    source: Any = None,
    target: Any = None,
    *,
    groupby: str | None = None,
    groups: Any = None,
    span: tuple[Any, Any] | None = None,
    normalize: Literal["source", "target"] | None = "source",
    threshold: float = 0.05,
    key: str = "timo",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Plot the transitions between cell types: a heatmap for one pair, or the flow over the whole course.

    Both show the verdicts of :func:`timo_sc.get.transition_edges`. What is certified is solid or filled, and what is
    undecided is dashed or hollow. Nothing is certified before :func:`timo_sc.tl.bootstrap` and
    :func:`timo_sc.tl.sensitivity` have run.

    In the flow, a band is as wide as its mass. The left edge of a block is the type's share of the cells, and the
    right edge is the share of the next time point that descends from it, so a type that grows widens.

    The heatmap has the 32 largest types. One whose share falls below a hundredth is marked as dying out. If rows sum
    to 1 its row is grey, since it would describe descendants that do not exist.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    source, target
        An earlier and a later time label for the heatmap; neither for the flow.
    groupby
        The obs column of cell types; by default the recorded one.
    groups
        Show only these types: in the flow with their whole ancestry and progeny, and in the heatmap with the types
        that they exchange cells with.
    span
        The first and the last time label of the flow; by default the whole course.
    normalize
        For the heatmap, as in :func:`timo_sc.get.transitions`.
    threshold
        The flow leaves out a band that is less than this share of its target type. `groups` ignores such
        transitions too.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    ax
        The axes to draw on; by default a new figure, sized for the number of types.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> flow = tm.pl.transitions(adata)
    >>> heatmap = tm.pl.transitions(adata, 2, 8)
    """
    arguments.choice("normalize", normalize, NORMALIZATIONS)
    threshold = arguments.within("threshold", threshold, 0, 1)
    result = Result(adata, key)
    if (source is None) != (target is None):
        raise InputError("Give both `source` and `target` for a heatmap, or neither for the flow over the course.")
    if source is None:
        subset = read_subset(result, groupby, groups, span)
        edges = lineage_table(result, subset, threshold)
        return draw_flow(result, subset, edges, ax).finish(show)[0]
    if span is not None:
        raise InputError("`span` is for the flow, and `source` and `target` for a heatmap. Give one or the other.")
    return _heatmap(result, (source, target), groupby, groups, normalize, threshold, ax).finish(show)[0]


def _heatmap(
    result: Result, ends: tuple[Any, Any], groupby: str | None, groups: Any, how: Normalize, threshold: float, ax: Any
) -> Canvas:
    types, span = result.types(groupby), result.timeline.span(*ends)
    first, last = (point_name(result.params["time_key"], result.timeline.labels[t]) for t in span)
    edges = edges_table(result, types, [span], how)
    by_source = edges.drop_duplicates("source")
    sources, targets = pd.Index(by_source["source"]), pd.Index(edges["target"].unique())
    joint, values = (edges[name].to_numpy().reshape(len(sources), -1) for name in ("mass", "probability"))
    dying = by_source["source_growth"].to_numpy() < DIES_OUT

    rows, columns = largest(joint, by_source["n_source_cells"].to_numpy())
    if groups is not None:
        chosen = choose(types, groups, sources.append(targets).unique(), f"at {first} or {last}")
        start, end = sources.isin(chosen), targets.isin(chosen)
        linked = (normalised(joint, "target") >= threshold) & np.logical_or.outer(start, end)
        linked |= (values >= threshold) & start[:, None]
        start, end = start | linked.any(axis=1), end | linked.any(axis=0)
        # A chosen type may exchange no cells at all; its zeros then stand against the largest types.
        rows, columns = start if start.any() else rows, end if end.any() else columns

    table = pd.DataFrame(np.where(dying[:, None] & (how == "source"), np.nan, values), sources, targets)
    top = values[np.ix_(rows, columns)].max() if how is None else 1.0
    fields = edges[np.outer(rows, columns).ravel()]
    canvas = draw_heatmap(table.iloc[rows, columns], dying[rows], MEANING[how], top, ax, fields)
    row_sums = " (rows sum to 1)" if how == "source" else ""
    column_sums = {"source": "", "target": " (columns sum to 1)", None: " (joint mass: sums to 1)"}[how]
    canvas.axes[0].set(ylabel=f"source, {first}{row_sums}", xlabel=f"target, {last}{column_sums}")
    canvas.notes.append(_verdict.note(edges))
    if "verdict" not in edges and span[1] > span[0] + 1:
        canvas.notes.append(f"Give each spans=[{tuple(result.timeline.labels[t] for t in span)}].")
    if not (rows.all() and columns.all()):
        canvas.notes.append(
            f"Shown are {'the largest ' * (groups is None)}{rows.sum()} of {len(rows)} source types and "
            f"{columns.sum()} of {len(columns)} target types. Sums include the others."
        )
    return canvas
