from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._core.arrays import Floats, divide
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._data.selection import fate_name
from timo_sc._store import colors
from timo_sc._store.fates import read_progeny
from timo_sc._store.result import Result
from timo_sc._store.subset import choose

from ._canvas import GREY, OUTLINE, PALE, Canvas, dot, guide, legend, legend_labels, legend_size, nothing_to_show
from ._heatmap import draw_heatmap, fitting
from ._text import LABEL_SIZE, column_text, n_lines, point_name, time_text, width_of, wrapped

#: Odds between fates say nothing of a cell that reaches any of them with less than this probability.
_RELEVANT = 0.05
_MOST_LOG_ODDS = 3
_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
_CORNER_CHARACTERS = 20
_SMALLEST_POINT, _LARGEST_POINT = 5, 160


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
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    ax
        The axes to draw on; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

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
    table, types, timeline = get.table(adata, "fates", key=key), result.types(groupby), result.timeline
    stop = timeline.find(table.attrs["target"], "target")
    averaged = table.attrs.get("ensemble", False)
    table = _chosen_fates(table, fates)
    times = list(range(stop))
    if source is not None:
        times = sorted({timeline.span(label, timeline.labels[stop])[0] for label in arguments.some("source", source)})
    rows = np.concatenate([timeline.cells[t] for t in times])
    present = types.names[types.present(rows)]
    chosen = choose(types, groups, present, f"at {listing(timeline.labels[t] for t in times)}")

    growth = read_progeny(result, stop)
    sizes = np.array([len(timeline.cells[t]) for t in times])
    x = np.repeat(np.arange(len(times)), sizes)
    cells = pd.DataFrame({"x": x, "type": types.codes[rows], "share": 1 / sizes[x], "growth": growth[rows]})
    kept = types.names.isin(chosen)[cells["type"]]
    cells, table = cells[kept], table.iloc[rows[kept]].set_axis(cells.index[kept])
    labels = [timeline.labels[t] for t in times]

    when = point_name(result.params["time_key"], timeline.labels[stop])
    if table.shape[1] > 3:
        canvas = _by_type(cells, table, types, fates is None, ax)
        since = point_name(result.params["time_key"], labels[0])
        until = f" to {time_text(labels[-1])}" if len(labels) > 1 else ""
        canvas.axes[0].set(xlabel=f"fate at {when}", ylabel=f"type at {since}{until}")
        if averaged:
            canvas.remark("Fates are averaged over assumptions.")
    else:
        canvas = _by_cell(result, cells, table, types, labels, ax)
        caveat = "averaged over assumptions" if averaged else "from one solution, which overstates commitment"
        canvas.remark(f"Fates at {when}, {caveat}.")
    return canvas.finish(show)[0]


def _chosen_fates(table: pd.DataFrame, wanted: Any) -> pd.DataFrame:
    """Give a column for each fate that is asked for. That of a group of types is their sum."""
    known, chosen = [str(name) for name in table.columns], table
    if wanted is not None:
        listed = list(wanted.values()) if isinstance(wanted, Mapping) else arguments.several(wanted)
        groups = [[str(name) for name in arguments.some("fates", group)] for group in listed]
        if absent := [name for group in groups for name in group if name not in known]:
            raise NotFoundError(f"{listing(absent)} is not a fate of `tl.fates`. Choose from {listing(known, 100)}.")
        parts = [table.iloc[:, [known.index(name) for name in group]] for group in groups]
        names = list(wanted) if isinstance(wanted, Mapping) else [fate_name(part.columns) for part in parts]
        sums = {name: part.to_numpy().sum(axis=1) for name, part in zip(names, parts, strict=True)}
        chosen = pd.DataFrame(sums, table.index)
    if chosen.shape[1] < 2:
        raise InputError(
            f"Two or more `fates` are needed, from {listing(known, 100)}. To see one, pass its obs column to "
            "`tm.pl.over_time`."
        )
    return chosen


def _by_type(cells: pd.DataFrame, table: pd.DataFrame, types: obs.Labels, crop: bool, ax: Axes | None) -> Canvas:
    weights = (cells["share"] * cells["growth"]).where(table.notna().all(axis=1), 0)
    joint, totals = table.mul(weights, axis=0).groupby(cells["type"]).sum(), weights.groupby(cells["type"]).sum()
    dies = (totals < DIES_OUT * cells["share"].groupby(cells["type"]).sum()).to_numpy()
    joint.index = totals.index = types.names[joint.index]
    means = pd.DataFrame(divide(joint.to_numpy(), totals.to_numpy()[:, None]), joint.index, joint.columns)
    means.loc[dies] = np.nan
    rows, columns = fitting(joint, totals) if crop else (np.ones(len(means), bool), np.ones(means.shape[1], bool))
    canvas = draw_heatmap(means.loc[rows, columns], means.index[dies], "share of descendants", 1.0, ax)
    if not (rows.all() and columns.all()):
        canvas.remark(
            f"Shown are the largest {rows.sum()} of {len(rows)} types and {columns.sum()} of {len(columns)} fates."
        )
    return canvas


def _by_cell(
    result: Result, cells: pd.DataFrame, table: pd.DataFrame, types: obs.Labels, times: list[Any], ax: Axes | None
) -> Canvas:
    relevant = (table.sum(axis=1) >= _RELEVANT) & (cells["growth"] >= DIES_OUT)
    cells, shares = cells[relevant], table[relevant].to_numpy(float)
    shares = shares / shares.sum(axis=1, keepdims=True)
    listed, title = legend_labels(types, cells["type"].to_numpy())
    palette = colors.of_types(result.adata, types)
    legend_width, legend_height = legend_size([*listed, "1,000 cells", "", ""])
    height = max(2.6, legend_height) + 0.7

    if table.shape[1] == 2:
        size = np.clip(0.7 * len(times), 2.4, 5) + legend_width + 0.7, height + width_of(map(time_text, times))
        canvas = Canvas(ax, 1, size)
        points = _log_odds(canvas, cells, shares, table.columns, times)
        canvas.axes[0].set_xlabel(column_text(result.params["time_key"]))
    else:
        lines = max(n_lines(wrapped(name, _CORNER_CHARACTERS)) for name in table.columns)
        canvas = Canvas(ax, 1, (3.8 + legend_width, max(height, 3.5) + 0.28 * lines))
        points = _triangle(canvas.axes[0], cells, shares, table.columns)
    (ax,) = canvas.axes
    if not relevant.all():
        canvas.remark(f"Left out: {(~relevant).sum():,} of {len(relevant):,} cells, which lead elsewhere or die out.")
    if points.empty:
        nothing_to_show(ax, "None of these cells\nleads to these fates.")
        return canvas
    area = _LARGEST_POINT / max(points["count"].max(), 10)
    fills = [palette[name] for name in types.names[points["type"]]]
    style: dict[str, Any] = {"edgecolors": OUTLINE, "linewidths": 0.2, "alpha": 0.8, "clip_on": False, "zorder": 3}
    sizes = np.maximum(area * points["count"], _SMALLEST_POINT)
    ax.scatter(points["x"], points["y"], s=sizes, c=fills, rasterized=len(points) > 2_000, **style)
    unit = 10 ** int(np.log10(_LARGEST_POINT / area))
    entries = [(name, dot(palette[name])) for name in listed]
    legend(ax, [*entries, (f"{unit:,} cells", dot(GREY, filled=False, size=np.sqrt(area * unit)))], title=title)
    return canvas


def _log_odds(canvas: Canvas, cells: pd.DataFrame, shares: Floats, names: pd.Index, times: list[Any]) -> pd.DataFrame:
    (ax,) = canvas.axes
    with np.errstate(divide="ignore"):
        odds = (np.log10(shares[:, 0]) - np.log10(shares[:, 1])).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    points = _coinciding(cells.assign(y=odds.round(3)))
    points["x"] = points["x"] + np.random.default_rng(0).uniform(-0.28, 0.28, len(points))
    ticks = range(-_MOST_LOG_ODDS, _MOST_LOG_ODDS + 1)
    bounds = {-_MOST_LOG_ODDS: "≤ ", _MOST_LOG_ODDS: "≥ "}
    ax.set_yticks(ticks, [f"{bounds.get(y, '')}{y}".replace("-", "−") for y in ticks])
    ax.set(xlim=(-0.6, len(times) - 0.4), ylim=(-1.1 * _MOST_LOG_ODDS, 1.1 * _MOST_LOG_ODDS))
    ax.set_ylabel(f"log₁₀ odds of {names[0]} over {names[1]}")
    guide(ax, y=0)
    canvas.category_ticks(ax, times)
    return points


def _triangle(ax: Axes, cells: pd.DataFrame, shares: Floats, names: pd.Index) -> pd.DataFrame:
    ax.fill(*_CORNERS.T, facecolor="none", edgecolor=GREY, linewidth=0.8)
    for corner in _CORNERS:  # where two fates are equally likely
        ax.plot(*np.transpose([_CORNERS.mean(axis=0), (_CORNERS.sum(axis=0) - corner) / 2]), color=PALE, linewidth=0.6)
    places = [((-6, -8), "left", "top"), ((6, -8), "right", "top"), ((0, 8), "center", "bottom")]
    for name, corner, (offset, ha, va) in zip(names, _CORNERS, places, strict=True):
        text = wrapped(name, _CORNER_CHARACTERS)
        ax.annotate(text, corner, offset, textcoords="offset points", ha=ha, va=va, fontsize=LABEL_SIZE)
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.04, 0.9), aspect="equal")
    ax.set_axis_off()
    x, y = (shares @ _CORNERS).round(3).T
    return _coinciding(cells.assign(x=x, y=y))


def _coinciding(cells: pd.DataFrame) -> pd.DataFrame:
    """Count the cells of one type at one place, the largest heaps first so that they lie beneath."""
    return cells.value_counts(["x", "y", "type"]).reset_index()
