from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm, Normalize, to_rgba_array

from timo_sc._core.arrays import Floats, Mask
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError
from timo_sc._store import colors, layout
from timo_sc._store.fates import read_progeny
from timo_sc._store.result import Result

from ._canvas import COLORS, PAGE, Canvas, colorbar, dot, legend_labels, legend_size
from ._growth_scale import growth_ticks
from ._layout import Layout, point_style, read_layout
from ._text import column_text, point_name

_BACKGROUND, _NO_VALUE = "#e6e6e6", "#b0b0b0"
_MOST_IN_BACKGROUND = 10_000
_HIGHEST, _OF_MASS = 0.99, 0.7
#: A type that dies out stretches the colours of growth only so far, which leaves some for the others.
_LOWEST_GROWTH = 0.2
#: Without its palest end, so that a cell with no mass still stands out from the grey.
_SHADES = ListedColormap(colormaps["magma_r"](np.linspace(0.08, 0.95, 256))).with_extremes(bad=_NO_VALUE)
_AROUND_ONE = LinearSegmentedColormap.from_list("growth", [COLORS[0], "#f0dc96", "#b2182b"]).with_extremes(
    bad=_NO_VALUE
)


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
    """Plot a value of each cell on an embedding, with a panel for each time point over the other cells in grey.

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
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    axes
        One axes for each time point; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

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
    layout = read_layout(
        adata,
        timeline,
        basis,
        lambda: result.embedding,
        spatial_key=result.params.get("spatial_key"),
        aligned_key=f"{key}_spatial",
    )
    numeric = pd.api.types.is_numeric_dtype(column)
    values = obs.numbers(adata, color, "color") if numeric else np.where(column.isna(), np.nan, 0)
    values = np.where(np.isfinite(values), values, np.nan)
    panels = {t: values[cells] for t, cells in enumerate(timeline.cells)}
    times = [t for t, panel in panels.items() if not np.isnan(panel).all()]
    if not times:
        raise InputError(f"obs[{color!r}] has no values for the cells of this course. Pass another column as `color`.")
    if time_points is not None:
        times = sorted({timeline.find(label, "time_points") for label in arguments.some("time_points", time_points)})
    if numeric:
        dying = _without_descendants(result, color, panels)
        panels = {t: np.where(dying[cells], np.nan, panels[t]) for t, cells in enumerate(timeline.cells)}
        canvas = _numbers(result, layout, times, panels, color, scale, axes)
        if n_dying := sum(np.count_nonzero(dying[timeline.cells[t]]) for t in times):
            canvas.remark(f"Dark grey: {n_dying:,} cells that leave next to no descendants, and so have no fate.")
        return canvas.finish(show)
    return _labels(result, layout, times, obs.labels(adata, color, "color"), axes).finish(show)


def _without_descendants(result: Result, color: str, panels: dict[int, Floats]) -> Mask:
    """If `color` is about fates, mark the cells that die out before their time."""
    of_fates = (layout.derived(result.adata, result.key, "columns") or {}).get("fates", ())
    if color not in of_fates or not color.startswith(f"{result.key}_fate_"):
        return np.zeros(result.adata.n_obs, bool)
    stop = max(t for t, panel in panels.items() if not np.isnan(panel).all())
    return np.asarray(read_progeny(result, stop) < DIES_OUT)


def _numbers(
    result: Result, layout: Layout, times: list[int], panels: dict[int, Floats], color: str, scale: str, axes: Any
) -> Canvas:
    known = [panel[~np.isnan(panel)] for panel in panels.values() if not np.isnan(panel).all()]
    pooled, meaning = np.concatenate(known), column_text(color.removeprefix(f"{result.key}_"))
    are_shares = pooled.min() >= 0 and np.allclose([values.sum() for values in known], 1, atol=1e-3)
    is_relative = scale == "panel" or (scale == "auto" and are_shares)
    is_growth = color.endswith("growth_rate") and pooled.min() >= 0 and not is_relative
    if is_growth:
        panels = {t: panel.clip(DIES_OUT) for t, panel in panels.items()}
        lowest, highest = np.quantile(pooled, [1 - _HIGHEST, _HIGHEST])
        fold = float(np.clip(max(highest, 1 / max(lowest, _LOWEST_GROWTH)), 1.25, 1 / DIES_OUT))
        shades = ScalarMappable(LogNorm(1 / fold, fold), _AROUND_ONE)
    elif is_relative:
        panels = {t: _relative(panel) for t, panel in panels.items()}
        shades, meaning = ScalarMappable(Normalize(0, 1), _SHADES), f"{meaning}, relative within each time point"
    else:
        shades = ScalarMappable(Normalize(pooled.min(), pooled.max()), _SHADES)

    canvas, side = _frames(result, layout, times, (0.9, 1.5), axes)
    for ax, t in zip(canvas.axes, times, strict=True):
        values, style = panels[t], point_style(len(panels[t]), 0.75 * side)
        order = np.random.default_rng(0).permutation(len(values))
        if is_relative:  # a few ancestors among many cells lie on top, and are as large as if they were alone
            weights = np.nan_to_num(values)
            order = order[np.argsort(weights[order], kind="stable")]
            largest = point_style(int(4 * weights.sum()), 0.75 * side)["s"]
            style["s"] = np.maximum(style["s"], largest * weights[order])
        paint: dict[str, Any] = {"c": values[order], "cmap": shades.cmap, "norm": shades.norm, "plotnonfinite": True}
        x, y = layout.points[t][order].T
        ax.scatter(x, y, gid="cells", **paint, **style)
    bar = colorbar(
        canvas.axes,
        shades,
        meaning,
        side * math.ceil(len(times) / _n_columns(times)),
        extend="both" if is_growth else "max" if is_relative else "neither",
    )
    if is_growth:
        growth_ticks(bar.ax.yaxis, 1 / fold, fold)
    return canvas


def _labels(result: Result, layout: Layout, times: list[int], labels: obs.Labels, axes: Any) -> Canvas:
    codes = [labels.codes[result.timeline.cells[t]] for t in times]
    listed, title = legend_labels(labels, np.concatenate(codes))
    palette = colors.of_types(result.adata, labels)
    fills = to_rgba_array(list(palette.values()))
    canvas, side = _frames(result, layout, times, legend_size(listed), axes)
    for ax, t, own in zip(canvas.axes, times, codes, strict=True):
        order = np.random.default_rng(0).permutation(len(own))  # so that no label hides the others
        x, y = layout.points[t][order].T
        ax.scatter(x, y, c=fills[own[order]], gid="cells", **point_style(len(own), 0.75 * side))
    canvas.legend([(name, dot(palette[name])) for name in listed], title=title)
    return canvas


def _relative(values: Floats) -> Floats:
    """Scale from 0, or the lowest value if that is negative, to nearly the highest: one cell must not pale the rest."""
    low = np.nanmin(values, initial=0)
    above = values[values > low]
    if not len(above):
        return values - low
    # The quantile is of the mass, so that a few true ancestors among many cells with next to none set the scale.
    above = np.sort(above - low)
    high = above[np.searchsorted(above.cumsum(), _OF_MASS * above.sum())]
    return np.asarray(((values - low) / high).clip(max=1))


def _n_columns(times: list[int]) -> int:
    return len(times) if len(times) <= 4 else 3 if len(times) <= 6 else 4 if len(times) <= 12 else 5


def _frames(
    result: Result, layout: Layout, times: list[int], key_size: tuple[float, float], axes: Any
) -> tuple[Canvas, float]:
    """Make the panels, with their titles and grey cells, beside a colour key. Also give their side in inches."""
    n_columns = _n_columns(times)
    n_rows, side = math.ceil(len(times) / n_columns), min(2.0, (PAGE - key_size[0]) / n_columns)
    size = side * n_columns + key_size[0], max(n_rows * (side + 0.1), key_size[1]) + 0.25
    canvas = Canvas(axes, len(times), size, n_columns=n_columns)
    everything = np.vstack(layout.points)
    time_of = np.repeat(np.arange(len(layout.points)), [len(points) for points in layout.points])
    sample = np.random.default_rng(0).permutation(len(everything))[:_MOST_IN_BACKGROUND]
    for ax, t in zip(canvas.axes, times, strict=True):
        if layout.shared:
            x, y = everything[sample[time_of[sample] != t]].T
            ax.scatter(x, y, color=_BACKGROUND, gid="others", **point_style(len(sample) // 2, side))
            ax.update_datalim([everything.min(axis=0), everything.max(axis=0)])
        if layout.spatial:
            ax.set_aspect("equal", adjustable="datalim")
        ax.set(xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
        title = point_name(result.params["time_key"], result.timeline.labels[t])
        ax.set_title(re.sub("(?<=[<>]) ", "\N{NO-BREAK SPACE}", title), pad=2)
    canvas.axes[(n_rows - 1) * n_columns].set(xlabel=layout.axis_names[0], ylabel=layout.axis_names[1])
    return canvas, side
