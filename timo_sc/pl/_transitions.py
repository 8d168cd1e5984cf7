from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._core.transport.chain import DIES_OUT, NORMALIZATIONS, Normalize, normalised
from timo_sc._data import arguments
from timo_sc._data.messages import InputError
from timo_sc._store.result import Result
from timo_sc._store.subset import choose, read_subset

from ._canvas import Canvas
from ._flow import draw_flow
from ._heatmap import draw_heatmap, fitting
from ._text import point_name

_MEANING = {"source": "share of descendants", "target": "share of ancestors", None: "joint mass"}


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

    In the flow, each type has a lane, and a band is as wide as its mass. The left edge of a block is the type's share
    of the cells; the right edge is the share of the next time point that descends from it, so a type that grows widens.

    In the heatmap, a type whose share falls below a hundredth is marked as dying out. If rows sum to 1 its row is
    grey, since it would describe descendants that do not exist. If there are more types than can be
    named on a page, about 35, the largest are shown.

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
        raise InputError(
            "Give both `source` and `target` for a heatmap, or neither for the flow over the whole course."
        )
    if source is not None:
        if span is not None:
            raise InputError("`span` is for the flow, and `source` and `target` for a heatmap. Give one or the other.")
        return _heatmap(result, (source, target), groupby, groups, normalize, threshold, ax).finish(show)[0]
    subset = read_subset(result, groupby, groups, span)
    groups = None if groups is None else subset.chosen
    edges = get.lineage(adata, groupby=groupby, threshold=threshold, groups=groups, span=span, key=key)
    return draw_flow(result, subset, edges, ax).finish(show)[0]


def _heatmap(
    result: Result,
    ends: tuple[Any, Any],
    groupby: str | None,
    groups: Any,
    normalize: Normalize,
    threshold: float,
    ax: Axes | None,
) -> Canvas:
    joint = get.transitions(result.adata, *ends, groupby=groupby, normalize=None, key=result.key)
    table = pd.DataFrame(normalised(joint.to_numpy(), normalize), joint.index, joint.columns)
    subset = read_subset(result, groupby, None, ends)
    first, last = (point_name(result.params["time_key"], subset.times[t]) for t in (0, -1))
    shares = subset.shares.iloc[:, 0].loc[joint.index]
    dying = joint.index[joint.sum(axis=1) < DIES_OUT * shares]

    rows, columns = fitting(joint, shares)
    if groups is not None:
        chosen = choose(subset.types, groups, joint.index.append(joint.columns).unique(), f"at {first} or {last}")
        sources, targets = table.index.isin(chosen), table.columns.isin(chosen)
        linked = (normalised(joint.to_numpy(), "target") >= threshold) & np.logical_or.outer(sources, targets)
        linked |= (table.to_numpy() >= threshold) & sources[:, None]
        sources, targets = sources | linked.any(axis=1), targets | linked.any(axis=0)
        # A chosen type may exchange no cells at all; its zeros then stand against the largest types.
        rows, columns = sources if sources.any() else rows, targets if targets.any() else columns

    shown = table.loc[rows, columns].copy()
    if normalize == "source":
        shown.loc[shown.index.isin(dying)] = np.nan
    top = shown.to_numpy().max() if normalize is None else 1.0
    canvas = draw_heatmap(shown, dying, _MEANING[normalize], top, ax)
    row_sums = "\n(rows sum to 1)" if normalize == "source" else ""
    column_sums = {"source": "", "target": "\n(columns sum to 1)", None: "\n(joint mass; the table sums to 1)"}
    canvas.axes[0].set(ylabel=f"source, {first}{row_sums}", xlabel=f"target, {last}{column_sums[normalize]}")
    if shown.shape != table.shape:
        which = "the largest " if groups is None else ""
        canvas.remark(
            f"Shown are {which}{rows.sum()} of {len(rows)} source types and {columns.sum()} of {len(columns)} target "
            "types. Sums include the others."
        )
    return canvas
