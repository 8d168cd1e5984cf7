from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm, Normalize

from timo_sc._core.arrays import Floats, group_means
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError
from timo_sc._store import layout
from timo_sc._store.fates import read_progeny
from timo_sc._store.result import Result
from timo_sc._tables.growth import growth_table

from . import _verdict
from ._canvas import PAGE, Canvas, legend_size
from ._embedding import axis_labels, draw_labels, label_legend, plane, point_style, read_basis
from ._style import COLORS, fold_ticks, ink
from ._text import column_text, point_name

#: Without their palest and darkest parts, so that every cell stands out from the background.
_SHADES = ListedColormap(colormaps["magma_r"](np.linspace(0.08, 0.8, 256)))
_AROUND_ONE = LinearSegmentedColormap.from_list("growth", [COLORS[0], "#f0dc96", "#b2182b"])


def over_time(
    adata: AnnData,
    color: str,
    *,
    basis: str | None = None,
    time_points: Any = None,
    scale: Literal["auto", "panel", "shared"] = "auto",
    key: str = "timo",
    axes: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot a value of each cell on an embedding, with a panel for each time point over the whole course in grey.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    color
        The obs column, of numbers or labels: `"timo_ancestors"`, `"timo_growth_rate"`, a fate, the cell types.
        A cell that leaves next to no descendants has no fate, and is dark grey.
    basis
        The obsm key whose first two dimensions are drawn, such as `"umap"` or `"spatial"`. By default a UMAP or the
        like, or else the embedding that was solved in. Each time point has its own frame, and so no grey cells, with
        one embedding per pair and with positions in space other than the aligned `"timo_spatial"`.
    time_points
        The time label to show, or several. By default all that have values.
    scale
        `"panel"` colours each time point relative to its own high values; `"shared"` has one scale for all.
        `"auto"` is `"panel"` for shares that sum to 1 at each time point, as ancestors and descendants do: on one
        scale, a time point with many cells would look blank. Growth rates get a logarithmic scale around 1.
    axes
        One axes for each time point; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The axes, one for each time point.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.ancestors(adata, 8, "A1")
    >>> axes = tm.pl.over_time(adata, "timo_ancestors")
    """
    arguments.choice("scale", scale, ("auto", "panel", "shared"))
    result = Result(adata, key)
    timeline, column = result.timeline, obs.column(adata, color, "color")
    numeric = pd.api.types.is_numeric_dtype(column) and color != result.default_groupby
    values = obs.numbers(adata, color, "color") if numeric else np.where(column.isna(), np.nan, 0)
    values = np.where(np.isfinite(values), values, np.nan)
    times = valued = [t for t, cells in enumerate(timeline.cells) if not np.isnan(values[cells]).all()]
    if not valued:
        raise InputError(f"obs[{color!r}] has no values for the cells of this course. Pass another column as `color`.")
    if time_points is not None:
        times = sorted({timeline.find(label, "time_points") for label in arguments.some("time_points", time_points)})

    if not numeric:
        labels = obs.labels(adata, color, "color")
        codes = {t: labels.codes[timeline.cells[t]] for t in times}
        palette, entries, title = label_legend(adata, labels, np.concatenate(list(codes.values())))
        canvas, points, side = _frames(result, basis, times, legend_size(entries), axes)
        for ax, t in zip(canvas.axes, times, strict=True):
            draw_labels(ax, points[t], codes[t], palette, side)
        canvas.legend(entries, title=title)
        return canvas.finish(show)

    canvas, points, side = _frames(result, basis, times, (0.9, 1.8), axes)
    if color.startswith(f"{key}_fate_") and color in (layout.derived(adata, key, "columns") or {}).get("fates", ()):
        dying = read_progeny(result, valued[-1]) < DIES_OUT
        values[dying] = np.nan
        if n := sum(np.count_nonzero(dying[timeline.cells[t]]) for t in times):
            canvas.notes.append(f"Dark grey: {n:,} cells that leave next to no descendants, and so have no fate.")
    panels = [values[cells] for cells in timeline.cells]
    shades, relative = _color_scale(canvas, panels, color.removeprefix(f"{key}_"), scale)
    for ax, t in zip(canvas.axes, times, strict=True):
        own = _relative(panels[t]) if relative else panels[t]
        order, style = np.random.default_rng(0).permutation(len(own)), point_style(len(own), side)
        if relative:  # a few ancestors among many cells lie on top, and are as large as if they were alone
            weights = np.nan_to_num(own)
            order = order[np.argsort(weights[order], kind="stable")]
            style["s"] = np.maximum(style["s"], weights[order] * point_style(int(4 * weights.sum()), side)["s"])
        style |= {"cmap": shades.cmap.with_extremes(bad=ink(0.35)), "norm": shades.norm, "plotnonfinite": True}
        ax.scatter(points[t][order, 0], points[t][order, 1], c=own[order], gid="cells", **style)
    if color == layout.growth_column(key) and obs.has_column(adata, result.default_groupby):
        _growth_verdicts(canvas, result, times, points)
    return canvas.finish(show)


def _frames(
    result: Result, basis: str | None, times: list[int], key_size: tuple[float, float], axes: Any
) -> tuple[Canvas, list[Floats], float]:
    """Make the panels beside a colour key. Also give every time point's cells, and the inches that they spread over."""
    embedding = read_basis(result.adata, result.timeline, basis, lambda: result.embedding)
    points, name = [plane(embedding, t) for t in range(len(result.timeline.labels))], embedding.keys[0]
    spatial = name == result.params.get("spatial_key") or "spatial" in name.casefold()
    one_frame = len(set(embedding.keys)) == 1 and (not spatial or name == f"{result.key}_spatial")
    n_columns = len(times) if len(times) <= 4 else 3 if len(times) <= 6 else 4 if len(times) <= 12 else 5
    n_rows, side = math.ceil(len(times) / n_columns), min(2.0, (PAGE - key_size[0]) / n_columns)
    size = side * n_columns + key_size[0], max(n_rows * (side + 0.1), key_size[1]) + 0.5
    canvas = Canvas(axes, len(times), size, n_columns=n_columns)
    everything = np.vstack(points)
    sample = everything[np.random.default_rng(0).choice(len(everything), min(len(everything), 10_000), replace=False)]
    for ax, t in zip(canvas.axes, times, strict=True):
        if one_frame:  # a sample shows the outline of the course
            ax.scatter(*sample.T, color=ink(0.12), gid="course", **point_style(len(sample), 0.75 * side))
            ax.update_datalim([everything.min(axis=0), everything.max(axis=0)])
        if spatial:
            ax.set_aspect("equal", adjustable="datalim")
        ax.set(xticks=[], yticks=[], title=point_name(result.params["time_key"], result.timeline.labels[t]))
        ax.spines[:].set_visible(False)
    canvas.axes[(n_rows - 1) * n_columns].set(**axis_labels(embedding))
    return canvas, points, 0.75 * side


def _color_scale(canvas: Canvas, panels: list[Floats], name: str, scale: str) -> tuple[ScalarMappable, bool]:
    """Choose the colours and add their bar. Also tell whether they are relative within each time point."""
    known = [panel[~np.isnan(panel)] for panel in panels if not np.isnan(panel).all()]
    pooled, meaning = np.concatenate(known), column_text(name)
    are_shares = pooled.min() >= 0 and np.allclose([values.sum() for values in known], 1, atol=1e-3)
    if relative := scale == "panel" or (scale == "auto" and are_shares):
        shades = ScalarMappable(Normalize(0, 1), _SHADES)
        canvas.colorbar(shades, f"{meaning}, relative within each time point", "max")
    elif name.endswith("growth_rate") and pooled.min() >= 0:
        # A type that dies out stretches the scale fivefold at most, which leaves colours for the others.
        lowest, highest = np.quantile(pooled, [0.01, 0.99])
        fold = float(np.clip(max(highest, 1 / max(lowest, 0.2)), 1.25, 1 / DIES_OUT))
        shades = ScalarMappable(LogNorm(1 / fold, fold, clip=True), _AROUND_ONE)
        fold_ticks(canvas.colorbar(shades, meaning, "both").ax.yaxis)
    else:
        shades = ScalarMappable(Normalize(pooled.min(), pooled.max()), _SHADES)
        canvas.colorbar(shades, meaning)
    return shades, relative


def _relative(values: Floats) -> Floats:
    """Scale from 0, or the lowest value if that is negative, to nearly the highest: one cell must not pale the rest."""
    values = values - np.nanmin(values, initial=0)
    above = np.sort(values[values > 0])
    # The quantile is of the mass, so that a few true ancestors among many cells with next to none set the scale.
    high = above[np.searchsorted(above.cumsum(), 0.7 * above.sum())] if len(above) else 1
    return np.asarray((values / high).clip(max=1))


def _growth_verdicts(canvas: Canvas, result: Result, times: list[int], points: list[Floats]) -> None:
    """Mark the middle of each type with the verdict on its growth. Single cells have none."""
    types = result.types(None)
    table = growth_table(result, types)
    for ax, t in zip(canvas.axes, times, strict=True):
        if "verdict" in table and len(rows := table[table["source_time"] == result.timeline.labels[t]]):
            codes = np.unique(types.codes[result.timeline.cells[t]], return_inverse=True)[1]
            _verdict.draw_points(ax, rows, *group_means(points[t], codes, len(rows)).T)
    canvas.legend(_verdict.legend_entries(table, ["gains", "loses"]), above=True)
    canvas.notes.append("Marks are verdicts on whole types. " * ("verdict" in table) + _verdict.note(table))
