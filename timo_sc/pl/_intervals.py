from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from scipy import stats

from timo_sc._core.arrays import Floats
from timo_sc._data import arguments
from timo_sc._data.messages import InputError, NotFoundError
from timo_sc._store.intervals import N_KEPT, read_intervals
from timo_sc._store.result import Result
from timo_sc._tables.subset import read_subset
from timo_sc._tables.transitions import edges_table

from . import _verdict
from ._canvas import Canvas
from ._rows import MEANING, draw_estimates, leading, row_names, rows_height
from ._style import COLORS, guide, ink, nothing_to_show
from ._text import point_name, time_text, width_of


def intervals(
    adata: AnnData,
    source: Any = None,
    target: Any = None,
    *,
    n_top: int = 10,
    groups: Any = None,
    transition: tuple[Any, Any] | None = None,
    normalize: Literal["source", "target"] | None = "source",
    groupby: str | None = None,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot a pair's largest transitions with their verdicts, and one bootstrap distribution against the normal.

    The line is the range from `low` to `high` of :func:`timo_sc.get.transition_edges`, and the band is the part of it
    that comes from sampling.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.bootstrap` has run on.
    source, target
        Consecutive time labels, or one of the bootstrap's `spans`. One alone gives its pair; neither, the first.
    n_top
        How many transitions to show: those that carry the most mass, with half of the places kept for changes of
        type. Those of a type that dies out are left out.
    groups
        Show only transitions from or to these types.
    transition
        The `(source type, target type)` whose distribution is shown, one of the 30 largest. By default the
        largest whose probability is not close to 0 or 1.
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
    The two axes.

    Examples
    --------
    >>> adata = tm.datasets.mixture()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.bootstrap(adata, n_boot=100)
    >>> axes = tm.pl.intervals(adata)
    """
    n_top, result = arguments.count("n_top", n_top), Result(adata, key)
    types, span = result.types(groupby), result.timeline.span_or_pair(source, target)
    if (stored := read_intervals(result, types)) is None:
        raise NotFoundError(
            f"There are no intervals for the types in obs[{types.key!r}]. Run `tm.tl.bootstrap` on them first."
        )
    first, last = times = tuple(result.timeline.labels[t] for t in span)
    if span not in stored.spans:
        raise NotFoundError(
            f"{first} → {last} is not a consecutive pair, and has no intervals. "
            f"Run `tm.tl.bootstrap` with `spans={[times]}`."
        )
    edges = edges_table(result, types, [span], normalize)
    top = leading(edges, n_top, read_subset(result, groupby, groups, times).chosen)
    sources, targets, draws = stored.draws(span, normalize)
    ends = pd.MultiIndex.from_arrays([types.names.get_indexer(edges[end]) for end in ("source", "target")])
    kept = edges.iloc[ends.get_indexer(list(zip(sources, targets, strict=True)))]  # a row for each column of draws
    focus = int(np.lexsort((kept["mass"], kept["probability"].between(0.05, 0.95), kept.index.isin(top.index)))[-1])
    if transition is not None:
        wanted = tuple(types.find(name) for name in arguments.several(transition))
        if wanted not in (listed := ends[kept.index].tolist()):
            raise InputError(
                f"`transition` must be a (source type, target type) among the {N_KEPT} largest, not {transition!r}."
            )
        focus = listed.index(wanted)

    top = top.sort_values("probability", ascending=False, kind="stable")
    names = row_names(top, dated=False)
    heights = [rows_height(names), 1.1]
    canvas = Canvas(axes, 2, (width_of(names) + 3.8, sum(heights) + 1.7), n_columns=1, height_ratios=heights)
    forest, density = canvas.axes
    band = draw_estimates(canvas, forest, top, "probability", names, "ci")
    forest.set_xlabel(f"{MEANING[normalize]}\n{point_name(result.params['time_key'], first)} to {time_text(last)}")
    sampling = f"{100 * stored.params['confidence']:g}% sampling interval"
    canvas.legend([*_verdict.legend_entries(top, ["present"]), (sampling, band)], above=True)
    _distribution(density, draws[:, focus], kept.iloc[focus])
    density.set(xlabel=MEANING[normalize], ylabel="density", title=row_names(kept, dated=False)[focus])
    canvas.notes += [_verdict.note(edges), "Below: the bootstrap's replicates, a normal curve, and the estimate."]
    return canvas.finish(show)


def _distribution(ax: Axes, draws: Floats, edge: pd.Series) -> None:
    draws = draws[np.isfinite(draws)].astype(float)
    guide(ax, x=edge["probability"])
    if len(draws) < 2 or np.ptp(draws) < 1e-6:  # the rounding of stored replicates
        ax.set(xlim=(-0.05, 1.05), yticks=[])
        nothing_to_show(ax, "The replicates do not vary.")
        return
    ax.hist(draws, bins="sqrt", density=True, color=COLORS[5], alpha=0.5, edgecolor=ink(0), linewidth=0.4)
    x = (draws.mean() + edge["se"] * np.linspace(-4, 4, 200)).clip(0, 1)
    ax.plot(x, stats.norm.pdf(x, draws.mean(), edge["se"]), color=ink(), linewidth=1)
    ax.locator_params(nbins=4)
