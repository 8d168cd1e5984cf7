from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from scipy import stats

from timo_sc import get
from timo_sc._core.arrays import Floats
from timo_sc._core.transport.chain import NORMALIZATIONS
from timo_sc._data import arguments
from timo_sc._data.messages import InputError, NotFoundError
from timo_sc._store.intervals import N_KEPT, read_intervals
from timo_sc._store.result import Result
from timo_sc._store.subset import read_subset

from ._canvas import COLORS, Canvas, legend, nothing_to_show
from ._forest import MEANING, height_of, leading, name_rows, row_name
from ._text import time_text, width_of

_DENSITY_HEIGHT = 1.2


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
    """Plot a pair's largest transitions with their intervals, and one bootstrap distribution against the normal.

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
    >>> adata = tm.datasets.mixture()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.bootstrap(adata, n_boot=100)
    >>> axes = tm.pl.intervals(adata)
    """
    arguments.choice("normalize", normalize, NORMALIZATIONS)
    n_top = arguments.count("n_top", n_top)
    result = Result(adata, key)
    types, (first, last) = result.types(groupby), result.timeline.span_or_pair(source, target)
    if (stored := read_intervals(result, types)) is None:
        raise NotFoundError(
            f"There are no intervals for the types in obs[{types.key!r}]. Run `tm.tl.bootstrap` on them first."
        )
    times = [result.timeline.labels[first], result.timeline.labels[last]]
    if (first, last) not in stored.spans:
        raise NotFoundError(
            f"{times[0]} → {times[1]} is not a consecutive pair, and has no intervals. "
            f"Run `tm.tl.bootstrap` with `spans={[tuple(times)]}`."
        )
    edges = get.transition_edges(adata, source=times[0], target=times[1], groupby=groupby, normalize=normalize, key=key)
    sources, targets, draws = stored.draws((first, last), normalize)
    ends = pd.MultiIndex.from_arrays([types.names.get_indexer(edges[end]) for end in ("source", "target")])
    edges["draws"] = pd.MultiIndex.from_arrays([sources, targets]).get_indexer(ends)  # -1 where none were kept
    edges["name"] = [row_name(*names) for names in zip(edges["source"], edges["target"], strict=True)]
    top = leading(edges, n_top, read_subset(result, groupby, groups, times).chosen)
    top = top.sort_values("probability", kind="stable")
    if transition is None:
        focus = _most_telling(edges[edges["draws"] >= 0], top.index)
    else:
        wanted = tuple(types.find(name) for name in arguments.several(transition))
        matches = edges.index[[kept and codes == wanted for kept, codes in zip(edges["draws"] >= 0, ends, strict=True)]]
        if matches.empty:
            raise InputError(
                f"`transition` must be a (source type, target type) among the {N_KEPT} largest, not {transition!r}."
            )
        focus = matches[0]

    names = top["name"].tolist()
    heights = [height_of(names), _DENSITY_HEIGHT]
    canvas = Canvas(axes, 2, (width_of(names) + 4, sum(heights) + 1.4), n_columns=1, height_ratios=heights)
    forest, density = canvas.axes
    y, fills = name_rows(forest, names), [COLORS[int(i == focus)] for i in top.index]
    forest.hlines(y, top["ci_low"], top["ci_high"], colors=fills, linewidth=1.2)
    forest.scatter(top["probability"], y, c=fills, s=14, zorder=3)
    title = f"{' → '.join(map(time_text, times))}, {100 * stored.params['confidence']:g}% intervals"
    forest.set(xlabel=MEANING[normalize], title=title)
    _distribution(density, draws[:, edges["draws"][focus]], edges.loc[focus])
    density.set(xlabel=MEANING[normalize], ylabel="density", title=edges["name"][focus])
    return canvas.finish(show)


def _most_telling(edges: pd.DataFrame, shown: pd.Index) -> int:
    """Choose the largest transition that is not close to 0 or 1, or else the least certain; one `shown` if possible."""
    if edges.index.isin(shown).any():
        edges = edges[edges.index.isin(shown)]
    undecided = edges[edges["probability"].between(0.05, 0.95)]
    return int(undecided["mass"].idxmax() if len(undecided) else edges["se"].fillna(0).idxmax())


def _distribution(ax: Axes, draws: Floats, edge: pd.Series) -> None:
    draws = draws[np.isfinite(draws)].astype(float)
    if len(draws) < 2 or np.ptp(draws) < 1e-6:
        ax.axvline(edge["probability"], ymax=0.5, color="black", linestyle="--", linewidth=0.8)
        ax.set(xlim=(-0.05, 1.05), yticks=[])
        nothing_to_show(ax, "The replicates do not vary.")
        return
    ax.hist(
        draws,
        bins=int(np.clip(np.sqrt(len(draws)), 5, 40)),
        density=True,
        color=COLORS[1],
        alpha=0.5,
        edgecolor="white",
        linewidth=0.4,
    )
    x = np.linspace(max(draws.mean() - 4 * edge["se"], 0), min(draws.mean() + 4 * edge["se"], 1), 200)
    (normal,) = ax.plot(x, stats.norm.pdf(x, draws.mean(), edge["se"]), color="black", linewidth=1)
    estimate = ax.axvline(edge["probability"], ymax=0.85, color="black", linestyle="--", linewidth=0.8)
    ax.locator_params(nbins=4)
    legend(ax, [("bootstrap", ax.patches[0]), ("normal", normal), ("estimate", estimate)])
