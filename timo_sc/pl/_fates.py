from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._core.arrays import Floats, divide
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._data.selection import fate_name
from timo_sc._store.fates import read_fates, read_progeny
from timo_sc._store.result import Result
from timo_sc._tables.subset import choose

from ._canvas import Canvas, legend_size
from ._embedding import label_legend
from ._heatmap import draw_heatmap, largest
from ._style import dot, guide, ink, nothing_to_show
from ._text import LABEL_SIZE, column_text, point_name, time_text, wrapped

#: Odds between fates say nothing of a cell that reaches any of them with less than this probability.
_RELEVANT = 0.05
_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])


def fates(
    adata: AnnData,
    fates: Any = None,
    *,
    source: Any = None,
    groups: Any = None,
    groupby: str | None = None,
    key: str = "timo",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Plot the fates of earlier cells: log-odds for two fates, a triangle for three, a heatmap by type for more.

    Cells that coincide, as those of a metacell do, make one point whose area counts them. A cell is left out, and
    counted, if it leaves next to no descendants or has less than 5% for the chosen fates together. The heatmap
    weighs each cell by its descendants, as :func:`timo_sc.get.transitions` does.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.fates` has run on.
    fates
        Two or more of its fates, or groups of them as in :func:`timo_sc.tl.driver_genes`. By default all.
    source
        The time label of the cells to show, or several. By default all before the fates.
    groups
        Show only cells of this type, or of these.
    groupby
        The obs column of cell types, for colours and rows; by default the recorded one.
    key, ax, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.fates(adata)
    >>> log_odds = tm.pl.fates(adata, ["A1", "B"])
    >>> triangle = tm.pl.fates(adata, ["A1", "A2", "B"], groups="Stem")
    >>> heatmap = tm.pl.fates(adata)
    """
    result = Result(adata, key)
    table, types, timeline = read_fates(result), result.types(groupby), result.timeline
    stop, averaged = timeline.find(table.attrs["target"], "target"), table.attrs.get("ensemble", False)
    table, times = _chosen_fates(table, fates), list(range(stop))
    if source is not None:
        times = sorted({timeline.span(label, timeline.labels[stop])[0] for label in arguments.some("source", source)})
    labels, time_key = [timeline.labels[t] for t in times], result.params["time_key"]
    rows, sizes = np.concatenate([timeline.cells[t] for t in times]), np.array([len(timeline.cells[t]) for t in times])
    x = np.repeat(np.arange(len(times)), sizes)
    cells = pd.DataFrame({"x": x, "type": types.codes[rows], "share": 1 / sizes[x]})
    cells["growth"] = read_progeny(result, stop)[rows]
    chosen = choose(types, groups, types.names[types.present(rows)], f"at {listing(labels)}")
    kept = types.names.isin(chosen)[cells["type"]]
    cells, table = cells[kept], table.iloc[rows[kept]].set_axis(cells.index[kept])

    when = point_name(time_key, timeline.labels[stop])
    if table.shape[1] > 3:
        canvas = _by_type(cells, table, types, fates is None, ax)
        until = f" to {time_text(labels[-1])}" if len(labels) > 1 else ""
        canvas.axes[0].set(xlabel=f"fate at {when}", ylabel=f"type at {point_name(time_key, labels[0])}{until}")
    else:
        canvas = _by_cell(result, cells, table, types, labels, ax)
    basis = "averaged over assumptions" if averaged else "from one solution"
    canvas.notes.append(f"Fates at {when}, {basis}. They are estimates, without a verdict.")
    return canvas.finish(show)[0]


def _chosen_fates(table: pd.DataFrame, wanted: Any) -> pd.DataFrame:
    """Give a column for each fate that is asked for. That of a group of types is their sum."""
    known = [str(name) for name in table.columns]
    if wanted is not None:
        listed = list(wanted.values()) if isinstance(wanted, Mapping) else arguments.several(wanted)
        groups = [[str(name) for name in arguments.some("fates", group)] for group in listed]
        if absent := [name for group in groups for name in group if name not in known]:
            raise NotFoundError(f"{listing(absent)} is not a fate of `tl.fates`. Choose from {listing(known, 100)}.")
        names = wanted if isinstance(wanted, Mapping) else map(fate_name, groups)
        sums = (table.to_numpy()[:, [known.index(name) for name in group]].sum(axis=1) for group in groups)
        table = pd.DataFrame(dict(zip(names, sums, strict=True)))
    if table.shape[1] < 2:
        raise InputError(
            f"Two or more `fates` are needed, from {listing(known, 100)}. To see one, pass its obs column to "
            "`tm.pl.over_time`."
        )
    return table


def _by_type(cells: pd.DataFrame, table: pd.DataFrame, types: obs.Labels, crop: bool, ax: Axes | None) -> Canvas:
    weights = (cells["share"] * cells["growth"]).where(table.notna().all(axis=1), 0)
    joint, totals = table.mul(weights, axis=0).groupby(cells["type"]).sum(), weights.groupby(cells["type"]).sum()
    dies = (totals < DIES_OUT * cells["share"].groupby(cells["type"]).sum()).to_numpy()
    means = np.where(dies[:, None], np.nan, divide(joint.to_numpy(), totals.to_numpy()[:, None]))
    rows, columns = (fits | (not crop) for fits in largest(joint.to_numpy(), totals.to_numpy()))
    shown = pd.DataFrame(means, types.names[joint.index], joint.columns).iloc[rows, columns]
    canvas = draw_heatmap(shown, dies[rows], "share of descendants", 1.0, ax)
    if shown.shape != joint.shape:
        canvas.notes.append(
            f"Shown are the largest {rows.sum()} of {len(rows)} types and {columns.sum()} of {len(columns)} fates."
        )
    return canvas


def _by_cell(
    result: Result, cells: pd.DataFrame, table: pd.DataFrame, types: obs.Labels, times: list[Any], ax: Axes | None
) -> Canvas:
    relevant = (table.sum(axis=1) >= _RELEVANT) & (cells["growth"] >= DIES_OUT)
    cells, shares = cells[relevant], table[relevant].to_numpy(float)
    palette, entries, title = label_legend(result.adata, types, cells["type"].to_numpy())
    legend_width, legend_height = legend_size(entries)
    canvas = Canvas(ax, 1, (max(legend_width, 1) + 4.2, max(3.2, legend_height) + 0.7))
    (ax,) = canvas.axes
    if table.shape[1] == 2:
        cells = cells.assign(y=_log_odds(ax, shares, table.columns))
        ax.set(xlim=(-0.6, len(times) - 0.4), xlabel=column_text(result.params["time_key"]))
        canvas.category_ticks(ax, times)
    else:
        x, y = _triangle(ax, shares, table.columns).T
        cells = cells.assign(x=x, y=y)
    if not relevant.all():
        n_left = (~relevant).sum()
        canvas.notes.append(f"Left out: {n_left:,} of {len(relevant):,} cells, which lead elsewhere or die out.")
    if cells.empty:
        nothing_to_show(ax, "None of these cells\nleads to these fates.")
        return canvas
    heaps = cells.round(3).value_counts(["x", "y", "type"]).reset_index()  # the largest first, so they lie beneath
    x = heaps["x"] + (table.shape[1] == 2) * np.random.default_rng(0).uniform(-0.28, 0.28, len(heaps))
    unit, area = 10 ** int(np.log10(most := max(heaps["count"].max(), 10))), 160 / most  # square points for a cell
    style: dict[str, Any] = {"edgecolors": ink(0.8), "lw": 0.2, "alpha": 0.8, "rasterized": len(heaps) > 2_000}
    ax.scatter(x, heaps["y"], np.maximum(area * heaps["count"], 5), np.array(palette)[heaps["type"]], zorder=3, **style)
    canvas.legend([*entries, (f"{unit:,} cells", dot(ink(0.6), filled=False, size=np.sqrt(area * unit)))], title=title)
    return canvas


def _log_odds(ax: Axes, shares: Floats, names: pd.Index) -> Floats:
    """Draw the axis of odds, up to 1,000 to 1, and place the cells on it."""
    ax.set_yticks(range(-3, 4), ["≤ −3", "−2", "−1", "0", "1", "2", "≥ 3"])
    ax.set(ylim=(-3.4, 3.4), ylabel=f"log₁₀ odds of {names[0]} over {names[1]}")
    guide(ax, y=0)
    with np.errstate(divide="ignore"):
        return np.asarray((np.log10(shares[:, 0]) - np.log10(shares[:, 1])).clip(-3, 3))


def _triangle(ax: Axes, shares: Floats, names: pd.Index) -> Floats:
    """Draw a triangle with a fate at each corner, and place the cells in it."""
    ax.fill(*_CORNERS.T, facecolor="none", edgecolor=ink(0.6), linewidth=0.8)
    places = [((-6, -8), "left", "top"), ((6, -8), "right", "top"), ((0, 8), "center", "bottom")]
    for name, corner, (offset, ha, va) in zip(names, _CORNERS, places, strict=True):
        ax.annotate(wrapped(name, 20), corner, offset, textcoords="offset points", ha=ha, va=va, size=LABEL_SIZE)
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.2, 1), aspect="equal", xticks=[], yticks=[], frame_on=False)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True) @ _CORNERS)
